"""Normals, and nearest neighbours among the points of a like normal and colour."""

import numpy as np
from scipy.cluster.vq import vq
from scipy.spatial import KDTree

from ..arrays import Floats, Ints

NEIGHBOURS = 12
DIRECTIONS = np.vstack([np.eye(3), -np.eye(3)])
FACING = (
    0.3  # A point joins the cluster of each direction that its normal is this near, as a cosine.
)
HUES = 6  # Clusters of colour, found by k-means on hue and saturation with a little of brightness.
BRIGHTNESS = 0.35
NEAR_COLOUR = 12  # It also joins each colour that is no more than this farther than its nearest.
LEAF_POINTS = 32  # A tree serves few queries, so it should be quick to build.
APART = 100  # Sizes. Clusters share one tree, and lie this far apart along a fourth axis.


def estimate_normals(points: Floats, at: Floats, count: int = NEIGHBOURS) -> Floats:
    """Of either sign: the way in which the neighbours of each of `at` spread least."""
    tree = KDTree(points, balanced_tree=False, compact_nodes=False)
    near = points[tree.query(at, list(range(1, min(count, len(points)) + 1)))[1]]
    near -= near.mean(axis=1, keepdims=True)
    spread = near.swapaxes(1, 2) @ near
    spread /= np.trace(spread, axis1=1, axis2=2)[:, None, None] + 1e-300
    # Inverse iteration, which is quicker than `eigh`: the adjugate is the inverse but for scale.
    adjugate = np.cross(spread[:, [1, 2, 0]], spread[:, [2, 0, 1]]) + 1e-12 * np.eye(3)
    power = adjugate @ adjugate
    power = power @ power
    normals = power[np.arange(len(at)), np.einsum("nii->ni", power).argmax(axis=1)]
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def nearest(points: Floats, at: Floats) -> tuple[Ints, Floats]:
    """The nearest of `points` to each of `at`, and its distance."""
    apart, found = KDTree(points, LEAF_POINTS, balanced_tree=False, compact_nodes=False).query(at)
    return found, apart


def _shades(colours: Floats) -> Floats:
    mean = colours.mean(axis=1, keepdims=True)
    return colours - (1 - BRIGHTNESS) * mean


def palette_of(colours: Floats | None) -> Floats:
    """Each next centre starts at the colour that is far from the others, as 1% of points are."""
    if colours is None:
        return np.zeros((1, 3))
    shades = _shades(colours[:: len(colours) // 3000 + 1])
    centres = shades.mean(axis=0, keepdims=True)
    while len(centres) < HUES:
        apart = vq(shades, centres)[1]
        far = np.argsort(apart)[int(0.99 * len(apart))]
        if apart[far] < 2 * NEAR_COLOUR:
            break
        centres = np.vstack([centres, shades[far]])
        for _ in range(4):
            cells = vq(shades, centres)[0]
            centres = np.array([shades[cells == cell].mean(axis=0) for cell in np.unique(cells)])
    return centres


def colour_distances(colours: Floats | None, palette: Floats, count: int) -> Floats:
    """(points, palette). Without colours, all are alike."""
    if colours is None:
        return np.zeros((count, len(palette)))
    return np.linalg.norm(_shades(colours)[:, None] - palette, axis=2)


class ClusteredTree:
    """The paper's (n, c)-clustered k-d tree. `hues` (points, palette) are the points' colours."""

    def __init__(self, points: Floats, normals: Floats, hues: np.ndarray, signed: bool) -> None:
        self._signed, self._hues = signed, hues.shape[1]
        near = self._facing(normals) > FACING
        members, sides = np.nonzero(near)
        rows, shades = np.nonzero(hues[members])
        self._members, clusters = members[rows], sides[rows] * self._hues + shades
        places = np.column_stack([points[self._members], APART * clusters])
        self._tree = KDTree(places, LEAF_POINTS, balanced_tree=False, compact_nodes=False)

    def _facing(self, normals: Floats) -> Floats:
        return normals @ DIRECTIONS.T if self._signed else np.abs(normals)

    def nearest(
        self, points: Floats, normals: Floats, hues: Ints | None, reach: float
    ) -> tuple[Ints, Floats]:
        """The match of each point, and its distance, which is infinite beyond `reach`."""
        clusters = self._facing(normals).argmax(axis=1) * self._hues + (0 if hues is None else hues)
        apart, found = self._tree.query(
            np.column_stack([points, APART * clusters]), distance_upper_bound=reach
        )
        return self._members.take(found, mode="clip"), apart
