"""Finds the times at which to bake a motion, so that straight lines between them follow it.

Each gap between two samples is probed at its thirds. One probe in the middle would miss a curve
that eases out of one key and into the next. A gap whose lines miss the probes by too much is split.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints
from .transforms import Transforms, in_space_of

THIRDS = np.array([1, 2]) / 3
BETWEEN_PROBES = 1.3  # A cubic strays from its chord by up to this much more than at its thirds.
MAX_PARTS = 8  # A jump looks like a sharp bend at first, so a gap is split a little at a time.
MIN_GAP = 2**-6  # Frames. Blender merges keys that are under a hundredth of a frame apart.
ROUNDING = 1e-6  # The share of a point's distance from the origin that is noise in 32 bits.


@dataclass(frozen=True, eq=False)
class BakedNode:
    """A bone or an object as a file will play it."""

    parent: int  # The number of an earlier node, or -1.
    world: Floats  # (samples, 4, 4)
    reach: float  # In its own space, how far out it carries a point.
    keyed: bool  # Whether the file keys it. If not, it only follows its parent.


@dataclass(frozen=True, eq=False)
class Probes:
    """Samples that lie between two others, against which the lines between those are measured."""

    samples: Ints  # (probes,)
    starts: Ints  # (probes,): the sample before each.
    ends: Ints  # (probes,): the sample after each.
    shares: Floats  # (probes,): how far along its gap each lies.

    def missed_values(self, values: Floats) -> Floats:
        """Return by how much lines miss `values` (samples, n) on each probe, as (probes, n)."""
        first = values[self.starts]
        lines = first + self.shares[:, None] * (values[self.ends] - first)
        return BETWEEN_PROBES * np.abs(lines - values[self.samples])

    def missed_points(self, nodes: Sequence[BakedNode]) -> Iterator[Floats]:
        """Yield for each node the most by which lines miss one of its points, as (probes,).

        Shear is left out on both sides, since no number of samples would bring it into the file.
        """
        played: list[Floats] = []  # (2, probes, 4, 4): the node by lines, and on a key of its own.
        for node in nodes:
            above: Floats = np.broadcast_to(np.eye(4), node.world.shape)
            if node.parent >= 0:
                above = nodes[node.parent].world
            local = in_space_of(above, node.world)
            both = local[None, self.samples].repeat(2, axis=0)
            if node.keyed:
                parts = Transforms.of(local)
                both[0] = parts.blended(self.starts, self.ends, self.shares).matrices()
                both[1] = parts.matrices()[self.samples]
            played.append(played[node.parent] @ both if node.parent >= 0 else both)
            yield BETWEEN_PROBES * _farthest_apart(played[-1][0], played[-1][1], node.reach)


def _farthest_apart(first: Floats, second: Floats, reach: float) -> Floats:
    """Return about how far two matrices (n, 4, 4) put a point within `reach` apart."""
    offsets = np.linalg.norm(first[:, :3] - second[:, :3], axis=1)
    by_turn = np.linalg.norm(offsets[:, :3], axis=1) / np.sqrt(2)
    by_scale = offsets[:, :3].max(axis=1)
    extents = np.linalg.norm(second[:, :3], axis=1)
    noise = ROUNDING * (extents[:, 3] + reach * extents[:, :3].max(axis=1))
    return np.maximum(offsets[:, 3] + reach * np.maximum(by_turn, by_scale) - noise, 0)


def parts_needed(gaps: Floats, excess: Floats, budget: int) -> Ints:
    """Return into how many parts to split gaps whose errors are `excess` times what they may be.

    An error falls with the square of the gap. The parts add no more than `budget` samples.
    """
    wanted = np.where(excess > 1, np.ceil(np.sqrt(1.1 * excess)), 1)
    added = np.maximum(np.minimum(wanted, np.minimum(gaps // MIN_GAP, MAX_PARTS)) - 1, 0)
    affordable = min(max(budget, 0) / max(added.sum(), 1), 1)
    return 1 + np.floor(added * affordable).astype(np.int64)
