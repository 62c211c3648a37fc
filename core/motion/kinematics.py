"""Forward kinematics for all samples at once."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints
from . import rotations
from .clip import Clip
from .skeleton import POSE_SIZE


@dataclass(frozen=True, eq=False)
class Poses:
    local: Floats  # (10, nodes, samples): location, rotation and scale
    world: Floats  # (3, nodes, 4, samples): the top three rows of each node's matrix


def local_poses(clip: Clip, values: Floats) -> Floats:
    """(10, nodes, samples): the skeleton's own pose with the channels' values put in."""
    skeleton = clip.skeleton
    local = np.empty((POSE_SIZE, len(skeleton), values.shape[1]), values.dtype)
    local[:] = skeleton.pose.T[:, :, None]
    used = clip.slots >= 0
    local[clip.slots[used] % POSE_SIZE, clip.nodes[used]] = values[used]
    local[:3, skeleton.connected] = 0
    return local


def forward(clip: Clip, values: Floats) -> Poses:
    """Pose the clip's skeleton with `values` (channels, samples), in their precision."""
    skeleton = clip.skeleton
    local = local_poses(clip, values)
    count, samples = local.shape[1:]

    basis = np.empty((count, 3, 4, samples), values.dtype)
    for mode, nodes in skeleton.mode_groups.items():
        basis[nodes, :, :3] = rotations.to_matrices(mode, local[3:7, nodes]).transpose(2, 0, 1, 3)
    if (skeleton.pose[:, 7:] != 1).any() or "scale" in clip.props:
        basis[:, :, :3] *= local[7:].transpose(1, 0, 2)[:, None]
    basis[:, :, 3] = local[:3].transpose(1, 0, 2)

    rest = skeleton.rest.astype(values.dtype)
    world = np.empty((3, count, 4, samples), values.dtype)
    by_node = world.reshape(3, count, 4 * samples).swapaxes(0, 1)
    np.matmul(rest[:, :3, :3], basis.reshape(count, 3, 4 * samples), out=by_node)
    world[:, :, 3] += rest[:, :3, 3].T[:, :, None]

    # So far each node is in its parent's space. The levels of the tree now follow, one by one.
    for nodes in skeleton.levels[1:]:
        parents = world.take(skeleton.parents[nodes], 1)
        placed = np.einsum("injs,jnks->inks", parents[:, :, :3], world.take(nodes, 1))
        placed[:, :, 3] += parents[:, :, 3]
        world[:, nodes] = placed
    return Poses(local, world)


def carried_points(world: Floats, nodes: Ints, local: Floats) -> Floats:
    """(3, points, samples): points (points, 3), each given in the space of one of `nodes`."""
    return np.einsum("injs,nj->ins", world[:, nodes, :3], local) + world[:, nodes, 3]
