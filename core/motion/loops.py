"""Recognises a clip that is meant to be played in a cycle."""

import numpy as np

from ..arrays import Floats
from . import rotations
from .clip import Clip
from .kinematics import local_poses

# First and last pose count as the same within what exporters round to.
SAME = 1e-4


def seam_signs(clip: Clip, ends: Floats) -> Floats | None:
    """If the poses `ends` (channels, 2) match, +1 or -1 for how each channel carries on.

    It is -1 for a quaternion that ends on its own negative. Locations need not match, since a
    root or an IK target may travel.
    """
    if len(clip.times) < 4:
        return None
    local, signs = local_poses(clip, ends), np.ones(len(clip.channels))
    turning = np.ptp(clip.values[clip.props == "rotation"], axis=1).max(initial=0) > SAME
    compared = local[7:] if turning else local
    if np.abs(np.diff(compared)).max() > SAME:
        return None
    for node, components in clip.rotation_channels.items():
        mode, rotation = clip.skeleton.rotation_modes[node], local[3:7, node]
        if np.abs(np.diff(rotations.to_matrices(mode, rotation))).max() > 3 * SAME:
            return None
        if mode == "QUATERNION" and rotation[:, 0] @ rotation[:, 1] < 0:
            signs[list(components.values())] = -1
    return signs
