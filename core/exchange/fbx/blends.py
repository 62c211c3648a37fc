"""How the readers that ignore tangents play an FBX's keys.

Autodesk's SDK and ufbx play each Euler angle along its own curve. three.js, assimp and Blender
join the keys with straight lines, and convert the rotation at each key before they blend. So
between two keys they take another way.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from ...formats.fbx.nodes import POST_ROTATION, PRE_ROTATION, Nodes, aim_of, turn_matrices
from ...motion import rotations
from ...motion.curve import Curve

THREE, BLENDER = "three.js", "Blender"
READERS = (THREE, BLENDER)  # assimp lies between the two.


def on_lines(curves: Sequence[Curve], frames: Floats) -> Floats:
    """Return the values (curves, frames) of keys that are joined with straight lines."""
    return np.array([np.interp(frames, curve.times, curve.values) for curve in curves])


def held_between_keys(curves: Sequence[Curve], frames: Floats) -> Floats:
    """Return a vector (curves, frames) as three.js plays it.

    It blends between the keys of all axes, and an axis repeats its last value where it has none.
    """
    times = key_times(curves)
    held = (c.values[np.maximum(np.searchsorted(c.times, times, "right") - 1, 0)] for c in curves)
    return np.array([np.interp(frames, times, values) for values in held])


def key_times(curves: Sequence[Curve]) -> Floats:
    """Return the times at which any of the curves has a key."""
    return np.unique(np.concatenate([curve.times for curve in curves]))


@dataclass(frozen=True, eq=False)
class RotationBlend:
    """The ways in which readers go from one rotation key of a node to the next."""

    order: str
    # Blender blends an object's rotation as XYZ Euler angles, between these two turns (3, 3).
    object_turns: tuple[Floats, Floats] | None

    @classmethod
    def of(cls, nodes: Nodes, model: int) -> "RotationBlend":
        """Describe one node of a file."""
        if nodes.is_bone[model]:
            return cls(nodes.orders[model], None)
        before = turn_matrices(nodes.defaults[PRE_ROTATION][:, model])
        if nodes.parents[model] < 0:
            before = nodes.to_z_up @ before
        after = turn_matrices(nodes.defaults[POST_ROTATION][:, model]).T
        return cls(nodes.orders[model], (before, after @ aim_of(nodes.models[model])[:3, :3]))

    def matrices(self, reader: str, times: Floats, angles: Floats, frames: Floats) -> Floats:
        """Return the rotations (3, 3, frames), from keys at `times` with radians (3, times)."""
        if reader == BLENDER and self.object_turns:
            return self._as_object(self.object_turns, times, angles, frames)
        place = np.interp(frames, times, np.arange(len(times)))
        before = place.astype(np.int64)
        share = place - before
        keys = _quaternions(self.order, angles)
        start = keys[:, before]
        end = keys[:, np.minimum(before + 1, len(times) - 1)]
        cosine = (start * end).sum(axis=0)
        shares = np.array([1 - share, share])
        if reader == THREE:  # It goes at an even speed, and Blender blends the four numbers.
            shares = np.sin(shares * np.maximum(np.arccos(np.minimum(np.abs(cosine), 1)), 1e-6))
        blended = start * shares[0] + end * np.where(cosine < 0, -shares[1], shares[1])
        return rotations.to_matrices("QUATERNION", blended)

    def _as_object(
        self, turns: tuple[Floats, Floats], times: Floats, angles: Floats, frames: Floats
    ) -> Floats:
        between = "ij,jks,kl->ils"
        before, after = turns
        own = np.einsum(between, before, rotations.to_matrices(self.order, angles), after)
        keys = rotations.from_matrices("XYZ", own)[:3]
        blended = np.array([np.interp(frames, times, row) for row in keys])
        return np.einsum(between, before.T, rotations.to_matrices("XYZ", blended), after.T)

    def angles(self, matrices: Floats) -> Floats:
        """Return Euler angles (3, samples) of rotations (3, 3, samples), in any branch."""
        i, j, k, parity = rotations.euler_axes(self.order)
        angles = np.empty(matrices.shape[1:])
        first = np.arctan2(matrices[k, j], matrices[k, k])
        sine, cosine = np.sin(first), np.cos(first)
        # Taking the last angle from what the first leaves keeps this exact in gimbal lock.
        angles[i] = first
        angles[j] = np.arctan2(-matrices[k, i], np.hypot(matrices[k, j], matrices[k, k]))
        angles[k] = np.arctan2(
            sine * matrices[i, k] - cosine * matrices[i, j],
            cosine * matrices[j, j] - sine * matrices[j, k],
        )
        return angles * parity

    def detours(self, times: Floats, angles: Floats, frames: Floats) -> Floats:
        """Return (frames,): the largest angle between any reader's blend and the Euler angles'."""
        lines = np.array([np.interp(frames, times, row) for row in angles])
        euler = rotations.to_matrices(self.order, lines)
        gaps = [self.matrices(reader, times, angles, frames) - euler for reader in READERS]
        return np.sqrt(np.square(gaps).sum(axis=(1, 2)).max(axis=0) / 2)


def _quaternions(order: str, angles: Floats) -> Floats:
    """Convert Euler angles (3, samples) to quaternions (4, samples)."""
    i, j, k, parity = rotations.euler_axes(order)
    ci, cj, ck = np.cos(angles[[i, j, k]] / 2)
    si, sj, sk = np.sin(angles[[i, j, k]] / 2)
    quaternions = np.empty((4, angles.shape[1]))
    quaternions[0] = ci * cj * ck + parity * si * sj * sk
    quaternions[1 + i] = si * cj * ck - parity * ci * sj * sk
    quaternions[1 + j] = ci * sj * ck + parity * si * cj * sk
    quaternions[1 + k] = ci * cj * sk - parity * si * sj * ck
    return quaternions
