"""Turns sampled matrices into the keys of an FBX node, with one on every sample."""

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from ...arrays import Floats
from ...formats.fbx.curves import Clock, Keys, as_keys
from ...formats.fbx.nodes import ROTATION, SCALING, TRANSLATION, turn_matrices
from ...motion import rotations
from ...motion.curve import Curve
from ...motion.transforms import Transforms
from .blends import RotationBlend

ROUNDING = 4e-6  # Blender poses in 32 bits. What moves less, for its size, is constant.
# Near gimbal lock, Euler angles take a detour between two samples. Such a gap is halved, at most
# this often, until the detour is under this many radians or under what any quick turn has.
MAX_HALVINGS = 4
MAX_DETOUR = 1e-3


def straight_keys(clock: Clock, frames: Floats, values: Floats) -> Keys:
    """Return keys that are joined by straight lines."""
    return as_keys(Curve.linear(frames, values), clock)


def transform_keys(
    clock: Clock, frames: Floats, parts: Transforms, still: dict[str, Floats], reach: float
) -> dict[str, list[Keys]]:
    """Return three curves for each of a node's translation, rotation and scaling.

    The node must have no pivots, and the order XYZ. `still` has its own values, and `reach` is how
    far it gets from the origin, in its parent's units.
    """
    times, degrees = _euler_keys(frames, Rotation.from_quat(parts.rotation), still[ROTATION])
    tracks = {
        TRANSLATION: (
            frames,
            settled(parts.translation.T, still[TRANSLATION], ROUNDING * reach / 4),
        ),
        ROTATION: (times, degrees),
        SCALING: (frames, settled(parts.scale.T, still[SCALING], ROUNDING)),
    }
    return {
        name: [straight_keys(clock, own, row) for row in values]
        for name, (own, values) in tracks.items()
    }


def settled(values: Floats, still: Floats, rounding: float) -> Floats:
    """Return values (rows, samples) without the flicker of rounding, if that is all they have."""
    for level in (still, values.mean(axis=1)):
        if np.abs(values - level[:, None]).max() <= rounding + ROUNDING * np.abs(level).max():
            return np.broadcast_to(level[:, None], values.shape)
    return values


def _euler_keys(frames: Floats, turns: Rotation, still: Floats) -> tuple[Floats, Floats]:
    """Return the times, and the degrees (3, times) that start as near to `still` as they can."""
    at_rest = turn_matrices(still)
    if np.abs(turns.as_matrix() - at_rest).max() <= ROUNDING:
        return frames, np.broadcast_to(still[:, None], (3, len(frames)))
    times = frames
    between = Slerp(frames, turns) if len(frames) > 1 else None
    for halvings in range(MAX_HALVINGS + 1):
        matrices = np.concatenate([at_rest[None], turns.as_matrix()])
        angles = rotations.from_matrices("XYZ", np.moveaxis(matrices, 0, -1))[:3, 1:]
        if between is None or halvings == MAX_HALVINGS:
            break
        middles = (times[1:] + times[:-1]) / 2
        detours = RotationBlend("XYZ", None).detours(times, angles, middles)
        steps = (turns[:-1].inv() * turns[1:]).magnitude()
        is_far = (detours > MAX_DETOUR + steps**2 / 4) & (np.diff(times) > 2.0**-MAX_HALVINGS)
        if not is_far.any():
            break
        times = np.union1d(times, middles[is_far])
        turns = between(times)
    return times, np.degrees(angles)
