"""Takes a fit that is near the bound to one that keeps it, as stored and on every sample."""

import numpy as np
from scipy import ndimage

from ..arrays import runs
from ..jobs import Job
from ..measure.linear import LinearModel
from ..measure.meter import Measurement
from ..motion.curve import BEZIER, ON_KEY
from ..motion.curve_chain import CurveChain
from .effort import Effort
from .fit import Fit
from .search import Multipliers
from .settling import settle

SETTLE_PASSES = 7  # Each may add half frames, vertices or locks for the next one to settle.
CORRECTIONS = 12  # More passes, where Blender corrects a linear model. Each poses what has changed.
MOST_NEW_POINTS = 200
ROUNDS_AFTER_LOCKING = 10
AUTOMATIC_ROUNDS, RELEASES = 36, 2  # Of settling before handles are let go, and how often.


def repair(
    fit: Fit, multipliers: Multipliers, effort: Effort
) -> Job[tuple[CurveChain, Measurement]]:
    """Returns the final keys and their reading, which holds unless the source's own keys fail."""
    for _ in range(SETTLE_PASSES + (CORRECTIONS if _correctable(fit) else 0)):
        if fit.plan.automatic:
            yield from _settle_automatic(fit, multipliers, effort)
        settled = yield from settle(fit, multipliers, effort)
        curves = fit.curves()
        if lock_unfit_curves(fit, curves):
            yield from fit.refresh()
            continue
        measurement = yield from fit.read(curves)
        if settled and measurement.holds:
            measurement = yield from _corrected(fit, curves, measurement)
            if measurement.holds:
                return curves, measurement
            yield from watch(fit, multipliers, measurement, effort)
            continue
        if not settled or not (yield from watch(fit, multipliers, measurement, effort)):
            break
    return (yield from _fall_back(fit, multipliers, effort))


def _settle_automatic(fit: Fit, multipliers: Multipliers, effort: Effort) -> Job[None]:
    """Where automatic handles cannot keep the bound, the keys get aligned ones."""
    for _ in range(RELEASES):
        if (yield from settle(fit, multipliers, effort, AUTOMATIC_ROUNDS)):
            return
        failing = ndimage.maximum_filter1d((yield from fit.state()).failing, 3)
        fit.aligned_samples[fit.watched_samples] |= failing
        yield from fit.refresh()


def _correctable(fit: Fit) -> LinearModel | None:
    model = fit.body.character.evaluate
    return model if isinstance(model, LinearModel) and model.correction else None


def _corrected(fit: Fit, curves: CurveChain, measurement: Measurement) -> Job[Measurement]:
    """Where a linear model stands in for Blender: the reading once Blender has corrected it."""
    model, meter = _correctable(fit), fit.meter
    for times in (meter.times[~meter.between], meter.times[meter.between]):
        if model and measurement.holds and len(times):
            yield from model.correct(fit.play(curves, times), times)
            measurement = yield from fit.read(curves)
    return measurement


def watch(
    fit: Fit, multipliers: Multipliers, measurement: Measurement, effort: Effort
) -> Job[bool]:
    """Bring half frames and vertices that are near their limit into the fit, if there are any."""
    # A half frame has twice the room, so smooth curves give it half the error of its neighbours.
    beside = np.maximum(
        np.roll(measurement.relative_errors, 1, axis=1),
        np.roll(measurement.relative_errors, -1, axis=1),
    )
    excess = (measurement.relative_errors - beside / 2).max(axis=0)
    failing = ndimage.maximum_filter1d(
        (measurement.relative_errors.max(axis=0) > 1) & measurement.between, 9
    )
    samples = ~fit.watched_samples & ((excess > effort.watch) | failing)
    point_errors = np.where(fit.watched_points, 0, measurement.point_errors)
    points = np.argsort(-point_errors, kind="stable")[:MOST_NEW_POINTS]
    points = points[point_errors[points] > 0.9]
    if not samples.any() and not len(points):
        return False
    old_samples, old_points = fit.watched_samples.copy(), fit.watched_points.copy()
    fit.watched_samples |= samples
    fit.watched_points[points] = True
    yield from fit.refresh()
    columns, rows = old_samples[fit.watched_samples], old_points[fit.watched_points]
    weights = np.full(fit.limits.shape, effort.least_weight, fit.limits.dtype)
    weights[rows] = multipliers.points[:, np.cumsum(columns) - 1]
    multipliers.points = weights
    multipliers.curves = multipliers.curves[:, np.cumsum(columns) - 1]
    return True


def lock_unfit_curves(fit: Fit, curves: CurveChain) -> bool:
    """Go back to the source where a fit has no fewer keys, or could turn a scale inside out."""
    locks, source = fit.locks, fit.locks.source
    before = fit.keyed_samples(source, locks.needed).sum(axis=1)
    after = fit.keyed_samples(curves).sum(axis=1)
    changed = locks.lock((after >= before)[fit.plan.groups][source.numbers])

    scales = (fit.plan.bound.clip.props == "scale") & locks.open_channels
    curved = scales[curves.numbers] & curves.leads_on & (curves.interpolation == BEZIER)
    keys = np.flatnonzero(curved)
    hulls = np.array([curves.values[keys], curves.right[keys, 1], curves.left[keys + 1, 1]])
    for side in (1, -1) if len(keys) else ():
        one_sided = np.logical_and.reduceat(side * source.values >= 0, source.firsts)
        for key in keys[(side * hulls < 0).any(axis=0) & one_sided[curves.numbers[keys]]]:
            start, end = curves.times[key : key + 2]
            reach = locks.reaching_into([(start, end)])
            changed |= locks.lock(reach & (source.numbers == curves.numbers[key]))
    return changed


def _fall_back(
    fit: Fit, multipliers: Multipliers, effort: Effort
) -> Job[tuple[CurveChain, Measurement]]:
    """Use the source's own keys wherever the bound is still broken, until it holds.

    All channels go back together: one left as it was would still make up for errors that are gone.
    """
    times, locks = fit.meter.times, fit.locks
    while True:
        curves = fit.curves()
        if not lock_unfit_curves(fit, curves):
            measurement = yield from fit.read(curves)
            failing = measurement.relative_errors.max(axis=0) > 1
            failing[fit.watched_samples] |= ((yield from fit.state()).deviations > 1).any(axis=0)
            stretches = [
                (times[a] - 2 * ON_KEY, times[b - 1] + 2 * ON_KEY) for a, b in runs(failing)
            ]
            # A pose can depend on other frames, as through a delay. Then only the source will do.
            if not failing.any() or not (
                locks.lock(locks.reaching_into(stretches)) or locks.lock(~locks.locked)
            ):
                return curves, measurement
        yield from fit.refresh(exactly=True)
        # The keys that now join the source disturb the curves around them.
        yield from settle(fit, multipliers, effort, ROUNDS_AFTER_LOCKING)
