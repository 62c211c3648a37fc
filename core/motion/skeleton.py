"""The hierarchy that a clip moves."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints, Mask
from . import rotations

# A node's pose is ten numbers. These are where each property starts among them.
POSE_SLOTS = {"location": 0, "rotation": 3, "scale": 7}
POSE_SIZE = 10
MAX_NODES = 10_000


@dataclass(frozen=True, eq=False)
class Skeleton:
    """Nodes (bones, and the object that carries them), each listed after its parent.

    A node's matrix is parent @ rest @ location @ rotation @ scale, as in Blender.
    """

    names: tuple[str, ...]
    parents: Ints  # (nodes,), -1 for a root
    rest: Floats  # (nodes, 4, 4), in the parent's space
    tails: Floats  # (nodes, 3), each bone's tip in its own space
    rotation_modes: tuple[str, ...]
    pose: Floats  # (nodes, 10), the values of whatever has no channel
    connected: Mask  # (nodes,), bones whose location has no effect
    is_object: Mask  # (nodes,)
    up: str = "Z"

    @classmethod
    def at_rest(
        cls,
        names: tuple[str, ...],
        parents: Ints,
        rest: Floats,
        tails: Floats,
        rotation_modes: tuple[str, ...],
        up: str = "Z",
    ) -> "Skeleton":
        """A skeleton of free bones in their rest pose."""
        none = np.zeros(len(names), bool)
        pose = rest_pose(rotation_modes)
        return cls(names, parents, rest, tails, rotation_modes, pose, none, none, up)

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def levels(self) -> list[Ints]:
        """The nodes at each depth, from the roots outward."""
        depth = np.zeros(len(self), np.int64)
        for node, parent in enumerate(self.parents):
            depth[node] = depth[parent] + 1 if parent >= 0 else 0
        return [np.flatnonzero(depth == level) for level in range(depth.max() + 1)]

    @cached_property
    def moved_by(self) -> Mask:
        """(nodes, nodes): whether the row's node is the column's node or hangs from it."""
        moved = np.eye(len(self), dtype=bool)
        for nodes in self.levels[1:]:
            moved[nodes] |= moved[self.parents[nodes]]
        return moved

    @cached_property
    def mode_groups(self) -> dict[str, Ints]:
        modes = np.array(self.rotation_modes)
        return {mode: np.flatnonzero(modes == mode) for mode in sorted(set(self.rotation_modes))}

    @cached_property
    def world_rest(self) -> Floats:
        """(nodes, 4, 4): the rest matrices multiplied through."""
        world = self.rest.copy()
        for nodes in self.levels[1:]:
            world[nodes] = world[self.parents[nodes]] @ world[nodes]
        return world

    @cached_property
    def reaches(self) -> Floats:
        """(nodes,): the longest way along the bones from each joint to one that hangs from it."""
        heads = self.in_armature()[:, :3, 3]
        reaches = np.zeros(len(self))
        for nodes in self.levels[:0:-1]:
            lengths = np.linalg.norm(heads[nodes] - heads[self.parents[nodes]], axis=1)
            np.maximum.at(reaches, self.parents[nodes], reaches[nodes] + lengths)
        return reaches

    def in_armature(self) -> Floats:
        """(nodes, 4, 4): the same, leaving out where the object stands."""
        rest = np.where(self.is_object[:, None, None], np.eye(4), self.rest)
        return replace(self, rest=rest).world_rest


def rest_pose(rotation_modes: tuple[str, ...]) -> Floats:
    return np.array([(0, 0, 0, *rotations.identity(m), 1, 1, 1) for m in rotation_modes], float)


def implied_tails(parents: Ints, offsets: Floats) -> Floats:
    """(joints, 3): a joint without an End Site ends amid its children."""
    total, children = np.zeros_like(offsets), parents >= 0
    np.add.at(total, parents[children], offsets[children])
    return total / np.maximum(np.bincount(parents[children], minlength=len(parents)), 1)[:, None]
