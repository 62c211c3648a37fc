"""The bones that only place a character, as opposed to those of its body.

Many captures start with a root at the origin, and give the hips an offset that is the performer's
starting place, metres away. That offset says nothing about the body's size or its limbs.
"""

import numpy as np

from ..arrays import Mask
from .clip import Clip
from .skeleton import Skeleton

LEAST_TRAVEL = 1e-3  # Of the body's reach. A joint that moves less from its offset is fixed there.


def stem(skeleton: Skeleton, nodes: Mask | None = None) -> Mask:
    """(nodes,): the single chain from the root to the first fork, such as the hips, with both ends.

    It is empty where there is no fork, or several roots. Only the `nodes` count, if they are given.
    """
    nodes = np.ones(len(skeleton), bool) if nodes is None else nodes
    chain = np.zeros(len(skeleton), bool)
    children = np.flatnonzero(nodes & ((skeleton.parents < 0) | ~nodes[skeleton.parents]))
    while len(children) == 1:
        chain[children[0]] = True
        children = np.flatnonzero(nodes & (skeleton.parents == children[0]))
    return chain & (len(children) > 1)


def body_reach(skeleton: Skeleton) -> float:
    """The longest way along the bones from the first fork outward."""
    chain = np.flatnonzero(stem(skeleton))
    return float(skeleton.reaches[chain[-1]] if len(chain) else skeleton.reaches.max())


def placing_nodes(clip: Clip, nodes: Mask | None = None) -> Mask:
    """(nodes,): those of the stem that the body travels away from, and so is not joined to."""
    skeleton = clip.skeleton
    chain = np.flatnonzero(stem(skeleton, nodes))
    placing = np.zeros(len(skeleton), bool)
    for place, node in enumerate(chain):
        least = LEAST_TRAVEL * skeleton.reaches[chain[-1]]
        shifts = clip.values[(clip.nodes == node) & (clip.props == "location")]
        if not skeleton.connected[node] and np.abs(shifts).max(initial=0) > least:
            placing[chain[:place]] = True
    return placing
