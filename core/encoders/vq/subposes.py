"""Splits a pose into sub-poses by the hierarchy alone, and finds mirrored limbs."""

import hashlib
import itertools
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Ints
from ...kpk.vq.codebook import KEY_BYTES
from ...kpk.vq.tree import WIDTH
from ...motion import rotations
from ...motion.clip import Clip
from ...motion.plain import depth_first
from ...motion.skeleton import Skeleton

MIRROR_SLACK = 0.25  # Of a limb's extent. Measured skeletons are not quite symmetric.


@dataclass(frozen=True, eq=False)
class SubPose:
    rows: Ints  # Among the coded channels.
    signs: Ints  # What turns a mirrored limb's channels into those of its twin.
    name: str  # The same for twins, and for the same sub-pose of another clip.

    def key(self, coder: str) -> bytes:
        return hashlib.sha256(f"{coder} {self.name}".encode(errors="replace")).digest()[:KEY_BYTES]


def root_path(clip: Clip, coded: Ints) -> Ints:
    """The rows of the location that carries the most bones, with the most upright axis last."""
    rows = np.flatnonzero(clip.props[coded] == "location")
    nodes, skeleton = clip.nodes[coded[rows]], clip.skeleton
    carried = skeleton.moved_by[:, nodes].sum(axis=0)
    if 2 * carried.max(initial=0) <= len(skeleton):
        return rows[:0]
    node = nodes[carried.argmax()]
    rows = rows[nodes == node]
    upward = np.abs(skeleton.world_rest[node, "XYZ".index(skeleton.up), :3])
    return rows[np.argsort([upward[clip.channels[c].index] for c in coded[rows]], kind="stable")]


def find_sub_poses(clip: Clip, coded: Ints, path: Ints) -> list[SubPose]:
    """Of the coded channels outside the root's `path`: the trunk's, then each pair of limbs'."""
    skeleton = clip.skeleton
    own: list[dict[tuple[str, int], int]] = [{} for _ in skeleton.names]
    for row in np.setdiff1d(np.arange(len(coded)), path).tolist():
        channel = clip.channels[coded[row]]
        own[channel.node][channel.prop, channel.index] = row

    axes, twins = skeleton.in_armature()[:, :3, :3], []
    for nodes, others, mirror in mirrored_limbs(skeleton):
        pairs = []
        for node, other in zip(nodes, others, strict=True):
            agreement = np.diag(axes[other].T @ (mirror[:, None] * axes[node]))
            for prop, index in sorted(own[node].keys() & own[other].keys()):
                axis = index - (prop == "rotation" and _has_four(skeleton, node))
                factor = {"location": 1, "rotation": -1}.get(prop, 0) * (axis >= 0)
                sign = -1 if factor and factor * agreement[axis] < 0 else 1
                pairs.append((own[node].pop((prop, index)), own[other].pop((prop, index)), sign))
        twins.append(np.array(pairs, np.int64).reshape(-1, 3))

    def named(rows: Ints) -> str:
        channels = (clip.channels[channel] for channel in coded[rows])
        return repr([(skeleton.names[c.node], c.prop, c.index) for c in channels])

    trunk = [row for node in depth_first(skeleton.parents) for _, row in sorted(own[node].items())]
    found = [
        SubPose(rows, np.ones_like(rows), named(rows)) for rows in _cut(np.array(trunk, np.int64))
    ]
    for rows, others, signs in (piece.T for pairs in twins for piece in _cut(pairs)):
        found += [
            SubPose(rows, np.ones_like(rows), named(rows)),
            SubPose(others, signs, named(rows)),
        ]
    return found


def _has_four(skeleton: Skeleton, node: int) -> bool:
    return rotations.component_count(skeleton.rotation_modes[node]) == 4


def _cut(rows: Ints) -> list[Ints]:
    return np.array_split(rows, -(-len(rows) // WIDTH)) if len(rows) else []


def mirrored_limbs(skeleton: Skeleton) -> list[tuple[Ints, Ints, Floats]]:
    """Sibling branches of one shape: their nodes in matching order, and the mirror's diagonal."""
    order, heads = depth_first(skeleton.parents), skeleton.in_armature()[:, :3, 3]
    places, sizes = np.argsort(order), skeleton.moved_by.sum(axis=0)
    free, found = np.ones(len(skeleton), bool), []
    for parent in order[sizes[order] > 2]:
        children = np.flatnonzero((skeleton.parents == parent) & free)[:WIDTH]
        for first, second in itertools.combinations(children, 2):
            nodes, others = (
                order[places[top] : places[top] + sizes[top]] for top in (first, second)
            )
            if not (free[first] and free[second] and np.array_equal(sizes[nodes], sizes[others])):
                continue
            arms, other_arms = heads[nodes] - heads[parent], heads[others] - heads[parent]
            mirror = np.where(
                np.arange(3) == np.abs(arms - other_arms).sum(axis=0).argmax(), -1.0, 1
            )
            miss = np.abs(arms * mirror - other_arms).max()
            if miss < min(MIRROR_SLACK * np.abs(arms).max(), np.abs(arms - other_arms).max()):
                free[nodes] = free[others] = False
                found.append((nodes, others, mirror))
    return found
