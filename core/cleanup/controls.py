"""Holds the IK control of a planted foot.

While the foot rests flat, the control does not move at all, so its curves get a flat hold. While
the foot rolls on its heel or its toes, the control is shifted so that the planted joints stay where
they are. In the air the correction dies away.
"""

import numpy as np
from scipy.spatial.transform import Rotation

from ..arrays import Floats, Mask, norms, runs
from ..kpk.foot_cleanup import eased
from ..measure.foot_contacts import LOOKS_PER_SECOND
from ..motion import rotations
from ..motion.kinematics import local_poses
from ..quality.sampled import SampledMotion
from .feet import EASE_SECONDS, MAX_SHIFT, near, still_shifts
from .groups import ChannelGroup

ROLL_SPEED = 1.0  # Radians a second. A foot that turns faster is rolling.
MAX_TURN = 0.35  # Radians. A foot that turns farther than this in one contact is meant to pivot.
SHORTEST_SECONDS = 0.06
FLAT = 1e-4  # Of the rig's size, or in radians. What varies less is the rounding of Blender's pose.


def flat_stretches(motion: SampledMotion, control: int, planted: Mask, forced: Mask) -> Mask:
    """(frames,): where the foot is planted and does not roll, or where the user has planted it."""
    fps = motion.clip.fps
    turns = Rotation.from_matrix(motion.turns[control])
    lag = int(np.clip(round(fps / LOOKS_PER_SECOND), 1, max(len(planted) - 1, 1)))
    is_slow = (turns[lag:] * turns[:-lag].inv()).magnitude() * fps / lag < ROLL_SPEED
    slow = np.convolve(is_slow, np.ones(lag + 1)) > 0
    flat = np.zeros(len(planted), bool)
    for start, end in runs(planted & slow & ~forced):
        turn, shift = _deviation(motion, control, start, end)
        long_enough = end - 1 - start >= SHORTEST_SECONDS * fps
        flat[start:end] = long_enough and turn < MAX_TURN and shift < 2 * MAX_SHIFT
    return flat | forced


def is_held(motion: SampledMotion, control: int, start: int, end: int) -> bool:
    """Tell whether the control stands still on these frames."""
    return max(_deviation(motion, control, start, end)) < 10 * FLAT


def _deviation(motion: SampledMotion, control: int, start: int, end: int) -> tuple[float, float]:
    """How far the control turns and moves from its middle pose, the latter in rig sizes."""
    anchor = _anchor(motion.heads[:, control], start, end, None)
    turns = Rotation.from_matrix(motion.turns[control, start:end])
    turn = (turns * turns[anchor - start].inv()).magnitude().max()
    shift = norms(motion.heads[:, control, start:end] - motion.heads[:, control, anchor, None])
    return float(turn), float(shift.max() / motion.size)


def _anchor(heads: Floats, start: int, end: int, resting: Mask | None) -> int:
    """Choose the frame whose pose is held: the most central, among those that rest if any do."""
    frames = np.arange(start, end)
    if resting is not None:
        frames = frames[resting[start:end]] if resting[start:end].any() else frames[:1]
    middle = np.median(heads[:, frames], axis=1, keepdims=True)
    return int(frames[norms(heads[:, frames] - middle).argmin()])


def hold_control(
    motion: SampledMotion,
    values: Floats,
    groups: list[ChannelGroup],
    points: Floats,
    planted: Mask,
    flat: Mask,
    resting: Mask,
    freedom: Floats,
) -> None:
    """Change the `values` of one control's `groups` in place.

    `points` (3, sites, frames) are the foot's joints, and `planted` (sites, frames) says which are
    to stand still. The control is held on the `flat` frames, in a pose that it has while `resting`.
    """
    control, fps = groups[0].node, motion.clip.fps
    heads = motion.heads[:, control]
    turns = Rotation.from_matrix(motion.turns[control])
    anchors = np.arange(len(flat))
    for start, end in runs(flat):
        anchors[start:end] = _anchor(heads, start, end, resting)
    shifts = _eased_out(heads[:, anchors] - heads, flat, fps)
    spins = _eased_out((turns[anchors] * turns.inv()).as_rotvec().T, flat, fps)
    if not any(group.prop == "rotation" for group in groups):
        spins[:] = 0

    spin_matrices = Rotation.from_rotvec(spins.T).as_matrix()
    arms = np.einsum("sij,jns->ins", spin_matrices, points - heads[:, None])
    steps = np.diff((heads + shifts)[:, None] + arms)
    held = planted[:, 1:] & planted[:, :-1]
    slips = (steps * held).sum(axis=1) / np.maximum(held.sum(axis=0), 1)
    slips[motion.up] = 0
    down = planted.any(axis=0)
    rolling = still_shifts(slips, held.any(axis=0), down, fps, pinned=flat) * near(down, fps)
    shifts += rolling / (1 + (norms(rolling) / (MAX_SHIFT * motion.size)) ** 4) ** 0.25

    _move(motion, values, groups, shifts * freedom, spins * freedom)
    for start, end in runs(flat & (freedom == 1)):
        for group in groups:
            own = values[group.rows, start:end]
            if np.ptp(own, axis=1).max() < FLAT * group.unit(motion):
                values[group.rows, start:end] = own[:, :1]


def _eased_out(corrections: Floats, flat: Mask, fps: float) -> Floats:
    """Carry the corrections (3, frames) of the flat frames on to either side, dying away."""
    result = corrections * flat
    reach = max(EASE_SECONDS * fps, 2)
    for start, end in runs(~flat):
        length = min(reach, end - start + 1) if start > 0 and end < len(flat) else reach
        fade = eased(1 - np.arange(1, end - start + 1) / length)
        if start > 0:
            result[:, start:end] += np.outer(corrections[:, start - 1], fade)
        if end < len(flat):
            result[:, start:end] += np.outer(corrections[:, end], fade[::-1])
    return result


def _move(
    motion: SampledMotion, values: Floats, groups: list[ChannelGroup], shifts: Floats, spins: Floats
) -> None:
    """Move the control in world space, by shifts and rotation vectors (3, frames).

    The space of its channels is worked out from where it is, since a constraint may set that.
    """
    control, mode = groups[0].node, groups[0].mode
    local = local_poses(motion.clip, values)[:, control]
    own_turns = rotations.to_matrices(mode, local[3:7]).transpose(2, 0, 1)
    own_axes = own_turns * local[7:].T[:, None]
    space = motion.played.world[:, control, :3].transpose(2, 0, 1) @ np.linalg.pinv(own_axes)
    into_space = np.linalg.pinv(space)
    for group in groups:
        indices = [motion.clip.channels[row].index for row in group.rows]
        path = group.path(values)
        if group.prop == "location":
            group.put(values, path + np.einsum("sij,js->is", into_space, shifts)[indices])
            continue
        volumes = np.linalg.det(space)
        own_spins = np.einsum("sij,js->is", into_space, spins) * np.cbrt(volumes)
        if group.is_quaternion:
            turned = Rotation.from_rotvec(own_spins.T) * Rotation.from_quat(path.T)
            group.put(values, turned.as_quat().T)
        elif group.is_angles:
            rates = rotations.rates(mode, local[3:7])[:, indices].transpose(2, 0, 1)
            group.put(values, path + np.einsum("sij,js->is", np.linalg.pinv(rates), own_spins))
