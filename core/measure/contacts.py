"""Finds where a character is planted, from its motion alone."""

import numpy as np
from scipy import ndimage

from ..arrays import Floats, Mask, norms

# All lengths are shares of the rig's size. On a human, 1% is about 2 cm.
STILL_SPEED = 0.1  # per second; a rolling, noisy foot stays under it
LOW = 0.07  # above the lowest joint of that frame: takes in the ankle, not the knee
ON_FLOOR = 0.01  # above the lowest joint of the take, for cycles that walk on the spot
SHORTEST_SECONDS = 0.06  # a sprinter's stance; a limb that only turns around is quicker
SHORTEST_GRIP_SECONDS = 0.3  # a hand that swings back stands still in the world for less
SMOOTHING_SECONDS = 0.03


def planted(joints: Floats, ends: Mask, fps: float, size: float, up: int) -> Mask:
    """(joints, frames): which of `joints` (3, joints, whole frames) rest on something.

    A joint is planted while it stays still and is either among the lowest, or is one of the
    limbs' `ends` while the body moves on (a hand on a rail). Sliding level along the floor counts
    too, as feet do in a cycle whose root stands still.
    """
    if joints.shape[2] < 2:
        return np.zeros(joints.shape[1:], bool)
    width = 2 * round(SMOOTHING_SECONDS * fps / 2) + 1
    steps = np.diff(joints, axis=2) * (fps / size)
    steps = ndimage.uniform_filter1d(steps, width, axis=2, mode="nearest")
    height = np.maximum(joints[up, :, 1:], joints[up, :, :-1]) / size
    lowest = height.min(axis=0)

    still = norms(steps) < STILL_SPEED
    low = height < lowest + LOW
    body_moves = norms(steps.mean(axis=1)) > 2 * STILL_SPEED
    on_floor = (height < np.quantile(lowest, 0.1) + ON_FLOOR) & (abs(steps[up]) < STILL_SPEED / 2)

    def lasting(mask: Mask, seconds: float) -> Mask:
        return ndimage.binary_opening(mask, np.ones((1, max(round(seconds * fps), 1)), bool))

    resting = lasting((still & low) | on_floor, SHORTEST_SECONDS)
    resting |= lasting(still & ends[:, None] & body_moves, SHORTEST_GRIP_SECONDS)
    return np.pad(resting, ((0, 0), (1, 0))) | np.pad(resting, ((0, 0), (0, 1)))
