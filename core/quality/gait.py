"""The paper's two measures: the variance that ten components explain, and Shannon entropy."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from ..arrays import Floats, Ints
from .sampled import SampledMotion, quaternions_of
from .steps import Feet, Step

COMPONENTS = 10
BINS_PER_STEP = 1.5
TIMELINE = 30  # Frames of the canonical timeline,
WARPED = 90  # and of each step when it is laid against that.
WARP_BLUR = 3
LEAST_VARIATION = 1e-5  # A value that varies less is constant but for rounding.


@dataclass(frozen=True, eq=False)
class Cut:
    """One step at `WARPED` even times. It starts at the origin, in units of the rig's size."""

    stance: str
    joints: Floats  # (frames, joints, 3), the root first
    quaternions: Floats  # (frames, joints, 4)
    up: int


@dataclass(frozen=True, eq=False)
class Measures:
    cumulated: Floats  # The share of the variance that the first so many components explain.
    entropy: float

    @property
    def explained_variance(self) -> float:
        return float(self.cumulated[min(COMPONENTS, len(self.cumulated)) - 1])


def cut(take: SampledMotion, feet: Feet, steps: list[Step]) -> list[Cut]:
    """Each is turned so that the right foot lies along +X from the left, wherever it went."""
    root = take.carrier(np.concatenate(feet.nodes))
    nodes = take.bones[take.clip.skeleton.moved_by[take.bones, root] & (take.bones != root)]
    found = []
    for step in steps:
        own = slice(int(step.start), int(step.end) + 2)
        places = np.linspace(step.start, step.end, WARPED) - own.start
        joints = _between(take.heads[:, [root, *nodes], own].T, places)
        ankles = take.heads[:, [feet.nodes[0][0], feet.nodes[1][0]], own].mean(axis=2)
        turn = _about_up(np.diff(ankles).T, np.eye(3)[:1], take.up)
        quaternions = np.concatenate(
            [quaternions_of(turn @ take.turns[root, own])[None], take.quaternions[nodes, own]]
        ).swapaxes(0, 1)
        flips = (quaternions[1:] * quaternions[:-1]).sum(axis=2, keepdims=True) < 0
        quaternions[1:] *= 1 - 2 * (np.cumsum(flips, axis=0) % 2)
        joints = (joints - joints[0, 0]) @ turn.T / take.size
        found.append(Cut(step.stance, joints, _between(quaternions, places), take.up))
    return found


def _between(rows: Floats, places: Floats) -> Floats:
    before = np.clip(places.astype(np.int64), 0, len(rows) - 2)
    return rows[before] + (rows[before + 1] - rows[before]) * (places - before)[:, None, None]


def _about_up(points: Floats, goals: Floats, up: int) -> Floats:
    """The turn about the up axis that brings points (..., 3) nearest to their goals."""
    axis, products = np.eye(3)[up], points.reshape(-1, 3).T @ goals.reshape(-1, 3)
    a, b = (up + 1) % 3, (up + 2) % 3
    angle = np.arctan2(products[a, b] - products[b, a], products[a, a] + products[b, b])
    return Rotation.from_rotvec(axis * angle).as_matrix()


