"""Where the links of a skeleton are on one frame."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Ints
from ...motion.clip import Clip
from ...motion.kinematics import forward
from ...motion.plain import unscaled


@dataclass(frozen=True, eq=False)
class LinkPlacement:
    turns: Floats  # (nodes, 3, 3): in world space
    heads: Floats  # (nodes, 3)

    def carried(self, nodes: Ints, local: Floats) -> Floats:
        """Points (n, 3), each given in the axes of one of `nodes`."""
        return self.turned(nodes, local) + self.heads[nodes]

    def turned(self, nodes: Ints, local: Floats) -> Floats:
        return np.einsum("nij,nj->ni", self.turns[nodes], local)

    def in_axes(self, nodes: Ints, vectors: Floats) -> Floats:
        return np.einsum("nji,nj->ni", self.turns[nodes], vectors)


def rigid_frames(world: Floats) -> tuple[Floats, Floats]:
    """(3, nodes, 4, samples) to turns (samples, nodes, 3, 3) and heads (samples, nodes, 3)."""
    return unscaled(world[:, :, :3]).transpose(3, 1, 0, 2), world[:, :, 3].T


def placement_of(clip: Clip, sample: int) -> LinkPlacement:
    (turns,), (heads,) = rigid_frames(forward(clip, clip.values[:, sample : sample + 1]).world)
    return LinkPlacement(turns, heads)
