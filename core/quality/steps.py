"""Finds the feet, and cuts a walk into steps at their lift-offs."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..arrays import Floats, Ints, norms, runs
from ..errors import KinepackError
from ..measure.bound import named_nodes
from ..measure.contacts import planted
from ..measure.foot_contacts import limb_tops
from .sampled import SampledMotion

# Lengths are shares of the rig's size, and times are in seconds.
ROUGH, FINE = 0.045, 0.007  # Smoothing, for finding a swing and for timing its start.
QUIET, MOST_BLUR = 0.0015, 4  # The noise that those are made for, and how far they grow with it.
GROUND_SECONDS = 2.0  # A treadmill's speed is the lower foot's median over this long.
SWING_SPEED, SHORTEST_SWING = 0.22, 0.1
# A foot starts off with the square of time, so one that is the second length away was at rest as
# long before it was the first length away as it took from there.
NEAR, FAR, LONGEST_RISE = 0.005, 0.02, 0.035
STANDING = (0.16, 0.04)  # From and to how long before a swing the foot's place is taken.
STEP_SECONDS, USUAL = (0.2, 1.6), (0.6, 1.6)  # The second as multiples of the median.
SIDES = ("left", "right")


@dataclass(frozen=True)
class Step:
    """From one foot's lift-off to the other's, as places among the whole frames."""

    stance: str  # The foot that stands.
    start: float
    end: float


@dataclass(frozen=True, eq=False)
class Feet:
    nodes: tuple[Ints, Ints]  # Left and right: the ankle and what hangs from it.

    def paths(self, take: SampledMotion, side: int) -> Floats:
        """(3, sites, frames)."""
        return np.concatenate(
            [take.heads[:, self.nodes[side]], take.tips[:, self.nodes[side]]], axis=1
        )


def _smoothed(paths: Floats, seconds: float, fps: float) -> Floats:
    return ndimage.gaussian_filter1d(paths, max(seconds * fps, 0.1), mode="nearest")


def find_feet(take: SampledMotion, named: Sequence[str] | None = None) -> Feet | None:
    """The two limbs that are planted longest; of more than two legs, a pair on opposite sides."""
    clip, skeleton = take.clip, take.clip.skeleton
    if named:
        left, right = (skeleton.moved_by[:, named_nodes(clip, name)].any(axis=1) for name in named)
        if (left & right).any():
            raise KinepackError(f"{clip.name}: the two feet must be different bones")
        return Feet((np.flatnonzero(left), np.flatnonzero(right)))
    tops = limb_tops(skeleton)
    nodes = take.bones[tops[take.bones] >= 0]
    if not len(nodes):
        return None
    sites = _smoothed(
        np.concatenate([take.heads[:, nodes], take.tips[:, nodes]], axis=1), ROUGH, clip.fps
    )
    down = planted(sites, np.zeros(sites.shape[1], bool), clip.fps, take.size, take.up)
    times = down.reshape(2, len(nodes), -1).any(axis=0).mean(axis=1)
    limbs = sorted(
        np.unique(tops[nodes[times > 0.01]]), key=lambda top: -times[tops[nodes] == top].max()
    )
    pairs = itertools.combinations(limbs, 2)
    pair = next((p for p in pairs if skeleton.parents[p[0]] == skeleton.parents[p[1]]), limbs[:2])
    if len(pair) < 2:
        return None
    feet = []
    for top in pair:  # The bones that lie on the floor, as a shin does not.
        own = nodes[tops[nodes] == top]
        heights = np.median(take.heads[take.up, own], axis=1)
        feet.append(own[heights <= heights.min() + 0.08 * take.size])
    found = Feet((feet[0], feet[1]))
    paths = [found.paths(take, side) for side in range(2)]
    forward = sum(p[:, -1] - p[:, 0] for p in paths)  # The way that the toes point.
    sideways = np.cross(np.eye(3)[take.up], forward, axis=0) * (paths[0] - paths[1][:, :1])[:, 0]
    return found if sideways.sum() >= 0 else Feet((feet[1], feet[0]))


def _running_median(vectors: Floats, width: int) -> Floats:
    """The geometric one, by Weiszfeld's method, since that does not depend on the axes."""
    weights, least = np.ones(vectors.shape[1]), 0.01 * norms(vectors).mean() + 1e-12
    for _ in range(8):
        median = ndimage.uniform_filter1d(vectors * weights, width) / ndimage.uniform_filter1d(
            weights, width
        )
        weights = 1 / np.maximum(norms(vectors - median), least)
    return median


def lift_offs(take: SampledMotion, feet: Feet, blur: float) -> list[tuple[float, int]]:
    """In order: each one's place among the frames, and which foot it is."""
    fps, paths = take.clip.fps, [feet.paths(take, side) / take.size for side in range(2)]
    if paths[0].shape[2] < 3:
        return []
    centres = _smoothed(np.array([own.mean(axis=1) for own in paths]), ROUGH * blur**0.5, fps)
    speeds = np.gradient(centres, axis=2)
    lower = np.where(centres[0, take.up] < centres[1, take.up], *speeds)
    ground = _running_median(
        lower * (np.arange(3) != take.up)[:, None], int(GROUND_SECONDS * fps) | 1
    )

    found = []
    for side in range(2):
        speed = norms(speeds[side] - ground)
        on_ground = _smoothed(paths[side] - np.cumsum(ground, axis=1)[:, None], FINE * blur, fps)
        for start, end in runs(speed * fps > SWING_SPEED):
            first, last = (start - round(seconds * fps) for seconds in STANDING)
            if last < 0 or speed[start:end].sum() < SHORTEST_SWING:
                continue
            # A belt's speed changes, so it is taken anew from this foot as it stands.
            slip = (speeds[side] - ground)[:, max(2 * first - last, 0) : max(first, 0) + 1].mean(
                axis=1
            )
            belt = ground[:, last] * (norms(ground[:, last]) * fps > SWING_SPEED)
            slip = belt * (slip @ belt) / (belt @ belt or 1)
            own = on_ground[:, :, max(first, 0) : end]
            own = own - slip[:, None, None] * np.arange(own.shape[2])
            standing = last - max(first, 0)
            stood = own[:, :, : standing + 1].mean(axis=2, keepdims=True)
            away = norms(own[:, :, standing:] - stood).min(axis=0) / blur**0.5  # The toe is last.
            if away[-1] > FAR and away.min() < FAR:
                rising = np.sqrt(np.minimum.accumulate(away[::-1])[::-1])
                near, far = np.interp(np.sqrt([NEAR, FAR]), rising, np.arange(len(rising)))
                rise = min(float(far - near), LONGEST_RISE * fps)
                found.append((max(last + float(far) - 2 * rise, 0), side))
    return sorted(found)


def find_steps(take: SampledMotion, feet: Feet, noise: float) -> list[Step]:
    """`noise` is a length. The more there is, the more the feet's paths are smoothed."""
    blur = float(np.clip(np.sqrt(noise / take.size / QUIET), 1, MOST_BLUR))
    shortest, longest = (seconds * take.clip.fps for seconds in STEP_SECONDS)
    steps = [
        Step(SIDES[standing], start, end)
        for (start, lifted), (end, standing) in itertools.pairwise(lift_offs(take, feet, blur))
        if lifted != standing and max(shortest, 2) <= end - start <= longest
    ]
    usual = np.median([step.end - step.start for step in steps]) if steps else 1
    return [step for step in steps if USUAL[0] <= (step.end - step.start) / usual <= USUAL[1]]
