"""A character's limbs, where they are planted, and how fast they slide there."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints, Mask, norms
from ..motion.clip import Clip
from ..motion.kinematics import carried_points, forward
from ..motion.skeleton import Skeleton
from ..motion.stem import stem
from .character import Character
from .contacts import planted

LOOKS_PER_SECOND = 30  # Oftener, the path of a still foot would be mostly capture noise.
# The trunk ends where two branches part that are each this share of the longest. Toes are shorter.
LIMB_SHARE = 0.2
LOOKS_AT_ONCE = 4000


@dataclass(frozen=True, eq=False)
class FootContacts:
    """A site is a joint or the tip of a last bone. Only those that are ever planted are listed."""

    clip: Clip
    size: float
    times: Floats  # (looks,)
    nodes: Ints  # (sites,)
    tips: Mask  # (sites,)
    limbs: Ints  # (sites,): the first node of each one's limb
    paths: Floats  # (3, sites, looks)
    planted: Mask  # (sites, looks)

    @property
    def up(self) -> int:
        return "XYZ".index(self.clip.skeleton.up)

    def paths_in(self, other: Clip) -> Floats:
        return site_paths(
            other, self.nodes, other.skeleton.tails[self.nodes] * self.tips[:, None], self.times
        )

    def steps(self, paths: Floats) -> Floats:
        """(sites, looks - 1): how far each site moves along the floor while it is planted."""
        along = norms(np.diff(np.delete(paths, self.up, axis=0)))
        return along * (self.planted[:, 1:] & self.planted[:, :-1])

    def slide(self, other: Clip) -> float:
        """In millimetres a second, over all the time that a site is planted in the source."""
        frames = ((self.planted[:, 1:] & self.planted[:, :-1]) * np.diff(self.times)).sum()
        distance = self.steps(self.paths if other is self.clip else self.paths_in(other)).sum()
        return float(distance / frames * self.clip.fps * self.clip.metres_per_unit * 1000)


def site_paths(clip: Clip, nodes: Ints, local: Floats, times: Floats) -> Floats:
    """(3, sites, times): points (sites, 3), each in the space of one of `nodes`."""
    part, rows, numbers = clip.part_moving(nodes)
    paths = []
    for start in range(0, len(times), LOOKS_AT_ONCE):
        world = forward(part, clip.at(times[start : start + LOOKS_AT_ONCE])[rows]).world
        paths.append(carried_points(world, numbers[nodes], local))
    return np.concatenate(paths, axis=2)


def limb_tops(skeleton: Skeleton) -> Ints:
    """(nodes,): the first node of the limb that each is in, or -1 on the trunk."""
    heads, parents = skeleton.in_armature()[:, :3, 3], skeleton.parents
    lengths = (skeleton.reaches + np.linalg.norm(heads - heads[parents], axis=1)) * (parents >= 0)
    bones = ~skeleton.is_object & ~np.append(skeleton.is_object, True)[parents]
    long = bones & (lengths > LIMB_SHARE * lengths[bones & ~stem(skeleton)].max(initial=0))
    forks = np.bincount(parents[long], minlength=len(skeleton)) > 1
    trunk = skeleton.moved_by[forks].any(axis=0) | ~bones
    tops = np.full(len(skeleton), -1)
    for node in np.flatnonzero(~trunk):
        tops[node] = node if trunk[parents[node]] else tops[parents[node]]
    return tops


def limb_sites(skeleton: Skeleton, character: Character) -> tuple[Ints, Mask, Ints]:
    """List the sites of all limbs: the node of each, whether it is a tip, and its limb's top."""
    tops = limb_tops(skeleton)
    bones = ~skeleton.is_object if character.measured is None else character.measured
    leaves = ~np.isin(np.arange(len(skeleton)), skeleton.parents)
    joints = bones & (tops >= 0) & (tops != np.arange(len(skeleton)))
    joints &= skeleton.rest[:, :3, 3].any(axis=1)
    has_tip = bones & (tops >= 0) & leaves & skeleton.tails.any(axis=1)
    has_tip &= not (character.skin and character.skin.deformed)  # Importers make tips up.
    nodes = np.append(np.flatnonzero(joints), np.flatnonzero(has_tip))
    tips = np.arange(len(nodes)) >= joints.sum()
    return nodes, tips, tops[nodes]


def find_foot_contacts(clip: Clip, size: float, character: Character) -> FootContacts | None:
    skeleton, stride = clip.skeleton, max(round(clip.fps / LOOKS_PER_SECOND), 1)
    times = clip.whole_frames[::stride]
    nodes, tips, tops = limb_sites(skeleton, character)
    if not len(nodes):
        return None
    paths, up = (
        site_paths(clip, nodes, skeleton.tails[nodes] * tips[:, None], times),
        "XYZ".index(skeleton.up),
    )
    down = planted(paths, np.zeros(len(nodes), bool), clip.fps / stride, size, up)
    used = down.any(axis=1)
    if not used.any():
        return None
    nodes = nodes[used]
    return FootContacts(
        clip, size, times, nodes, tips[used], tops[used], paths[:, used], down[used]
    )
