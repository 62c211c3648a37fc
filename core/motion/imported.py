"""Which way round a BVH's joint turns between two frames, once Blender has imported it."""

import numpy as np

from ..arrays import Floats, Mask
from . import rotations
from .bone_axes import bone_axes, visible_tails
from .clip import Clip
from .kinematics import local_poses
from .plain import is_plain

WIDE_TURN = 0.3  # Radians. Within it, the two ways round hardly differ.


def other_way_round(source: Clip, result: Clip) -> Mask:
    """(nodes, samples): both ends of each step that `result` would take the other way.

    The importer takes the shorter way in its own Euler angles. Where a joint flips over, the two
    are nearly as long, and the slightest error can decide.
    """
    skeleton = source.skeleton
    found = np.zeros((len(skeleton), len(source.times)), bool)
    if not is_plain(skeleton):
        return found
    turns = np.flatnonzero(source.props == "rotation")
    rows, steps = np.nonzero(np.abs(np.diff(source.values[turns])) > WIDE_TURN)
    nodes, tails = source.nodes[turns[rows]], visible_tails(skeleton, source.metres_per_unit)
    for node in np.unique(nodes).tolist():
        ends = np.unique(steps[nodes == node])[:, None] + [0, 1]
        axes = bone_axes(skeleton, np.array([node]), tails[[node]])[0]
        before, after = (
            _halfway(
                skeleton.rotation_modes[node],
                axes,
                local_poses(clip, clip.at(source.times[ends.ravel()]))[3:7, node],
            )
            for clip in (source, result)
        )
        cosines = ((before * after).sum(axis=(0, 1)) - 1) / 2
        found[node, ends[cosines < np.cos(WIDE_TURN)]] = True
    return found


def _halfway(mode: str, axes: Floats, pairs: Floats) -> Floats:
    """(3, 3, n) from (4, 2n). The importer reverses the order, and turns in the bone's axes."""
    matrices = np.einsum("ji,jks,kl->ils", axes, rotations.to_matrices(mode, pairs), axes)
    angles = rotations.from_matrices(mode[::-1], matrices)
    return rotations.to_matrices(mode[::-1], (angles[:, ::2] + angles[:, 1::2]) / 2)
