"""Cuts a clip's keys down to a range of frames."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats
from .clip import Clip
from .curve import BEZIER, ON_KEY, Curve, solve_rising


def trimmed(clip: Clip) -> Clip:
    """The same motion, with no key outside the clip's own times.

    A range that is decoded from stored keys has the samples of the range and the keys of the whole.
    """
    if clip.curves is None:
        return clip
    first, last = float(clip.times[0]), float(clip.times[-1])
    return replace(clip, curves=tuple(_between(curve, first, last) for curve in clip.curves))


def _between(curve: Curve, first: float, last: float) -> Curve:
    if curve.times[0] >= first - ON_KEY and curve.times[-1] <= last + ON_KEY:
        return curve
    for time in (first, last):
        curve = _with_key_at(curve, time)
    inside = np.flatnonzero((curve.times >= first - ON_KEY) & (curve.times <= last + ON_KEY))
    if not len(inside):  # All its keys lie on one side, so it holds or goes on in a line.
        ends = np.unique([first, last]) if curve.extrapolates else np.array([first])
        return Curve.linear(ends, curve.at(ends))
    return replace(curve.select(inside), origins=None)


def _with_key_at(curve: Curve, time: float) -> Curve:
    """Splits a segment without changing its shape, by de Casteljau's algorithm."""
    if not curve.times[0] < time < curve.times[-1] or np.abs(curve.times - time).min() <= ON_KEY:
        return curve
    after = int(np.searchsorted(curve.times, time))
    left, right = curve.left.astype(float), curve.right.astype(float)
    key = np.array([time, curve.keyed_at(np.array([time]))[0]])
    handle_in = handle_out = key
    if curve.interpolation[after - 1] == BEZIER:
        start, end = curve.keys[after - 1], curve.keys[after]
        span = end[0] - start[0]
        out, back = _shortened(right[after - 1] - start, span), _shortened(left[after] - end, span)
        x1, x2 = out[0] / span, 1 + back[0] / span
        cubic = np.array([[3 * x1], [3 * x2 - 6 * x1], [1 + 3 * x1 - 3 * x2]])
        u = solve_rising(cubic[0], cubic[1], cubic[2], np.array([(time - start[0]) / span]))[0]
        middle = (1 - u) * (start + out) + u * (end + back)
        right[after - 1], left[after] = start + u * out, end + (1 - u) * back
        handle_in = (1 - u) * right[after - 1] + u * middle
        handle_out = (1 - u) * middle + u * left[after]
    return replace(
        curve,
        keys=np.insert(curve.keys.astype(float), after, key, axis=0),
        left=np.insert(left, after, handle_in, axis=0),
        right=np.insert(right, after, handle_out, axis=0),
        interpolation=np.insert(curve.interpolation, after, curve.interpolation[after - 1]),
    )


def _shortened(handle: Floats, span: float) -> Floats:
    """Blender shortens a handle that reaches past the other key."""
    return handle * span / max(abs(handle[0]), span)
