"""From where a cloud was seen, and which space it shows to be empty."""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from ..arrays import Floats

SURVEY_POINTS, PATCHES = 4000, 400
PATCH_SHARE = 0.012  # Of the points: a patch of about a hand's size, which averages noise out.
THICK = 0.04  # Of the size. Points this far apart along one ray are on two surfaces.
MOST_DOUBLED = 0.35  # Of the rays. One camera gives under 0.2, and a ring of them over 0.6.
PIXEL = 0.012  # Of the size.
# Depth cameras give their points with the camera at the origin. It is taken to be there if the
# surface faces the origin this nearly, as a cosine, from at least so many sizes away.
FACES_ORIGIN, NEAREST_ORIGIN = 0.85, 0.7
WIDEST = 1.0  # Of the size: how far from the cloud's middle a depth map reaches.


def size_of(points: Floats) -> float:
    """The longest side of the cloud's box, without its few farthest points."""
    return float(np.ptp(np.quantile(points, (0.002, 0.998), axis=0), axis=0).max()) or 1.0


def axes_around(direction: Floats) -> Floats:
    """(3, 3): two unit rows across a unit `direction`, and then the direction itself."""
    across = np.cross(direction, np.eye(3)[np.abs(direction).argmin()])
    across /= np.linalg.norm(across)
    return np.array([across, np.cross(direction, across), direction])


def camera_direction(points: Floats, size: float) -> Floats | None:
    """The way toward the camera if the cloud shows one side of a body, and else None.

    The axis is the one that most of the surface faces. A body is mostly convex, so the camera is
    on the side toward which the surface bulges.
    """
    points = points[np.random.default_rng(0).permutation(len(points))[:SURVEY_POINTS]]
    count = max(int(PATCH_SHARE * len(points)), 8)
    patches = points[KDTree(points).query(points[:PATCHES], count)[1]]
    middles = patches.mean(axis=1)
    patches -= middles[:, None]
    normals = np.linalg.eigh(patches.swapaxes(1, 2) @ patches)[1][:, :, 0]
    axis = np.linalg.eigh(normals.T @ normals)[1][:, 2]

    seen = points @ axes_around(axis).T / size
    pixel = max(2 * PIXEL, 1.5 / np.sqrt(len(points)))
    rays = np.unique(np.floor(seen[:, :2] / pixel), axis=0, return_inverse=True)[1].ravel()
    numbers = np.arange(rays.max() + 1)
    spans = ndimage.maximum(seen[:, 2], rays, numbers) - ndimage.minimum(seen[:, 2], rays, numbers)
    if (spans[rays] > THICK).mean() > MOST_DOUBLED:
        return None

    heights = np.einsum("pki,pi->pk", patches, normals)
    bulges = heights[:, : count // 2].mean(axis=1)  # Of the inner half, over the whole patch.
    axis = axis if bulges @ (normals @ axis) > 0 else -axis
    return _camera_from(np.median(points, axis=0), axis, size)[0]


def _camera_from(middle: Floats, direction: Floats, size: float) -> tuple[Floats, float]:
    """The way from a cloud's middle to a camera in about that `direction`, and its distance."""
    distance = float(np.linalg.norm(middle))
    if distance > NEAREST_ORIGIN * size and -middle @ direction > FACES_ORIGIN * distance:
        return -middle / distance, distance
    return direction, np.inf


class DepthMaps:
    """The cloud's nearest surface as each camera sees it.

    Whatever lies in front of that surface, or beside its outline, is known to be empty. A cloud
    that was seen from all around gets six cameras, along the axes.
    """

    def __init__(self, points: Floats, camera: Floats | None, size: float) -> None:
        self._pixel = size * max(PIXEL, 0.6 / np.sqrt(len(points)))
        self._middle = np.median(points, axis=0)
        points, self._distance = points - self._middle, np.inf
        if camera is not None:
            camera, self._distance = _camera_from(self._middle, camera, size)
        points = points[np.abs(points).max(axis=1) < WIDEST * size]
        points = np.vstack([points, np.zeros((1, 3))]) if not len(points) else points
        self._camera, self._maps = camera, []
        for direction in np.vstack([np.eye(3), -np.eye(3)]) if camera is None else [camera]:
            axes = axes_around(direction) / self._pixel
            seen = self._projected(axes, points)
            corner = seen[:2].min(axis=1, keepdims=True) - 1
            pixels = np.rint(seen[:2] - corner).astype(np.int64)
            front = np.full(pixels.max(axis=1) + 2, -np.inf)
            order = np.argsort(seen[2])  # The nearest point of a pixel is written last.
            front[pixels[0, order], pixels[1, order]] = seen[2, order]
            front = ndimage.maximum_filter(front, 3)  # Closes the holes between points.
            nearest = ndimage.distance_transform_edt(
                np.isinf(front), return_distances=False, return_indices=True
            )
            self._maps.append((axes, corner, front[nearest[0], nearest[1]], nearest))

    def _projected(self, axes: Floats, points: Floats) -> Floats:
        """(3, n), in pixels: across the picture, and toward the camera."""
        seen = axes @ points.T
        seen[:2] /= np.maximum(1 - seen[2] * self._pixel / self._distance, 0.2)
        return seen

    def look(self, places: Floats) -> tuple[Floats, Floats]:
        """The way out of empty space (n, 3), and how deep behind the surface each place is (n,)."""
        ways, hidden = np.zeros_like(places), np.full(len(places), np.inf)
        for axes, corner, front, nearest in self._maps:
            seen = self._projected(axes, places - self._middle)
            pixels = np.rint(seen[:2] - corner).astype(np.int64)
            row, column = np.clip(pixels, 0, np.array(front.shape)[:, None] - 1)
            behind = front[row, column] - seen[2]
            back = np.vstack([nearest[:, row, column] - pixels, np.minimum(behind, 0)])
            back = back.T @ axes * self._pixel**2
            longer = (back**2).sum(axis=1) > (ways**2).sum(axis=1)
            ways[longer] = back[longer]
            hidden = np.minimum(hidden, np.maximum(behind, 0))
        return ways, hidden * self._pixel

    def look_at_limb(self, stations: Floats) -> tuple[Floats, Floats]:
        """(guesses, stations) twice: how far each is in empty space, and how deeply hidden.

        A limb that points at the camera hides itself, which does not count.
        """
        ways, hidden = self.look(stations.reshape(-1, 3))
        hidden = hidden.reshape(stations.shape[:2])
        if self._camera is not None:
            covers = stations + hidden[:, :, None] * self._camera
            offsets = covers[:, :, None] - stations[:, None]
            hidden = np.sqrt(np.einsum("gsti,gsti->gst", offsets, offsets).min(axis=2))
        return np.linalg.norm(ways, axis=1).reshape(hidden.shape), hidden
