"""Puts points onto the links' cylindrical grids."""

import numpy as np
from scipy import ndimage

from ..arrays import Floats, Ints
from ..kpk.volumetric.grids import Grids

# To brightness and two colour differences, which vary less.
TO_YCC = np.array([[1, 2, 1], [2, 0, -2], [-1, 2, -1]]) / 4


def meridians(grids: Grids, links: Ints, local: Floats) -> tuple[Floats, Floats, Floats]:
    """For points in their links' axes: the way along, the share around, and the depth."""
    x, y, z = np.einsum("nij,nj->in", grids.axes[links], local)
    on_axis, out = np.clip(z, 0, grids.lengths[links]), np.hypot(x, y)
    along = on_axis + grids.links.radii[links] * np.arctan2(z - on_axis, out)
    return along, np.arctan2(y, x) / (2 * np.pi) % 1, np.hypot(out, z - on_axis)


def gather(grids: Grids, values: Floats, links: Ints, shares: Floats) -> Floats:
    """The sums of (planes, n) in each cell, as an image."""
    places, weights = grids.around(links, shares)
    sums = [
        np.bincount(places.ravel(), (row * weights).ravel(), np.prod(grids.shape)) for row in values
    ]
    return np.array(sums).reshape(-1, *grids.shape)


def blurred(grids: Grids, image: Floats, cells: float) -> Floats:
    """Each link's grid by itself, and round its axis."""
    result = np.zeros_like(image)
    for (row, column), (rows, columns) in zip(
        grids.corners.tolist(), grids.sizes.tolist(), strict=True
    ):
        own = np.s_[:, row : row + rows, column : column + columns]
        result[own] = ndimage.gaussian_filter(
            image[own], cells, mode=("reflect", "wrap"), truncate=2.5, axes=(1, 2)
        )
    return result
