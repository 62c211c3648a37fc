"""Pictures of point clouds from six sides, and how far two clouds are apart."""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from kinepack.core.formats.ply import Cloud

WIDTH, HEIGHT, VIEWS = 320, 240, 6
SPLAT = (
    0.0085  # Radius, as a share of the picture's height: it closes the holes among 10,000 points.
)


def pictures(cloud: Cloud, centre: np.ndarray, radius: float) -> np.ndarray:
    """(views, height, width, 3), 60 degrees apart, on black, as tall as the bounding ball."""
    assert cloud.colours is not None
    reach, found = SPLAT * HEIGHT, np.zeros((VIEWS, HEIGHT * WIDTH, 3))
    around = np.indices((2 * int(reach) + 2,) * 2).reshape(2, -1).T - int(reach)
    for view, picture in enumerate(found):
        turn = Rotation.from_euler("y", 2 * np.pi * view / VIEWS).as_matrix()
        x, y, z = turn @ (cloud.points - centre).T * (HEIGHT / 2 / radius)
        places = np.stack([HEIGHT / 2 - y, WIDTH / 2 + x], axis=1)
        pixels = np.floor(places)[:, None] + around
        squares = ((pixels - places[:, None]) ** 2).sum(axis=2)
        inside = (squares < reach**2) & ((pixels >= 0) & (pixels < (HEIGHT, WIDTH))).all(axis=2)
        points, pixels = np.nonzero(inside)[0], (pixels[inside] @ (WIDTH, 1)).astype(int)
        front = np.full(len(picture), -np.inf)
        np.maximum.at(front, pixels, z[points])
        # The splats of the nearest surface are blended, as surface splatting does.
        weights = np.exp(-2 * squares[inside] / reach**2) * (z[points] > front[pixels] - 2 * reach)
        sums = [
            np.bincount(pixels, weights * row, len(picture))
            for row in (*cloud.colours[points].T, 1)
        ]
        picture[:] = (sums[:3] / np.maximum(sums[3], 1e-9)).T
    return found.reshape(VIEWS, HEIGHT, WIDTH, 3)


def bounding_ball(points: np.ndarray) -> tuple[np.ndarray, float]:
    """Nearly the smallest, by Badoiu and Clarkson's iteration."""
    centre = (points.min(axis=0) + points.max(axis=0)) / 2
    for step in range(20, 200):
        centre = centre + (points[((points - centre) ** 2).sum(axis=1).argmax()] - centre) / step
    return centre, float(np.linalg.norm(points - centre, axis=1).max())


def psnr(source: Cloud, result: Cloud) -> float:
    ball = bounding_ball(source.points)
    return float(
        10 * np.log10(255**2 / ((pictures(source, *ball) - pictures(result, *ball)) ** 2).mean())
    )


def geometric_error(source: Cloud, points: np.ndarray) -> float:
    """The root mean square distance to the source's nearest point along its normal, both ways."""
    assert source.normals is not None
    there, back = KDTree(source.points).query(points)[1], KDTree(points).query(source.points)[1]
    depths = (
        ((points - source.points[there]) * source.normals[there]).sum(axis=1),
        ((points[back] - source.points) * source.normals).sum(axis=1),
    )
    return float(np.sqrt(np.mean([(each**2).mean() for each in depths])))
