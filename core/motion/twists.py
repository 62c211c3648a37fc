"""How fast each channel turns and shifts the nodes below it. The .kpk decoder relies on this."""

import numpy as np

from ..arrays import Floats, Ints, cross
from . import rotations
from .clip import Clip
from .kinematics import Poses


def channel_twists(clip: Clip, channels: Ints, poses: Poses, centre: Floats) -> Floats:
    """(6, channels, samples): angular velocity, and the velocity at `centre`, per unit."""
    skeleton, world = clip.skeleton, poses.world
    dtype, samples = world.dtype, world.shape[-1]
    nodes, rows = np.unique(clip.nodes[channels], return_inverse=True)
    parents = world[:, skeleton.parents[nodes], :3]
    parents[:, skeleton.parents[nodes] < 0] = np.eye(3, dtype=dtype)[:, None, :, None]
    rest = skeleton.rest[nodes, :3, :3].astype(dtype)
    frames = rest.transpose(0, 2, 1) @ parents  # (3, nodes, 3, samples): before each node's pose

    rates = np.empty((3, 4, len(nodes), samples), dtype)
    modes = np.array(skeleton.rotation_modes)[nodes]
    for mode in sorted(set(modes)):
        rates[:, :, modes == mode] = rotations.rates(mode, poses.local[3:7, nodes[modes == mode]])
    volume = np.einsum("ins,ins->ns", cross(frames[:, :, 0], frames[:, :, 1]), frames[:, :, 2])
    rates /= np.where(np.abs(volume) > 1e-30, np.cbrt(volume), np.inf)

    twists = np.zeros((6, len(channels), samples), dtype)
    indices = np.array([clip.channels[channel].index for channel in channels])
    turns = clip.props[channels] == "rotation"
    axes = np.einsum("injs,jkns->ikns", frames, rates)[:, indices[turns], rows[turns]]
    twists[:3, turns] = axes
    twists[3:, turns] = cross(world[:, nodes[rows[turns]], 3] - centre, axes)
    slides = ~turns & ~skeleton.connected[nodes[rows]]
    twists[3:, slides] = frames[:, rows[slides], indices[slides]]
    return twists
