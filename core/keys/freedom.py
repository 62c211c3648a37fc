"""Where each curve may change: one set of stretches of time for each channel."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Floats, Mask
from ..measure.bound import Bound
from ..measure.scope import changeable_channels
from ..motion import stretches
from ..motion.curve import Curve
from ..settings import Settings

Freedom = Sequence[Floats]


def free_stretches(bound: Bound, settings: Settings) -> list[Floats]:
    """Return what the chosen bones, the frame range and any stored keys leave to the fit."""
    in_range = np.array([settings.frame_range]) if settings.frame_range else stretches.ALWAYS
    free = bound.free or [in_range] * len(bound.clip.channels)
    changeable = changeable_channels(bound.clip, settings).tolist()
    return [own if may else stretches.NEVER for own, may in zip(free, changeable, strict=True)]


def always_free(free: Freedom) -> Mask:
    """Return the channels that may change everywhere."""
    return np.array([own.tolist() == [[-np.inf, np.inf]] for own in free], bool)


def ever_free(free: Freedom) -> Mask:
    """Return the channels that may change anywhere."""
    return np.array([len(own) > 0 for own in free], bool)


def free_segments(times: Floats, free: Floats) -> Mask:
    """Return (keys - 1,): the segments between keys at these times that lie wholly in a stretch."""
    inside = stretches.covers(free, times)
    return inside[:-1] & inside[1:] & stretches.covers(free, (times[:-1] + times[1:]) / 2)


def free_times(curves: Sequence[Curve], free: Freedom) -> list[Floats]:
    """Return the times of each curve's keys that lie in its stretches."""
    return [
        curve.times if always else curve.times[stretches.covers(own, curve.times)]
        for curve, own, always in zip(curves, free, always_free(free), strict=True)
    ]
