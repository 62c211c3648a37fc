"""The first frame's model, and the cloud that it gives in a pose with some residuals."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...arrays import Floats, Ints
from ...motion.cloud import Cloud
from ..binary import Reader, require
from .grids import COLOUR, COVER, DEPTH, MOST_CELLS, PLANES, TO_RGB, Capsules, Grids
from .images import read_image
from .placement import LinkPlacement

MOST_LINKS = 1024
RESTART = 32  # Every so many frames residuals start from nothing, so that a player can jump there.
MEMORY = 0.75  # The share of the last frame's residuals that is expected again.
EMPTY, HELD, CODED = range(3)  # What a frame holds: no residuals, the last ones, or a change.


@dataclass(frozen=True, eq=False)
class Surface:
    grids: Grids
    image: Floats  # (planes, rows, columns)
    level: float  # The residuals' cells, as a share of the model's.
    coloured: bool

    @cached_property
    def coarse(self) -> Grids:
        """The residuals' grids."""
        return replace(self.grids, cell=self.grids.cell / np.sqrt(self.level or 1))

    @cached_property
    def _dots(self) -> tuple[Ints, Floats, Floats, Floats, Floats]:
        """Every second cell, as on a chessboard, and fewer toward a pole."""
        links, shares, places = self.grids.cells
        origins, ways, roundness = self.grids.rays(links, shares)
        rows, columns = np.divmod(places, self.grids.shape[1])
        turn = (columns + rows) / 2
        chosen = (turn % 1 == 0) & (np.floor((turn + 1) * roundness) > np.floor(turn * roundness))
        values = self.image.reshape(PLANES, -1)[:, places[chosen]]
        return links[chosen], shares[:, chosen], origins[chosen], ways[chosen], values

    def cloud(self, pose: LinkPlacement, residuals: Floats | None) -> Cloud:
        links, shares, origins, ways, values = self._dots
        if residuals is not None:
            values = values + self.coarse.sample(residuals, links, shares)
        shown = values[COVER] > 0.5
        nodes, ways, values = self.grids.links.nodes[links[shown]], ways[shown], values[:, shown]
        points = pose.carried(nodes, origins[shown] + ways * values[DEPTH, :, None])
        colours = np.clip(TO_RGB @ values[COLOUR], 0, 255).T if self.coloured else None
        return Cloud(points, pose.turned(nodes, ways), colours)

    def next_residuals(
        self, data: bytes | memoryview, frame: int, before: Floats | None
    ) -> Floats | None:
        reader = Reader(data)
        kind, expected = reader.count("a frame's kind", CODED), expected_residuals(frame, before)
        if kind == CODED:
            change = read_image(reader, PLANES, *self.coarse.shape)
            expected = change if expected is None else expected + change
        reader.finish()
        return None if kind == EMPTY else expected


def expected_residuals(frame: int, before: Floats | None) -> Floats | None:
    return None if before is None or frame % RESTART == 0 else MEMORY * before


def read_surface(data: bytes | memoryview, node_count: int) -> Surface:
    reader = Reader(data)
    coloured, count = (
        reader.count("a switch", 1),
        reader.count("the number of links", MOST_LINKS, 1),
    )
    cell, level = (
        reader.real("f", "a cell's size", 1e-12, 1e12),
        reader.real("f", "the level", 0, 1),
    )
    nodes = reader.row("a link's node", count, 0, node_count - 1)
    rows = reader.array("<f4", 6 * count).astype(float).reshape(count, 6)
    require((np.abs(rows) < 1e12).all(), "a link's shape is no number")
    grids = Grids(Capsules(nodes, rows[:, :3], rows[:, 3]), rows[:, 4:], cell)
    require(
        min(grids.lengths.min(), rows[:, 3].min(), np.diff(grids.spans).min()) > 1e-12,
        "a link has no size",
    )
    require(np.prod(grids.shape) <= MOST_CELLS, "its grids are too large")
    image = read_image(reader, PLANES, *grids.shape)
    reader.finish()
    return Surface(grids, image, level, bool(coloured))
