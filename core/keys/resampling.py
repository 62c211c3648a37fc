"""Rewrites a source's curves as straight keys, where a result may not have the source's own.

The fit falls back on its source wherever it fails. So a source that is straight, or that is keyed
on whole frames, makes a result that is too.
"""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Mask
from ..motion import stretches
from ..motion.clip import merge_times, nearest
from ..motion.curve import AUTO_CLAMPED, BEZIER, CONSTANT, LINEAR, ON_KEY, Curve
from .freedom import free_segments


def between_frames(times: Floats) -> Mask:
    return np.abs(times - np.round(times)) > ON_KEY


def straightened(curve: Curve, times: Floats, free: Floats) -> Curve:
    """Return the curve with a straight key on each of the `times` that lie in a curved segment."""
    curved = _open_segments(curve, free) & (curve.interpolation[:-1] == BEZIER)
    curve = _resampled(curve, curved, times, np.zeros(len(curve), bool))
    if curve.interpolation[-1] == BEZIER and not curve.extrapolates:
        last = LINEAR if stretches.covers(free, curve.times[-1:])[0] else BEZIER
        curve = replace(curve, interpolation=np.append(curve.interpolation[:-1], np.uint8(last)))
    return curve


def on_whole_frames(curve: Curve, frames: Floats, free: Floats) -> Curve:
    """Return the curve without keys between frames. It has the same values on all `frames`."""
    dropped = between_frames(curve.times)
    if not dropped.any():
        return curve
    dropped &= _removable(curve, free)
    return _resampled(curve, dropped[:-1] | dropped[1:], frames, dropped)


def baked(curve: Curve, frames: Floats, free: Floats) -> Curve:
    """Return the curve with a straight key on each of the `frames`, and no steps or other keys."""
    if stretches.is_always(free) and not (curve.player or curve.extrapolates):
        return Curve.linear(frames, curve.keyed_at(frames))
    segments = _open_segments(curve, free)
    dropped = between_frames(curve.times) & _removable(curve, free)
    return _resampled(curve, segments, frames, dropped, steps_stay=False)


def _open_segments(curve: Curve, free: Floats) -> Mask:
    """Return the segments that may be rewritten.

    An easing equation may not, and nor may those that say where a curve extrapolates to.
    """
    segments = free_segments(curve.times, free) & (curve.interpolation[:-1] <= BEZIER)
    if curve.extrapolates:
        segments[:1] = False
        segments[-1:] = False
    return segments


def _removable(curve: Curve, free: Floats) -> Mask:
    """Return the keys that may go. A Cycles modifier takes its period from the end keys."""
    ends = stretches.surrounds(free, curve.times[[0, -1]])
    ends &= not (curve.player or curve.extrapolates)
    segments = _open_segments(curve, free)
    return np.append(ends[0], segments) & np.append(segments, ends[1])


def _resampled(
    curve: Curve, segments: Mask, times: Floats, dropped: Mask, steps_stay: bool = True
) -> Curve:
    """Return the curve without the `dropped` keys, and with keys on the `times` in `segments`."""
    if not (segments.any() or dropped.any()):
        return curve
    start = np.floor(curve.times[0]) if dropped[0] else curve.times[0]
    end = np.ceil(curve.times[-1]) if dropped[-1] else curve.times[-1]
    times = merge_times(
        curve.times, np.append(times[(times > start) & (times < end)], [start, end])
    )
    before = np.maximum(np.searchsorted(curve.times, times, "right") - 1, 0)
    new = times != curve.times[before]
    rewritten = np.append(segments, dropped[-1])[before]
    wanted = np.where(new, rewritten, ~dropped[before])
    new, before, times, rewritten = new[wanted], before[wanted], times[wanted], rewritten[wanted]

    result = curve.select(before)
    result.keys[new] = np.stack([times[new], curve.keyed_at(times[new])], axis=1)
    result.left[new] = result.keys[new]
    result.right[new] = result.keys[new]
    result.interpolation[rewritten & ~(steps_stay & (result.interpolation == CONSTANT))] = LINEAR
    if result.handle_types is not None:
        result.handle_types[new] = AUTO_CLAMPED
    return replace(result, origins=None)


def with_origins_in(curve: Curve, source: Curve) -> Curve:
    """Return the curve with each key that lies on one of the source's marked as that key."""
    origins = nearest(source.times, curve.times)
    on_key = np.abs(source.times[origins] - curve.times) <= ON_KEY
    return replace(curve, origins=np.where(on_key, origins, -1))
