"""The arms and legs of any skeleton, each as two straight segments."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..measure.foot_contacts import limb_tops
from . import joints
from .puppet import Pose, Puppet

SHORTEST_LIMB = 0.22  # Of the body's size, from the shoulder to the wrist. A neck is shorter.
LONGEST_GIRDLE = 0.15  # Of the size. A collarbone or a hip is no longer, and an arm about as long.
SLENDERNESS = 0.2  # A segment's radius over its length, in a clothed person.
LONGEST_ARM = 0.39  # Of the size, to the wrist. Legs are longer.
LONGEST_HAND = 0.5  # Of the forearm.
STATIONS = np.array([0.35, 0.7, 1.0])  # Where along a segment it is tested against a cloud.


@dataclass(frozen=True, eq=False)
class Limb:
    joints: Ints  # (3,): the nodes of the shoulder, elbow and wrist, or of the hip, knee and ankle
    lengths: Floats  # (2,). A hand counts as part of the forearm; a foot, which stands off, not.
    radii: Floats  # (2,)
    nodes: Mask  # All that hangs from the shoulder.
    straight: Mask  # Those of them that the two segments stand for.
    base: int  # The node of the trunk that it hangs from.
    is_arm: bool

    def directions(self, pose: Pose) -> Floats:
        """(2, 3): unit vectors along the segments."""
        return unit(np.diff(pose.heads[self.joints], axis=0))

    def ends(self, pose: Pose, directions: Floats) -> Floats:
        """(..., 2, 3): where the elbow and the tip are, if the segments point in `directions`."""
        return pose.heads[self.joints[0]] + np.cumsum(directions * self.lengths[:, None], axis=-2)

    def stations(self, pose: Pose, directions: Floats) -> Floats:
        """(guesses, 6, 3): places along the limb, for each of the `directions` (guesses, 2, 3)."""
        ends, spans = self.ends(pose, directions), directions * self.lengths[:, None]
        return (ends[:, :, None] + spans[:, :, None] * (STATIONS - 1)[:, None]).reshape(-1, 6, 3)

    def aimed(self, puppet: Puppet, pose: Pose, directions: Floats, start: Floats) -> Pose:
        """The limb takes the local turns `start`, and then swings as little as it must."""
        pose = puppet.pose(np.where(self.nodes[:, None, None], start, pose.local), pose.root)
        for segment, node in enumerate(self.joints[:2]):
            swing = joints.swing(self.directions(pose)[segment], directions[segment])
            local = pose.local.copy()
            local[node] = local[node] @ pose.turns[node].T @ swing @ pose.turns[node]
            pose = puppet.pose(local, pose.root)
        return pose

    def untwisted(self, puppet: Puppet, pose: Pose) -> Pose:
        """Every joint stays in place, but the segments are not rolled from the first pose."""
        start, wrist = pose.local.copy(), self.joints[2]
        start[self.joints[:2]] = puppet.first.local[self.joints[:2]]
        plain = self.aimed(puppet, pose, self.directions(pose), start)
        local = plain.local.copy()
        local[wrist] = local[wrist] @ plain.turns[wrist].T @ pose.turns[wrist]
        return puppet.pose(local, pose.root)


def unit(vectors: Floats) -> Floats:
    return vectors / np.sqrt((vectors**2).sum(axis=-1, keepdims=True) + 1e-30)


def find_limbs(puppet: Puppet, size: float) -> list[Limb]:
    skeleton, heads = puppet.clip.skeleton, puppet.first.heads
    tops, limbs = limb_tops(skeleton), []
    for top in np.unique(tops[tops >= 0]):
        chain = _longest_chain(puppet, top)
        way = np.append(0, np.cumsum(np.linalg.norm(np.diff(heads[chain], axis=0), axis=1)))
        found = _three_joints(way / size, puppet.free[chain])
        if found is None:
            continue
        nodes = chain[list(found)]
        lengths = np.linalg.norm(np.diff(heads[nodes], axis=0), axis=1)
        if lengths.min() < SHORTEST_LIMB * size / 6:  # It is curled up, as a tail may be.
            continue
        radii, below = SLENDERNESS * lengths, skeleton.moved_by[:, nodes[0]]
        tips = heads + puppet.first.turned(np.arange(len(heads)), puppet.tails)
        hand, forearm = tips[chain[-1]] - heads[nodes[2]], heads[nodes[2]] - heads[nodes[1]]
        is_arm = bool(lengths.sum() < LONGEST_ARM * size)
        if is_arm and unit(hand) @ unit(forearm) > 0.5:
            lengths[1] += min(np.linalg.norm(hand), LONGEST_HAND * lengths[1])
            straight = below
        else:
            straight = below & ~skeleton.moved_by[:, nodes[2]]
        limbs.append(Limb(nodes, lengths, radii, below, straight, int(puppet.parents[top]), is_arm))
    return limbs


def in_pairs(limbs: list[Limb]) -> list[list[Limb]]:
    """Two limbs that hang from one node go together, and any other goes alone.

    Arms come first, so that a hidden leg does not take the points of an arm that was left behind.
    """
    groups: list[list[Limb]] = []
    for limb in sorted(limbs, key=lambda limb: limb.base):
        if groups and len(groups[-1]) == 1 and groups[-1][0].base == limb.base:
            groups[-1].append(limb)
        else:
            groups.append([limb])
    return sorted(groups, key=lambda group: group[0].lengths[0])


def _longest_chain(puppet: Puppet, top: int) -> Ints:
    skeleton, chain = puppet.clip.skeleton, [top]
    while len(children := np.flatnonzero(puppet.parents == chain[-1])):
        offsets = np.linalg.norm(skeleton.rest[children, :3, 3], axis=1)
        chain.append(children[(offsets + skeleton.reaches[children]).argmax()])
    return np.array(chain)


def _three_joints(way: Floats, free: Mask) -> tuple[int, int, int] | None:
    """Of joints that lie so far along a chain: the shoulder, elbow and wrist."""
    best, found = 0.0, None
    for first in np.flatnonzero(free & (way <= LONGEST_GIRDLE)).tolist():
        for middle in np.flatnonzero(free[first + 1 :]) + first + 1:
            for last in range(middle + 1, len(way)):
                upper, lower = way[middle] - way[first], way[last] - way[middle]
                # The upper segment is a limb's longest, and each should be about one bone.
                score = (upper + lower / 4) / (last - first)
                even = upper / 3 < lower < 2 * upper
                if even and upper + lower > SHORTEST_LIMB and score > best:
                    best, found = score, (first, int(middle), last)
    return found
