"""A body as a stick figure."""

import numpy as np

from ..arrays import Ints
from .body import SHELL, TAIL, Body


def stick_figure(body: Body) -> tuple[Ints, Ints, Ints]:
    """Each joint as the middle of two measured points, its node, and the lines between joints."""
    parents = body.clip.skeleton.parents
    shells, tails = (np.flatnonzero(body.kinds == kind) for kind in (SHELL, TAIL))
    pairs = np.vstack([shells.reshape(-1, 6)[:, [0, 3]], np.stack([tails, tails], axis=1)])
    nodes = body.owners[pairs[:, 0]]
    heads = {node: joint for joint, node in enumerate(nodes[: len(shells) // 6].tolist())}
    sticks = [(heads[nodes[joint]], joint) for joint in range(len(shells) // 6, len(nodes))]
    for node, joint in heads.items():
        above = parents[node]
        while above >= 0 and above not in heads:
            above = parents[above]
        sticks += [(heads[above], joint)] if above >= 0 else []
    return pairs, nodes, np.array(sticks[::-1], np.int64).reshape(-1, 2)
