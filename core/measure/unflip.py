"""Takes flips out of a clip, wherever that keeps to the bound on half frames."""

import operator

import numpy as np

from ..arrays import Mask
from ..jobs import Job
from ..motion.curve import Curve
from ..motion.curve_chain import curves_at
from ..motion.flips import without_flips
from .bound import Bound
from .meter import ErrorMeter

# Radians. Across a smaller step, every way of writing a rotation takes much the same path.
LARGE_STEP = 0.2


def unflipped_curves(bound: Bound, changeable: Mask) -> Job[list[Curve]]:
    """At a real jump, such as from a T-pose, the shorter way can be another way. There it stays."""
    clip = bound.clip
    changeable = changeable.copy()
    changeable[[c for c, curve in enumerate(clip.curves or ()) if curve.player]] = False
    steps_open = np.ones(len(clip.times) - 1, bool)
    curves = without_flips(clip, changeable, steps_open)
    yield None
    if clip.curves is not None and all(map(operator.is_, curves, clip.curves)):
        return curves

    rewritten, large = ~steps_open, ~steps_open
    for channel, (before, after) in enumerate(zip(clip.as_curves(), curves, strict=True)):
        if clip.props[channel] == "rotation":  # The large step may be another bone's.
            same = np.array_equal(before.values, after.values)
            steps = np.abs(np.diff(clip.values[channel] if same else after.at(clip.times)))
            rewritten |= np.abs(np.abs(np.diff(clip.values[channel])) - steps) > LARGE_STEP
            large |= steps > LARGE_STEP
    for step in np.flatnonzero(rewritten & large):
        start, end = clip.times[step : step + 2]
        meter = ErrorMeter.on_frames(bound, np.floor(start) - 1, np.ceil(end) + 1)
        measurement = yield from meter.read(curves_at(curves, meter.times))
        steps_open[step] = (
            measurement.relative_errors[:, (meter.times > start) & (meter.times < end)].max(
                initial=0
            )
            < 0.5
        )
    return curves if steps_open.all() else without_flips(clip, changeable, steps_open)
