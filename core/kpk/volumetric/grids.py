"""Cylindrical grids around the links, laid side by side in one image.

A link's grid goes around its axis and along it, and on over the round ends. A cell holds the
distance from the axis, a colour, and whether there is any surface there.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Floats, Ints

DEPTH, COLOUR, COVER = 0, slice(1, 4), 4  # The planes of an image.
PLANES = 5
# From brightness and two colour differences.
TO_RGB = np.array([[1, 1, -1], [1, 0, 1], [1, -1, -1]])
MOST_CELLS = 2**21


@dataclass(frozen=True, eq=False)
class Capsules:
    nodes: Ints  # (links,)
    tails: Floats  # (links, 3), in each node's axes
    radii: Floats  # (links,)

    def __len__(self) -> int:
        return len(self.nodes)


@dataclass(frozen=True, eq=False)
class Grids:
    links: Capsules
    spans: Floats  # (links, 2): the stretch of each one's meridian that has a grid
    cell: float  # A cell's side.

    @cached_property
    def lengths(self) -> Floats:
        return np.sqrt((self.links.tails**2).sum(axis=1))

    @cached_property
    def axes(self) -> Floats:
        """(links, 3, 3): rows across, across, and along each link."""
        along = self.links.tails / self.lengths[:, None]
        across = np.cross(along, np.eye(3)[np.abs(along).argmin(axis=1)])
        across /= np.linalg.norm(across, axis=1, keepdims=True)
        return np.stack([across, np.cross(along, across), along], axis=1)

    @cached_property
    def sizes(self) -> Ints:
        """(links, 2): rows and columns."""
        sides = np.stack(
            [self.spans[:, 1] - self.spans[:, 0], 2 * np.pi * self.links.radii], axis=1
        )
        return np.clip(np.ceil(sides / self.cell), (1, 4), 1024).astype(np.int64)

    @cached_property
    def corners(self) -> Ints:
        """(links, 2). Tallest first, left to right, on shelves as wide as two of the widest."""
        corners, (row, column, below) = np.zeros_like(self.sizes), (0, 0, 0)
        for link in np.argsort(-self.sizes[:, 0], kind="stable").tolist():
            if column + self.sizes[link, 1] > 2 * self.sizes[:, 1].max():
                row, column = below, 0
            corners[link] = row, column
            column, below = column + self.sizes[link, 1], max(below, row + self.sizes[link, 0])
        return corners

    @cached_property
    def shape(self) -> tuple[int, int]:
        rows, columns = (self.corners + self.sizes).max(axis=0).tolist()
        return rows, columns

    @cached_property
    def cells(self) -> tuple[Ints, Floats, Ints]:
        """Of every cell in use: its link, its middle (2, cells) as shares, and its place."""
        counts = self.sizes.prod(axis=1)
        links = np.repeat(np.arange(len(counts)), counts)
        own = np.array(
            np.divmod(
                np.arange(len(links)) - (np.cumsum(counts) - counts)[links], self.sizes[links, 1]
            )
        )
        places = (own.T + self.corners[links]) @ (self.shape[1], 1)
        return links, (own + 0.5) / self.sizes[links].T, places

    def rays(self, links: Ints, shares: Floats) -> tuple[Floats, Floats, Floats]:
        """Where on the axis each place is seen from, the direction, and its rise's cosine."""
        along = self.spans[links, 0] + shares[0] * (self.spans[links, 1] - self.spans[links, 0])
        on_axis, around = np.clip(along, 0, self.lengths[links]), 2 * np.pi * shares[1]
        rise = (along - on_axis) / self.links.radii[links]
        ways = np.array(
            [np.cos(rise) * np.cos(around), np.cos(rise) * np.sin(around), np.sin(rise)]
        )
        axes = self.axes[links]
        return axes[:, 2] * on_axis[:, None], np.einsum("nij,in->nj", axes, ways), np.cos(rise)

    def around(self, links: Ints, shares: Floats) -> tuple[Ints, Floats]:
        """(4, n) twice: the cells around each place, and their weights."""
        sizes, corners = self.sizes[links].T, self.corners[links].T
        low, part = np.divmod(shares * sizes - 0.5, 1)
        rows = (
            np.clip(low[0].astype(np.int64) + np.array([[0], [0], [1], [1]]), 0, sizes[0] - 1)
            + corners[0]
        )
        columns = (low[1].astype(np.int64) + np.array([[0], [1], [0], [1]])) % sizes[1] + corners[1]
        weights = np.array([1 - part[0], part[0]])[:, None] * np.array([1 - part[1], part[1]])
        return rows * self.shape[1] + columns, weights.reshape(4, -1)

    def sample(self, image: Floats, links: Ints, shares: Floats) -> Floats:
        """(planes, n), from an image (planes, rows, columns)."""
        places, weights = self.around(links, shares)
        return np.einsum("pkn,kn->pn", image.reshape(len(image), -1).take(places, axis=1), weights)
