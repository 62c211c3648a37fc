"""Small synthetic point clouds of a walk, for the tests of volumetric capture."""

from dataclasses import replace
from functools import cache

import numpy as np
from motions import walk
from scipy.spatial import KDTree
from synthetic_clouds import Performer, dressed

from kinepack.core import Cloud
from kinepack.core.motion.kinematics import forward

TRUTH = walk(36, 15)
FIRST = replace(TRUTH, times=TRUTH.times[:1], values=TRUTH.values[:, :1])
POINTS = 3000


@cache
def _skin():
    return dressed(TRUTH).surface(np.random.default_rng(0), 8000)


def cloud_of(clip, frame, points=POINTS, cameras=4):
    def some(rng, _):  # Far quicker than a new surface for each frame.
        chosen = rng.permutation(len(_skin()[0]))[: int(1.3 * POINTS * 4 / max(cameras, 2))]
        return tuple(rows[chosen] for rows in _skin())

    return Performer(clip, some).cloud(frame, points, cameras=cameras)


@cache
def cloud(frame):
    return cloud_of(TRUTH, frame)


def joints_of(clip, names=None):
    """(frames, joints, 3)."""
    nodes = [clip.skeleton.names.index(name) for name in names or clip.skeleton.names]
    return forward(clip, clip.values).world[:, nodes, 3].T


def joint_errors(clip):
    """(frames,), as shares of the body's radius."""
    offsets = joints_of(clip) - joints_of(TRUTH)[: len(clip.times)]
    return np.linalg.norm(offsets, axis=2).mean(axis=1) / 0.9


def apart_mm(source, result):
    pairs = ((source, result), (result, source))
    return 1000 * max(np.sqrt((KDTree(a.points).query(b.points)[0] ** 2).mean()) for a, b in pairs)


def in_a_room(own, seed=0):
    """With a floor, a wall, a box and stray points, which come after its own."""
    rng = np.random.default_rng(seed)
    low = np.array([0, cloud(0).points[:, 1].min(), 0]) + cloud(0).points.mean(axis=0) * [1, 0, 1]
    boxes = [
        ([-1.5, -0.01, -1], [1.5, 0, 2], 3000),
        ([-1.5, 0, -1.01], [1.5, 2, -1], 3000),
        ([1.0, 0.1, 0], [1.2, 0.3, 0.2], 400),
        ([-1.5, 0, -1], [1.5, 2, 2], 100),
    ]
    more = [low + rng.uniform(least, most, (count, 3)) for least, most, count in boxes]
    return Cloud(np.vstack([own.points, *more]))
