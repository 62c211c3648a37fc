"""Turns a source's Bézier segments into straight ones, for a fit that must give only lines.

Wherever the fit falls back on the source, it then falls back on straight keys too.
"""

from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..motion.clip import merge_times, nearest
from ..motion.curve import AUTO_CLAMPED, BEZIER, LINEAR, ON_KEY, Curve


def straightened(curve: Curve, times: Floats, frame_range: tuple[float, float]) -> Curve:
    """Return the curve with a straight key on each of the `times` that lie in a curved segment.

    Only segments within the range change. Those at the ends of a curve that extrapolates stay,
    since they say where it goes on.
    """
    inside = (curve.times >= frame_range[0] - ON_KEY) & (curve.times <= frame_range[1] + ON_KEY)
    curved = (curve.interpolation == BEZIER) & inside & np.append(inside[1:], True)
    if curve.extrapolates:
        curved[:1] = False
        curved[-2:] = False
    if not curved.any():
        return curve
    times = merge_times(curve.times, times[(times > curve.times[0]) & (times < curve.times[-1])])
    before = np.searchsorted(curve.times, times, "right") - 1
    new = times != curve.times[before]
    wanted = ~new | (curved & ~np.append(curve.flat, True))[before]
    new, before, times = new[wanted], before[wanted], times[wanted]

    result = curve.select(before)
    result.keys[new] = np.stack([times[new], curve.keyed_at(times[new])], axis=1)
    result.left[new] = result.right[new] = result.keys[new]
    result.interpolation[curved[before]] = LINEAR
    if result.handle_types is not None:
        result.handle_types[new] = AUTO_CLAMPED
    return replace(result, origins=None)


def with_origins_in(curve: Curve, source: Curve) -> Curve:
    """Return the curve with each key that lies on one of the source's marked as that key."""
    origins = nearest(source.times, curve.times)
    on_key = np.abs(source.times[origins] - curve.times) <= ON_KEY
    return replace(curve, origins=np.where(on_key, origins, -1))
