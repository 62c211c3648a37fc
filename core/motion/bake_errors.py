"""Finds the times at which to bake a motion, so that straight lines between them follow it.

Each gap between two samples is probed at its thirds. One probe in the middle would miss a curve
that eases out of one key and into the next. A gap whose lines miss the probes by too much is split.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from ..arrays import Floats, Ints
from . import rotations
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
    # For a file of Euler angles: the turns (3, 3) from its parent's axes and its own to the file's.
    euler_axes: tuple[Floats, Floats] | None = None


@dataclass(frozen=True, eq=False)
class Probes:
    """Samples that lie between two others, against which the lines between those are measured."""

    samples: Ints  # (probes,)
    starts: Ints  # (probes,): the sample before each.
    ends: Ints  # (probes,): the sample after each.
    shares: Floats  # (probes,): how far along its gap each lies.

    def missed_values(self, values: Floats) -> Floats:
        """Return by how much lines miss `values` (samples, n) on each probe, as (probes, n)."""
        return BETWEEN_PROBES * np.abs(self._lines(values) - values[self.samples])

    def missed_points(self, nodes: Sequence[BakedNode]) -> Iterator[Floats]:
        """Yield for each node the most by which lines miss one of its points, as (probes,).

        Shear is left out on both sides, since no number of samples would bring it into the file.
        """
        # Each node's matrices (3, probes, 4, 4): on its own key, by slerp, and by Euler angles.
        played: list[Floats] = []
        for node in nodes:
            above: Floats = np.broadcast_to(np.eye(4), node.world.shape)
            if node.parent >= 0:
                above = nodes[node.parent].world
            local = in_space_of(above, node.world)
            ways = local[None, self.samples].repeat(3, axis=0)
            if node.keyed:
                parts = Transforms.of(local)
                lines = parts.blended(self.starts, self.ends, self.shares)
                ways[0] = parts.matrices()[self.samples]
                ways[1:] = lines.matrices()
                if node.euler_axes:
                    turns = self._by_euler_angles(parts, *node.euler_axes)
                    ways[2, :, :3, :3] = turns * lines.scale[:, None]
            played.append(played[node.parent] @ ways if node.parent >= 0 else ways)
            on_key, *blends = played[-1]
            missed = [_farthest_apart(blend, on_key, node.reach) for blend in blends]
            yield BETWEEN_PROBES * np.max(missed, axis=0)

    def _by_euler_angles(self, parts: Transforms, above: Floats, own: Floats) -> Floats:
        """Return the rotations (probes, 3, 3) of a player that joins the file's angles by lines."""
        in_file = above.T @ Rotation.from_quat(parts.rotation).as_matrix() @ own
        angles = rotations.from_matrices("XYZ", in_file.transpose(1, 2, 0)).T
        turns = rotations.to_matrices("XYZ", self._lines(angles).T).transpose(2, 0, 1)
        return above @ turns @ own.T

    def _lines(self, values: Floats) -> Floats:
        first = values[self.starts]
        return first + self.shares[:, None] * (values[self.ends] - first)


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
