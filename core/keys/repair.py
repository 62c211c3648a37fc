"""Takes a fit that is near the bound to one that keeps it, as stored and on every sample."""

import numpy as np
from scipy import ndimage

from ..arrays import runs
from ..jobs import Job
from ..measure.meter import Measurement
from ..motion.curve import BEZIER, ON_KEY, Curve
from .effort import Effort
from .fit import Fit
from .search import Multipliers
from .solver import Solver
from .sync import shared_times

SETTLE_PASSES = 7  # Each may add half frames, vertices or locks for the next one to settle.
SETTLE_ROUNDS = 40
SETTLE_STEPS = 3
SETTLE_STEPS2 = 3
SETTLE_TRIES = 2
OFF_FRAME_URGENCY = 4
FRESH = 4
MOST_NEW_POINTS = 200
# Weights, as in Effort, which grow with the urgency of a sample that keeps failing.
PUSH = 0.75  # On a point that is over its aim.
CROWD_PUSH = 0.004  # On its neighbours, which would otherwise be pushed out in its place.
BARRIER = 0.33  # Holds still the points that are just inside their aim,
BARRIER_FROM = 0.76  # from this share of it.
MOST_URGENCY = 30


def read(fit: Fit, curves: list[Curve]) -> Job[Measurement]:
    return (yield from fit.meter.read(fit.plan.play(curves, fit.meter.times)))


def repair(fit: Fit, multipliers: Multipliers, effort: Effort) -> Job[Measurement]:
    """Returns the reading of the final keys."""
    for _ in range(SETTLE_PASSES):
        settled = yield from settle(fit, multipliers, effort)
        curves = fit.curves()
        if lock_unfit_curves(fit, curves):
            yield from fit.refresh()
            continue
        measurement = yield from read(fit, curves)
        if settled and measurement.holds:
            return measurement
        if not settled or not (yield from watch(fit, multipliers, measurement, effort)):
            break
    return (yield from _fall_back(fit))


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


def settle(fit: Solver, multipliers: Multipliers, effort: Effort) -> Job[bool]:
    """Push the last points inside their limits, by the method of multipliers. Only adds keys."""
    aim = effort.settle_aim
    urgency = np.ones(len(fit.tracks.times), fit.limits.dtype)
    for round_ in range(SETTLE_ROUNDS):
        state = yield from fit.state()
        failing = state.failing
        if not failing.any():
            return True
        near = ndimage.maximum_filter1d(failing, 3)
        urgency[near] = np.minimum(urgency[near] * effort.settle_growth, MOST_URGENCY)
        push = PUSH * urgency * (1 - aim / np.maximum(state.relative_errors, aim))
        crowd = CROWD_PUSH * (urgency - 1) * near * np.minimum(state.relative_errors, 1) ** 4
        multipliers.points += push + crowd
        deviations = np.maximum(state.deviations / aim, 1)
        pull = PUSH * urgency * (1 - 1 / deviations)
        if state.overshoot_weights is not None:
            pull *= np.maximum(state.overshoot_weights, 1)
        multipliers.curves = multipliers.curves + pull
        forces = multipliers.points + push
        closeness = np.clip((state.relative_errors / aim - BARRIER_FROM) / (1 - BARRIER_FROM), 0, 1)
        fit.weigh(
            state,
            forces + BARRIER * urgency * closeness**2,
            forces,
            multipliers.curves,
            round_ % FRESH == 0,
        )
        yield None

        editor, misses = fit.editor(SETTLE_STEPS, multipliers.prices)
        new, gains = editor.insertions(misses, SETTLE_TRIES, urgency >= OFF_FRAME_URGENCY)
        samples = new % len(failing)
        # Many channels could mend the same frame; only the best gets cheaper as it keeps failing.
        best, order = np.zeros(len(failing)), np.argsort(gains)
        best[samples[order]] = gains[order]
        leads = gains >= ndimage.maximum_filter1d(best, 7)[samples]
        need = ndimage.maximum_filter1d(failing * urgency, 9)[samples]
        editor.edit((new, gains * np.where(leads, need, need > 0) - effort.settle_price))
        yield None
        fit.adopt(editor, SETTLE_STEPS2)
    return not (yield from fit.state()).failing.any()


def lock_unfit_curves(fit: Fit, curves: list[Curve]) -> bool:
    """Go back to the source where a fit has no fewer keys, or could turn a scale inside out."""
    changed = False
    source_counts = np.array([lock.needed.sum() for lock in fit.locks])
    for members in fit.synced:
        locks = [fit.locks[channel] for channel in members]
        source_counts[members] = len(shared_times([k.source.times[k.needed] for k in locks]))
    for channel in fit.channels:
        lock, curve = fit.locks[channel], curves[channel]
        if len(curve) >= source_counts[channel]:
            changed |= lock.lock(-np.inf, np.inf)
        elif fit.plan.bound.clip.props[channel] == "scale":
            for side in (1, -1):
                if (side * lock.source.values >= 0).all():
                    hull = [curve.values[:-1], curve.right[:-1, 1], curve.left[1:, 1]]
                    crosses = (side * np.array(hull) < 0).any(axis=0)
                    for key in np.flatnonzero(crosses & (curve.interpolation[:-1] == BEZIER)):
                        changed |= lock.lock(*curve.times[key : key + 2])
    return changed


def _fall_back(fit: Fit) -> Job[Measurement]:
    """Use the source's own keys wherever the bound is still broken, until it holds.

    All channels go back together: one left as it was would still make up for errors that are gone.
    """
    times = fit.meter.times
    while True:
        curves = fit.curves()
        if not lock_unfit_curves(fit, curves):
            measurement = yield from read(fit, curves)
            failing = measurement.relative_errors.max(axis=0) > 1
            failing[fit.watched_samples] |= ((yield from fit.state()).deviations > 1).any(axis=0)
            locked = [
                fit.locks[channel].lock(times[start] - 2 * ON_KEY, times[end - 1] + 2 * ON_KEY)
                for start, end in runs(failing)
                for channel in fit.channels
            ]
            if not any(locked):
                return measurement
        yield from fit.refresh()
