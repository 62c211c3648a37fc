"""Binds the points of a follower, which Blender poses, to the nodes that move them."""

from typing import Any

import numpy as np

from ...core.arrays import Floats, norms
from ...core.jobs import Job
from ...core.measure.body import rigid_bind
from .points import PointSet
from .skins import Part

# The nodes' world matrices (3, nodes, 4, probes), and the follower's points (3, points, probes).
Probed = tuple[Floats, Floats]
TIE_BREAK = 1e-4  # Among nodes that move a point alike, the one that it keeps nearest to wins.


def attached_by_response(obj: Any, source: Probed, nudged: Probed, slack: float) -> Job[Part]:
    """Each point goes to the node whose move under a nudge best predicts the point's own."""
    world, points, moved = source[0], np.nan_to_num(source[1]), np.nan_to_num(nudged[1])
    count, probes = points.shape[1:]
    responds = norms(moved - points) > slack
    last = probes - 1 - responds[:, ::-1].argmax(axis=1)  # The last probe on which each does.
    owners, local, least = np.zeros(count, np.int64), np.zeros((count, 3)), np.full(count, np.inf)
    for node in range(world.shape[1]):
        matrices = world[:, node]
        inverses = np.linalg.pinv(matrices[:, :3].transpose(2, 0, 1))
        inside = np.einsum("sij,jns->ins", inverses, points - matrices[:, None, 3])
        misses = norms(_placed(nudged[0][:, node], inside) - moved) * responds
        fixed = inside[:, np.arange(count), last, None]
        costs = (misses + TIE_BREAK * norms(_placed(matrices, fixed) - points)).sum(axis=1)
        better = costs < least
        owners[better], local[better], least[better] = node, fixed[:, better, 0].T, costs[better]
        yield None
    return Part(obj, rigid_bind(local, owners, world.shape[1]), owners)


def _placed(matrices: Floats, local: Floats) -> Floats:
    return (matrices[:, :3, None] * local).sum(axis=1) + matrices[:, 3, None]


def attached_by_name(joints: PointSet, names: tuple[str, ...]) -> Part:
    """For a rig that plays the same curves: each joint goes to the node of its own name."""
    assert joints.local is not None
    nodes = {name: node for node, name in enumerate(names) if node}
    bones = joints.object.pose.bones.keys()
    owners = np.array([*(nodes.get(name, 0) for name in bones), 0])[joints.bones]
    return Part(joints.object, rigid_bind(joints.local, owners, len(names)), owners)
