"""How far a person's shoulders, elbows, hips and knees can turn.

A limb's upper segment stays in a cone. Its lower one bends toward one side, which swings along with
the upper segment: the usual swing-and-twist limits. The ranges are generous, since they are only
meant to rule out poses that nobody can take.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from .limbs import Limb, unit
from .puppet import Pose, Puppet

# Outward, down and forward: the cone's axis, and the side to bend to. Each has its least cosine.
ARM = ((0.7, 0.15, 0.7), -0.45, (-0.7, -0.2, 0.7), -0.2)
LEG = ((0.25, 1.0, 0.8), 0.15, (0.0, 0.8, -1.0), 0.4)
RAMP = 0.3  # So far below its least cosine, a pose is wholly out of range.
UPRIGHT = 0.7  # The cosine between the trunk and a person's legs. An animal's are across it.
# Shares of the size: what the camera adds to how far the toes point forward, and the least sum.
CAMERA_VOTE, LEAST_FORWARD = 0.035, 0.015


@dataclass(frozen=True, eq=False)
class JointRange:
    axis: Floats  # (3,), in the axes of the node that the limb hangs from
    least_axis: float
    side: Floats  # (3,), likewise, and across `axis`
    least_side: float

    def excess(self, directions: Floats) -> Floats:
        """From 0 to 2 for each of (guesses, 2, 3), which are in the same axes."""
        upper, lower = directions[:, 0], directions[:, 1]
        along = upper @ self.axis
        # The side, after the least turn that takes the axis to the upper segment.
        sides = self.side - (upper @ self.side / (1.001 + along))[:, None] * (upper + self.axis)
        bends = lower - (lower * upper).sum(axis=1, keepdims=True) * upper
        wrong_side = np.clip((self.least_side - (unit(bends) * sides).sum(axis=1)) / RAMP, 0, 1)
        bent = np.clip(2 * np.linalg.norm(bends, axis=1) - 0.4, 0, 1)
        return np.clip((self.least_axis - along) / RAMP, 0, 1) + wrong_side * bent


def joint_ranges(
    puppet: Puppet, pairs: list[list[Limb]], camera: Floats | None, size: float
) -> dict[Limb, JointRange]:
    """Nothing unless the first pose is that of an upright person whose front can be told."""
    if [len(pair) for pair in pairs] != [2, 2]:
        return {}
    pose = puppet.first
    legs, arms = sorted(pairs, key=lambda pair: puppet.clip.skeleton.moved_by[pair[0].base].sum())
    shoulders, hips = (pose.heads[[limb.joints[0] for limb in pair]] for pair in (arms, legs))
    down = unit(hips.mean(axis=0) - shoulders.mean(axis=0))
    if (
        arms[0].base == legs[0].base
        or min(leg.directions(pose)[0] @ down for leg in legs) < UPRIGHT
    ):
        return {}
    toes = np.mean([_toes(puppet, pose, leg) for leg in legs], axis=0) / size
    if camera is not None:
        toes += CAMERA_VOTE * camera
    ranges = {}
    for pair, tops, (axis, least_axis, side, least_side) in (
        (arms, shoulders, ARM),
        (legs, hips, LEG),
    ):
        across = unit(np.cross(down, tops[0] - tops[1]))
        if abs(toes @ across) < LEAST_FORWARD:
            return {}
        for limb, outward in zip(pair, (tops[0] - tops[1], tops[1] - tops[0]), strict=True):
            axes = np.array([unit(outward), down, np.sign(toes @ across) * across])
            axes = axes @ pose.turns[limb.base]
            middle, toward = unit(np.array(axis) @ axes), np.array(side) @ axes
            toward = unit(toward - (toward @ middle) * middle)
            ranges[limb] = JointRange(middle, least_axis, toward, least_side)
    return ranges


def _toes(puppet: Puppet, pose: Pose, leg: Limb) -> Floats:
    """The way from the ankle to the farthest tip of the foot."""
    foot = np.flatnonzero(puppet.clip.skeleton.moved_by[:, leg.joints[2]])
    ways = pose.carried(foot, puppet.tails[foot]) - pose.heads[leg.joints[2]]
    return ways[np.linalg.norm(ways, axis=1).argmax()]
