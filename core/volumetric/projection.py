"""Puts points onto the links' cylindrical grids."""

from functools import lru_cache

import numpy as np
from scipy import ndimage
from scipy.sparse import csr_array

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


def bilinear(grids: Grids, links: Ints, shares: Floats) -> csr_array:
    """(points, cells): the weights of the four cells around each place."""
    places, weights = grids.around(links, shares)
    rows = weights.T.ravel(), places.T.ravel(), 4 * np.arange(len(links) + 1)
    return csr_array(rows, shape=(len(links), np.prod(grids.shape)))


def gather(grids: Grids, values: Floats, weights: csr_array) -> Floats:
    """The sums of (planes, points) in each cell, as an image."""
    return (weights.T @ values.T).T.reshape(-1, *grids.shape)


@lru_cache(maxsize=2)
def cell_areas(grids: Grids) -> tuple[Floats, Floats]:
    """Of every cell in use: its area on the link's capsule, and the cosine of its rise."""
    links, shares, _ = grids.cells
    whole = np.diff(grids.spans)[:, 0] * 2 * np.pi * grids.links.radii / grids.sizes.prod(axis=1)
    roundness = grids.rays(links, shares)[2]
    return whole[links] * roundness, roundness


@lru_cache(maxsize=256)
def _blur(size: int, cells: float, mode: str) -> Floats:
    """A Gaussian filter as a matrix, which is far quicker on such small grids."""
    return ndimage.gaussian_filter1d(np.eye(size), cells, axis=0, mode=mode, truncate=2.5)


def blurred(grids: Grids, image: Floats, cells: float) -> Floats:
    """Each link's grid by itself, and round its axis."""
    result, image = np.zeros(image.shape), np.ascontiguousarray(image)
    for (row, column), (rows, columns) in zip(
        grids.corners.tolist(), grids.sizes.tolist(), strict=True
    ):
        own = np.s_[:, row : row + rows, column : column + columns]
        result[own] = _blur(rows, cells, "reflect") @ image[own] @ _blur(columns, cells, "wrap").T
    return result
