"""Finds what a block cannot give exactly and must not blur: steps, and rests at 0 or 1."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ..arrays import Floats, Mask, runs
from ..kpk.flats import Flat
from ..measure.scope import HIDING_SCALE, at_rest, discrete_channels, exact_channels
from ..motion.clip import Clip
from ..motion.curve import CONSTANT, ON_KEY, Curve

FEW_KEYS = 16  # So many take no more bytes as keys than in a block.
# A step with an exact value takes as many bytes as a key. Where a curve has more than this share of
# steps, those of one sample are coded as any sample is; if longer ones are so many, it stays keys.
MAX_EXACT_STEPS = 0.25


def channels_kept_as_keys(clip: Clip, changeable: Mask) -> Mask:
    """Those that no approximation will do for, unless a few flat stretches make one do."""
    exact = exact_channels(clip, changeable)
    for channel in np.flatnonzero(exact & changeable & ~discrete_channels(clip)).tolist():
        curve = clip.curves[channel] if clip.curves else None
        if curve is None:
            exact[channel] = _bends(clip.values[channel]) <= FEW_KEYS
        elif _bends(curve.values) > FEW_KEYS and not curve.player:
            lengths = np.diff(curve.times)
            long_steps = _stepped_segments(curve) & (lengths > 1.5 * lengths.min())
            exact[channel] = long_steps.mean() > MAX_EXACT_STEPS
    return exact


def stepped_samples(curve: Curve, times: Floats) -> Mask:
    """(samples,): those that last until the next one, on the way to a jump."""
    segments = np.concatenate([[False], _stepped_segments(curve), [False]])
    return segments[np.searchsorted(curve.times, times + ON_KEY)]


def find_flats(
    clip: Clip, curves: Sequence[Curve], times: Floats, values: Floats, coded: Mask, rests: bool
) -> list[Flat]:
    """For the `coded` channels of `values` (channels, samples): their steps, and their `rests`."""
    flats = []
    for channel in np.flatnonzero(coded).tolist():
        own, stepped = values[channel], stepped_samples(curves[channel], times)
        if not stepped.any() and clip.props[channel] in ("location", "rotation"):
            continue
        still = np.diff(own) == 0
        beside = np.append(still, False) | np.append(False, still)
        exact = stepped & (beside | (stepped.mean() <= MAX_EXACT_STEPS))
        if clip.props[channel] == "scale":
            exact |= (own == 0) | (beside & (np.abs(own) < HIDING_SCALE))
        elif rests and clip.slots[channel] < 0:
            beside[[0, -1]] = True  # A take that starts or ends at rest joins others there.
            exact |= beside & at_rest(own)
        levels = np.cumsum(np.append(False, ~still))  # What stands still goes on doing so.
        exact = np.bincount(levels, exact)[levels] > 0
        for start, end in runs(exact | stepped):
            changes = np.diff([exact[start:end], stepped[start:end]]).any(axis=0)
            changes |= exact[start + 1 : end] & ~still[start : end - 1]
            edges = [start, *(start + 1 + np.flatnonzero(changes)).tolist(), end]
            for first, last in pairwise(edges):
                value = float(np.float32(own[first])) if exact[first] else None
                flats.append(Flat(channel, first, last, value, bool(stepped[first])))
    return flats


def _stepped_segments(curve: Curve) -> Mask:
    steps = curve.interpolation[:-1] == CONSTANT
    return steps & ~curve.flat if steps.any() else steps


def _bends(values: Floats) -> int:
    """How many of the values are not amid a stretch that stands still."""
    return int(np.count_nonzero((values[1:-1] != values[:-2]) | (values[1:-1] != values[2:])))
