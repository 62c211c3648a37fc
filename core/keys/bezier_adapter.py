"""What the repair needs to know about Blender's Bézier curves."""

import numpy as np
from scipy import ndimage

from ..arrays import Mask, runs
from ..jobs import Job
from ..measure.linear import LinearModel
from ..measure.meter import Measurement
from ..motion.auto_handles import EARLY_FRAMES
from ..motion.curve import BEZIER, ON_KEY
from ..motion.curve_chain import CurveChain
from .effort import Effort
from .fit import Fit
from .search import Multipliers
from .settling import settle

SETTLE_PASSES = 7  # Each may add half frames or vertices for the next one to settle.
CORRECTIONS = 12  # More passes, where Blender corrects a linear model. Each poses what has changed.
AUTOMATIC_ROUNDS = 36  # Of settling, before automatic handles are given up where they fail.
LEVEL_ROUNDS = 18  # The same for the level handles of extremes.
RELEASES = 2  # How often that is done in one pass.


class BezierAdapter:
    """The `CurveAdapter` of a `Fit`."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        model = fit.plan.bound.body.character.evaluate
        self._model = model if isinstance(model, LinearModel) and model.correction else None
        self._model_changed = False
        # The share of a fit's time that goes before the repair.
        self.search_share = 0.2 if self._model else 0.7
        self.max_passes = SETTLE_PASSES + (CORRECTIONS if self._model else 0)

    def settle(self, multipliers: Multipliers, effort: Effort, rounds: int | None) -> Job[bool]:
        """Settle the fit until no curve is left that would be better off as its source."""
        fit = self.fit
        last_resort = rounds is not None
        while True:
            if (fit.tracks.automatic or fit.plan.limbs is not None) and not last_resort:
                yield from self._release_handles(multipliers, effort)
            settled = yield from settle(fit, multipliers, effort, rounds)
            if not lock_unfit_curves(fit, fit.curves()):
                return settled
            yield from fit.refresh(exactly=last_resort)

    def _release_handles(self, multipliers: Multipliers, effort: Effort) -> Job[None]:
        """Give the keys aligned handles where automatic or level ones cannot keep the bound."""
        fit = self.fit
        for _ in range(RELEASES):
            rounds = AUTOMATIC_ROUNDS if fit.plan.automatic else LEVEL_ROUNDS
            if (yield from settle(fit, multipliers, effort, rounds)):
                return
            state = yield from fit.state()
            yield from fit.release_handles(ndimage.maximum_filter1d(state.failing, 3))

    def measure(self) -> Job[Measurement]:
        """Measure the curves. Blender corrects a linear model before that may say they hold."""
        fit = self.fit
        curves = fit.curves()
        measurement = yield from fit.read(curves)
        for times in (fit.meter.times[~fit.meter.between], fit.meter.times[fit.meter.between]):
            if self._model and measurement.holds and len(times):
                yield from self._model.correct(fit.play(curves, times), times)
                self._model_changed = True
                measurement = yield from fit.read(curves)
        return measurement

    def samples_to_watch(self, measurement: Measurement, effort: Effort) -> Mask:
        """Return the half frames that bulge, and those around one that fails."""
        errors = measurement.relative_errors
        # A half frame has twice the room, so smooth curves give it half its neighbours' error.
        beside = np.maximum(np.roll(errors, 1, axis=1), np.roll(errors, -1, axis=1))
        bulging = (errors - beside / 2).max(axis=0) > effort.watch
        failing = (errors.max(axis=0) > 1) & measurement.between
        return bulging | ndimage.maximum_filter1d(failing, 9)

    def recalibrate(self, measurement: Measurement) -> Job[bool]:
        """Have the fit play its keys as stored, if their rounding breaks the bound.

        That happens at late frames. The fit shares a linear model with the meter, so it has seen
        any correction of that already.
        """
        fit = self.fit
        changed = self._model_changed
        self._model_changed = False
        failing = measurement.relative_errors[:, fit.watched_samples] > 1
        if (
            failing.any()
            and not fit.plays_as_stored
            and np.abs(fit.meter.times).max() > EARLY_FRAMES
        ):
            fit.plays_as_stored = not (yield from fit.state()).failing.any()
            changed |= fit.plays_as_stored
        return changed

    def restore_source(self, measurement: Measurement) -> Job[bool]:
        """Lock the source's own keys around each failure.

        All the channels that move a failing node go back together, since one that stayed would
        make up for errors that are gone. If they are back already, so do all others.
        """
        fit = self.fit
        state = yield from fit.state()
        failing = measurement.relative_errors.max(axis=0) > 1
        failing[fit.watched_samples] |= (state.deviations > 1).any(axis=0)
        if not failing.any():
            return False
        times = fit.meter.times
        stretches = [(times[a] - 2 * ON_KEY, times[b - 1] + 2 * ON_KEY) for a, b in runs(failing)]
        locks = fit.locks
        over = measurement.relative_errors.max(axis=1) > 1
        causes = (fit.plan.sensitivities[:, over] > 0).any(axis=1)
        causes[fit.channels] |= (state.deviations > 1).any(axis=1)
        there = locks.reaching_into(stretches)
        # A pose can depend on other frames, as through a delay. Then only the source will do.
        if not any(map(locks.lock, (there & causes[locks.source.numbers], there, ~locks.locked))):
            return False
        yield from fit.refresh(exactly=True)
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
