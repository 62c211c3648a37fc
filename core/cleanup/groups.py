"""The channels that are edited together, as paths that are free of wraps and sign flips."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints, Mask, norms
from ..motion import rotations
from ..motion.clip import Clip
from ..quality.sampled import SampledMotion, quaternions_of

UNCHANGED = 1e-9  # A smaller difference is rounding, from the way through a quaternion and back.


@dataclass(frozen=True, eq=False)
class ChannelGroup:
    """One node's location, rotation or scale.

    A rotation with all its channels is edited as a unit quaternion (x, y, z, w). Any other group,
    such as the one angle of a knee, is edited as its channels' own values.
    """

    node: int
    prop: str
    rows: Ints  # The channels, by their index.
    mode: str  # The node's rotation mode.

    @property
    def is_quaternion(self) -> bool:
        return self.prop == "rotation" and len(self.rows) == rotations.component_count(self.mode)

    @property
    def is_angles(self) -> bool:
        euler = self.mode in rotations.EULER_MODES
        return self.prop == "rotation" and euler and not self.is_quaternion

    def path(self, values: Floats) -> Floats:
        """(components, frames), from the values (channels, frames) of the whole clip."""
        own = values[self.rows]
        if self.is_quaternion:
            matrices = rotations.to_matrices(self.mode, _four_rows(own))
            return rotations.continuous("QUATERNION", quaternions_of(matrices.transpose(2, 0, 1)).T)
        return np.unwrap(own) if self.is_angles else own

    def unit(self, motion: SampledMotion) -> float:
        """The rig's size in a location's own units. Angles and scales need no unit."""
        if self.prop != "location":
            return 1.0
        skeleton = motion.clip.skeleton
        axes, parent = skeleton.rest[self.node, :3, :3], skeleton.parents[self.node]
        if parent >= 0:
            axes = motion.played.world[:, parent, :3, -1] @ axes
        return motion.size / (float(norms(axes).mean()) or 1.0)

    def blend(self, values: Floats, target: Floats, shares: Floats) -> None:
        """Move the path in `values` toward the path `target`, by these shares (frames,)."""
        path = self.path(values)
        if self.is_quaternion:
            target = target * np.where((path * target).sum(axis=0) < 0, -1, 1)
        elif self.is_angles:
            target = target + 2 * np.pi * np.round((path - target) / (2 * np.pi))
        self.put(values, path + shares * (target - path))

    def put(self, values: Floats, path: Floats) -> None:
        """Write a path into `values`, on the frames where it differs.

        The numbers after such a stretch may shift by whole turns or change their sign, so that the
        curves join it without a spin. The poses there stay the same.
        """
        own, before = values[self.rows], self.path(values)
        if self.is_quaternion:
            path = path / norms(path) * np.where((path * before).sum(axis=0) < 0, -1, 1)
        changed = (np.abs(path - before) > UNCHANGED).any(axis=0)
        if not changed.any():
            return
        edited = own.copy()
        edited[:, changed] = self._as_channels(path[:, changed], own[:, changed])
        if self.is_quaternion or self.is_angles:
            edited = self._joined(edited, own, changed)
        values[self.rows] = np.where(np.abs(edited - own) > UNCHANGED, edited, own)

    def _as_channels(self, path: Floats, source: Floats) -> Floats:
        if not self.is_quaternion:
            return path
        matrices = rotations.to_matrices("QUATERNION", path[[3, 0, 1, 2]])
        channels = rotations.from_matrices(self.mode, matrices)[: len(self.rows)]
        if self.mode == "QUATERNION":  # Blender's need not be of unit length.
            channels *= np.maximum(norms(source), 0.5)
        return channels

    def _joined(self, edited: Floats, source: Floats, changed: Mask) -> Floats:
        """Without jumps at the changed frames, working outward from the first that is not."""
        anchor = int(changed.argmin())
        halves = []
        for frames in (np.arange(anchor, -1, -1), np.arange(anchor, len(changed))):
            half = np.hstack([source[:, anchor, None], edited[:, frames]])
            may_change = changed[frames] | np.append(False, changed[frames[:-1]])
            if self.is_quaternion:
                half = rotations.continuous(self.mode, _four_rows(half), may_change)
            else:
                half = rotations.unwrapped(half, may_change, 1.0)
            halves.append(half[: len(self.rows), 1:])
        return np.hstack([halves[0][:, :0:-1], halves[1]])


def _four_rows(rotation: Floats) -> Floats:
    return np.pad(rotation, ((0, 4 - len(rotation)), (0, 0)))


def channel_groups(clip: Clip, editable: Mask) -> list[ChannelGroup]:
    members: dict[tuple[int, str], dict[int, int]] = {}
    for row in np.flatnonzero(editable & (clip.slots >= 0)).tolist():
        channel = clip.channels[row]
        members.setdefault((channel.node, channel.prop), {})[channel.index] = row
    modes = clip.skeleton.rotation_modes
    return [
        ChannelGroup(node, prop, np.array([rows[index] for index in sorted(rows)]), modes[node])
        for (node, prop), rows in sorted(members.items())
    ]