def warps(costs: Floats) -> Ints:
    """(steps, timeline): the frames of least summed cost (steps, timeline, frames).

    This is dynamic time warping, by dynamic programming, from the first frame to the last.
    As with Kovar and Gleicher the slope is limited, here from a third to twice the even pace.
    """
    count, length, frames = costs.shape
    advances = np.arange(1, 2 * frames // length + 1)
    total, came = np.full((count, frames), np.inf), np.zeros(costs.shape, np.int64)
    total[:, 0] = 0
    for place in range(1, length):
        options = np.full((len(advances), count, frames), np.inf)
        for option, advance in zip(options, advances, strict=True):
            option[:, advance:] = total[:, :-advance]
        came[:, place], total = (
            advances[options.argmin(axis=0)],
            options.min(axis=0) + costs[:, place],
        )
    found = np.full((count, length), frames - 1)
    for place in range(length - 1, 0, -1):
        found[:, place - 1] = found[:, place] - came[np.arange(count), place, found[:, place]]
    return found


def aligned_steps(cuts: list[Cut]) -> Floats:
    """(steps, timeline, dimensions): the root's place, and each joint's quaternion."""
    joints, up = np.array([each.joints for each in cuts]), cuts[0].up
    for _ in range(2):  # The mean step is the reference, once the steps have been turned to it.
        turns = np.array([_about_up(each.joints, joints.mean(axis=0), up) for each in cuts])
        joints = np.array([each.joints @ turn.T for each, turn in zip(cuts, turns, strict=True)])
    poses = (joints - joints[:, :, :1]).reshape(len(cuts), WARPED, -1)
    reference = poses.mean(axis=0)[np.linspace(0, WARPED - 1, TIMELINE).round().astype(np.int64)]
    costs = (poses**2).sum(axis=2)[:, None] - 2 * reference @ poses.swapaxes(1, 2)
    # A warp moves in whole frames. Left so, its stairs would count as variance.
    even = np.linspace(0, WARPED - 1, TIMELINE)
    places = even + ndimage.gaussian_filter1d(warps(costs) - even, WARP_BLUR, mode="constant")
    paths = np.array([_between(*pair)[:, 0] for pair in zip(joints, places, strict=True)])
    quaternions = np.array([_between(c.quaternions, p) for c, p in zip(cuts, places, strict=True)])
    for own, turn in zip(quaternions, turns, strict=True):
        own[:, 0] = (Rotation.from_matrix(turn) * Rotation.from_quat(own[:, 0])).as_quat()
    quaternions /= np.linalg.norm(quaternions, axis=3, keepdims=True)
    centres = np.linalg.eigh(np.einsum("stji,stjk->jik", quaternions, quaternions))[1][:, :, -1]
    quaternions *= np.where((quaternions * centres).sum(axis=3, keepdims=True) < 0, -1, 1)
    return np.concatenate([paths, quaternions.reshape(len(cuts), TIMELINE, -1)], axis=2)


def measure(cuts: list[Cut], all_steps: int) -> Measures | None:
    """Of one side's steps. Ten components explain any eleven steps fully, so those give nothing."""
    if len(cuts) <= COMPONENTS + 1:
        return None
    values = aligned_steps(cuts)
    vectors = values.reshape(len(cuts), -1) - values.reshape(len(cuts), -1).mean(axis=0)
    spread = vectors.std(axis=0)
    vectors = vectors[:, spread > LEAST_VARIATION] / spread[spread > LEAST_VARIATION]
    variances = np.maximum(np.linalg.eigvalsh(vectors @ vectors.T)[::-1], 0)
    cumulated = np.cumsum(variances) / variances.sum() if variances.any() else np.ones(len(cuts))
    return Measures(np.minimum(cumulated, 1), entropy(values.reshape(len(cuts), -1), all_steps))


def entropy(vectors: Floats, all_steps: int) -> float:
    """In bits, of the steps' aligned vectors (steps, frames times values).

    Each value on each frame has a histogram over the steps, and those are laid end to end. The
    bins span the value's range, and their number goes with its largest size. A constant has none.
    """
    vectors = vectors[:, vectors.std(axis=0) > LEAST_VARIATION]
    bin_counts = np.ceil(np.abs(vectors).max(axis=0) * BINS_PER_STEP * all_steps)
    places = (vectors - vectors.min(axis=0)) / np.ptp(vectors, axis=0)
    bins, width = np.minimum(places * bin_counts, bin_counts - 1).astype(np.int64), vectors.shape[1]
    counts = np.unique(bins * width + np.arange(width), return_counts=True)[1]
    shares = counts / counts.sum()
    return float((shares * np.log2(1 / shares)).sum())
