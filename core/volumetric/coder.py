"""Makes the first frame's model, and codes what each later cloud differs from it by."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ..arrays import Floats, Ints
from ..kpk.binary import Writer
from ..kpk.steps import nearest_exponents
from ..kpk.volumetric.grids import COVER, DEPTH, MOST_CELLS, PLANES, Grids
from ..kpk.volumetric.images import image_of
from ..kpk.volumetric.placement import LinkPlacement
from ..kpk.volumetric.surface import CODED, EMPTY, HELD, Surface, expected_residuals, read_surface
from ..motion.cloud import Cloud
from .body import BodyModel
from .images import write_image
from .links import Links
from .projection import TO_YCC, bilinear, blurred, cell_areas, gather, meridians

CELLS_PER_POINT = 2  # At 100%, as in the paper.
MARGIN = 3  # Cells past a link's last point, for what a bent joint lays bare.
# Steps of depth (in cells), brightness, the two colour differences, and cover.
MODEL_STEPS = np.array([0.5, 12, 14, 14, 1.0])
RESIDUAL_STEPS = np.array([0.5, 9, 11, 11, 0.5])
DETAIL, FILL, COVER_BLUR = 0.7, (2.0, 6.0), 1.6  # Blurs, in cells.
THIN = 0.7  # Surface counts as wholly there from this share of the mean density on.
TRUST = 0.15  # In points a cell: where there are fewer, the expected residuals stand.
FARTHEST = 8  # Cells. A point so far off the model is not of this surface.
# The bytes that a frame may take, against 15 a point: at 100%, and as a power of the level.
FULL_RATIO, LEVEL_POWER = 56, 0.82
RAW_BYTES = 15


class SurfaceCoder:
    def __init__(self, body: BodyModel, pose: LinkPlacement, cloud: Cloud, level: float) -> None:
        links = body.links
        self._links, self._outward, self._count = links, body.outward, len(cloud)
        self.notes: list[str] = []
        self._area = _area_per_point(cloud.points)
        cell = np.sqrt(max(self._area / CELLS_PER_POINT, 8 * self._area * len(cloud) / MOST_CELLS))
        grids = Grids(links, np.zeros((len(links), 2)), float(np.float32(cell)))
        owners, along, _, _ = self._located(grids, pose, cloud)
        ends = np.stack([-np.pi / 2 * links.radii, grids.lengths + np.pi / 2 * links.radii], axis=1)
        spans = np.array(
            [
                np.quantile(along[owners == n], (0.002, 0.998)) if (owners == n).any() else ends[n]
                for n in range(len(links))
            ]
        )
        spans = np.clip(spans + np.array([-MARGIN, MARGIN]) * cell, ends[:, :1], ends[:, 1:])
        rows = np.column_stack([links.tails, links.radii, spans]).astype(np.float32).astype(float)
        grids = Grids(Links(links.nodes, rows[:, :3], rows[:, 3]), rows[:, 4:], grids.cell)
        while np.prod(grids.shape) > MOST_CELLS:
            grids = replace(grids, cell=float(np.float32(1.2 * grids.cell)))

        writer = Writer()
        writer.count(cloud.colours is not None, len(links))
        writer.pack("f", grids.cell, level)
        writer.row(links.nodes)
        writer.array(rows, "<f4")
        self._units = np.array([grids.cell, 1, 1, 1, 1])
        write_image(
            writer, self._model(grids, pose, cloud), nearest_exponents(MODEL_STEPS * self._units)
        )
        self.model = bytes(writer.data)
        self.surface: Surface = read_surface(self.model, len(pose.heads))
        self.residuals: Floats | None = None
        self._coarseness, self._debt = 1.0, 0.0

    def _located(
        self, grids: Grids, pose: LinkPlacement, cloud: Cloud
    ) -> tuple[Ints, Floats, Floats, Floats]:
        normals = None if cloud.normals is None else cloud.normals * (self._outward or 1)
        owners = self._links.segment(pose, cloud.points, normals, bool(self._outward))[0]
        nodes = self._links.nodes[owners]
        return owners, *meridians(
            grids, owners, pose.in_axes(nodes, cloud.points - pose.heads[nodes])
        )

    def _on_grids(
        self, grids: Grids, pose: LinkPlacement, cloud: Cloud
    ) -> tuple[Ints, Floats, Floats]:
        """Of the points on a grid: links, places (2, n), and depth, colour and 1 (planes, n)."""
        owners, along, around, depths = self._located(grids, pose, cloud)
        shares = np.array(
            [(along - grids.spans[owners, 0]) / np.diff(grids.spans)[owners, 0], around]
        )
        colours = np.zeros((3, len(cloud))) if cloud.colours is None else TO_YCC @ cloud.colours.T
        inside = np.abs(shares[0] - 0.5) <= 0.5
        return (
            owners[inside],
            shares[:, inside],
            np.vstack([depths, colours, np.ones(len(cloud))])[:, inside],
        )

    def _cover(self, grids: Grids, counts: Floats, depths: Floats, count: int) -> Floats:
        """From the points in each cell, against how many its patch of surface would hold."""
        links, _, places = grids.cells
        stretch = np.maximum(depths.ravel()[places] / grids.links.radii[links], 0.3)
        areas, roundness = cell_areas(grids)
        room = np.zeros(counts.size)
        room[places] = areas * stretch * np.where(roundness < 1, stretch, 1)
        blur = max(COVER_BLUR * self._fineness(grids), 0.5)
        held, room = blurred(grids, np.array([counts, room.reshape(counts.shape)]), blur)
        return np.minimum(held * self._area * self._count / count / (THIN * room + 1e-30), 1)

    def _fineness(self, grids: Grids) -> float:
        """A cell of the model's, in cells of these grids."""
        return float(self._units[DEPTH] / grids.cell)

    def _model(self, grids: Grids, pose: LinkPlacement, cloud: Cloud) -> Floats:
        owners, shares, values = self._on_grids(grids, pose, cloud)
        sums, image = (
            gather(grids, values, bilinear(grids, owners, shares)),
            np.zeros((PLANES, *grids.shape)),
        )
        image.reshape(PLANES, -1)[:COVER] = values[:COVER].mean(axis=1, keepdims=True)
        image[DEPTH].flat[grids.cells[2]] = grids.links.radii[grids.cells[0]]
        for blur, trust in (
            (FILL[1], 1e-3),
            (FILL[0], 0.02),
            (DETAIL, 0.05),
        ):  # Each fills the next one's gaps.
            near = blurred(grids, sums, blur)
            image[:COVER] = (near[:COVER] + trust * image[:COVER]) / (near[COVER] + trust)
        image[COVER] = self._cover(grids, sums[COVER], image[DEPTH], len(cloud))
        return image

    def code(self, frame: int, pose: LinkPlacement, cloud: Cloud | None) -> bytes:
        """`pose` is the decoded one. Without a cloud, the last residuals fade."""
        writer, level = Writer(), self.surface.level
        self.residuals = expected_residuals(frame, self.residuals)
        if not level or cloud is None:
            writer.count(HELD if level else EMPTY)
            return bytes(writer.data)
        writer.count(CODED)
        steps = RESIDUAL_STEPS * self._units * self._coarseness * np.sqrt(level)
        exponents = nearest_exponents(steps)
        numbers = write_image(writer, self._change(pose, cloud, self.residuals), exponents)
        change = image_of(numbers, exponents)
        self.residuals = change if self.residuals is None else self.residuals + change
        self._keep_to_budget(len(writer.data), len(cloud))
        return bytes(writer.data)

    @cached_property
    def _coarse_model(self) -> Floats:
        """The model on the residuals' grids."""
        surface, grids = self.surface, self.surface.coarse
        image = np.zeros((PLANES, *grids.shape))
        image.reshape(PLANES, -1)[:, grids.cells[2]] = surface.grids.sample(
            surface.image, *grids.cells[:2]
        )
        return image

    def _keep_to_budget(self, spent: int, points: int) -> None:
        budget = RAW_BYTES * points / FULL_RATIO * self.surface.level**LEVEL_POWER
        self._debt = float(np.clip(self._debt + spent / budget - 1, -2, 20))
        self._coarseness = float(
            np.clip(self._coarseness * (spent / budget) ** 0.2 * 1.02**self._debt, 0.5, 50)
        )

    def _change(self, pose: LinkPlacement, cloud: Cloud, expected: Floats | None) -> Floats:
        surface, grids = self.surface, self.surface.coarse
        expected = np.zeros((PLANES, *grids.shape)) if expected is None else expected
        owners, shares, values = self._on_grids(grids, pose, cloud)
        coarse = bilinear(grids, owners, shares)
        model = bilinear(surface.grids, owners, shares) @ surface.image.reshape(PLANES, -1).T
        misses = values - (model + coarse @ expected.reshape(PLANES, -1).T).T
        misses[COVER] = 1
        misses *= np.abs(misses[DEPTH]) < FARTHEST * surface.grids.cell
        sums = gather(grids, misses, coarse)
        near = blurred(grids, sums, DETAIL * self._fineness(grids))
        change = near / (near[COVER] + TRUST)

        now = expected + self._coarse_model
        change[COVER] = (
            self._cover(grids, sums[COVER], now[DEPTH] + change[DEPTH], len(cloud)) - now[COVER]
        )
        # Only which side of a half it is on shows.
        same = (np.abs(now[COVER] - 0.5) > 0.15) & (
            (now[COVER] > 0.5) == (now[COVER] + change[COVER] > 0.5)
        )
        change[COVER] *= ~same
        return change


def _area_per_point(points: Floats) -> float:
    """From the disc that holds each point's nearest neighbours."""
    count = min(16, len(points) - 1)
    radii = KDTree(points).query(points[:: len(points) // 1000 + 1], [count + 1])[0]
    return float(np.pi * np.median(radii) ** 2 / count) or 1e-12
