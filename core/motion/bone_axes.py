"""How Blender shapes the bones of a skeleton that was not made in it.

Error is measured on points carried by these bones, so the core must agree with an import.
"""

import numpy as np

from ..arrays import Floats, Ints
from .skeleton import Skeleton

# Blender's BVH importer gives a bone no longer than NO_LENGTH, in file units, a STUB along Y.
# One that is still under NO_LENGTH in metres gains its parent's length instead.
NO_LENGTH = 0.001
STUB = 0.1


def visible_tails(skeleton: Skeleton, metres_per_unit: float) -> Floats:
    """(nodes, 3): the tails, lengthened where a capture's joint has next to none."""
    tails = skeleton.tails.copy()
    if skeleton.up == "Z":
        return tails
    tails[np.linalg.norm(tails, axis=1) <= NO_LENGTH, 1] += STUB
    lengths = np.linalg.norm(tails, axis=1)
    inherited = np.where(
        skeleton.parents[:, None] < 0, np.array([0, lengths.mean(), 0]), tails[skeleton.parents]
    )
    return tails + inherited * (lengths * metres_per_unit < NO_LENGTH)[:, None]


def bone_axes(skeleton: Skeleton, nodes: Ints, tails: Floats) -> Floats:
    """(nodes, 3, 3): in each node's space, the axes of the Blender bone along its tail.

    A capture's bones have no roll in the world's axes, however its joints are turned.
    """
    if skeleton.up == "Z":
        return np.tile(np.eye(3), (len(nodes), 1, 1))
    turns = skeleton.world_rest[nodes, :3, :3]
    axes = [turn.T @ _along(turn @ tail) for turn, tail in zip(turns, tails, strict=True)]
    return np.array(axes).reshape(-1, 3, 3)


def _along(tail: Floats) -> Floats:
    """The shortest turn that takes Y to `tail`; half a turn about Z if they are opposed."""
    length = np.linalg.norm(tail)
    if length == 0:
        return np.eye(3)
    x, y, z = tail / length
    sideways = x * x + z * z
    if y < 0 and sideways <= 2.5e-4**2:
        return np.diag([-1.0, -1.0, 1.0])
    rise = 1 + y if y > 0 else sideways / (1 - y)
    return np.array(
        [
            [1 - x * x / rise, x, -x * z / rise],
            [-x, y, -z],
            [-x * z / rise, z, 1 - z * z / rise],
        ]
    )
