"""Takes a fit that is near the bound to one that keeps it, as stored and on every sample.

A fit works on an active set: the samples and points that it watches. The repair settles the fit on
those, measures the stored keys on all, and brings in what fails. As a last resort it goes back to
the source wherever the bound is still broken. Each kind of curve has an adapter.
"""

from typing import Protocol

import numpy as np

from ..arrays import Mask
from ..jobs import Job
from ..measure.meter import Measurement
from .effort import Effort
from .search import Multipliers
from .solver import Solver

MAX_NEW_POINTS = 200  # In one pass, so that a dense skin does not flood the fit.
NEAR_LIMIT = 0.9  # The relative error from which a point is watched.
PASS_SHARE = 0.65  # For the progress: about this share of the work is left after each pass.
LAST_RESORT_ROUNDS = 25  # Of settling, since the source's keys disturb the curves around them.


class CurveAdapter(Protocol):
    """What the repair needs to know about one kind of curve and the player that shows it."""

    @property
    def fit(self) -> Solver:
        """The fit that is repaired in place."""

    @property
    def max_passes(self) -> int:
        """How often the fit may be settled and measured before the last resort."""

    def settle(self, multipliers: Multipliers, effort: Effort, rounds: int | None) -> Job[bool]:
        """Settle the fit under the rules of this kind of curve, and return whether that worked.

        Only the last resort limits the `rounds`.
        """

    def measure(self) -> Job[Measurement]:
        """Measure the keys as they would be stored, on all samples and points."""

    def samples_to_watch(self, measurement: Measurement, effort: Effort) -> Mask:
        """Return the samples (all samples,) that the fit must see."""

    def recalibrate(self, measurement: Measurement) -> Job[bool]:
        """Allow for errors that the fit underrates. Return whether it now sees them differently."""

    def restore_source(self, measurement: Measurement) -> Job[bool]:
        """Go back to the source where the bound is broken. Return whether that changed anything."""


def repair(adapter: CurveAdapter, multipliers: Multipliers, effort: Effort) -> Job[Measurement]:
    """Return the measurement of the final keys, which holds unless the source's own keys fail."""
    left = 1.0
    for passes_left in reversed(range(adapter.max_passes)):
        settled = yield from adapter.settle(multipliers, effort, None)
        measurement = yield from adapter.measure()
        left *= PASS_SHARE
        yield 1 - left
        if settled and measurement.holds:
            return measurement
        if not (settled and passes_left):
            break
        if not (yield from watch(adapter, multipliers, measurement, effort)):
            break
    while (yield from adapter.restore_source(measurement)):
        yield from adapter.settle(multipliers, effort, LAST_RESORT_ROUNDS)
        measurement = yield from adapter.measure()
        left *= PASS_SHARE
        yield 1 - left
    return measurement


def watch(
    adapter: CurveAdapter, multipliers: Multipliers, measurement: Measurement, effort: Effort
) -> Job[bool]:
    """Show the fit what the measurement found near its limit. Return whether any of it was new."""
    fit = adapter.fit
    recalibrated = yield from adapter.recalibrate(measurement)
    old_samples = fit.watched_samples
    old_points = fit.watched_points
    samples = old_samples | adapter.samples_to_watch(measurement, effort)
    points = old_points | points_to_watch(fit, measurement)
    if not (recalibrated or (samples != old_samples).any() or (points != old_points).any()):
        return False
    fit.watched_samples = samples
    fit.watched_points = points
    yield from fit.refresh()

    # A new sample takes the weights of the one before it, and a new point the least weight.
    columns = np.cumsum(old_samples[samples]) - 1
    weights = np.full(fit.limits.shape, effort.least_weight, fit.limits.dtype)
    weights[old_points[points]] = multipliers.points[:, columns]
    multipliers.points = weights
    multipliers.curves = multipliers.curves[:, columns]
    return True


def points_to_watch(fit: Solver, measurement: Measurement) -> Mask:
    """Return the worst of the points (all points,) that are near their limit and not watched."""
    errors = np.where(fit.watched_points, 0, measurement.point_errors)
    chosen = np.zeros(len(errors), bool)
    chosen[np.argsort(-errors, kind="stable")[:MAX_NEW_POINTS]] = True
    return chosen & (errors > NEAR_LIMIT)
