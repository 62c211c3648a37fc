"""The `keys` method: the fewest Bézier keys that keep to a tolerance, or the best few."""

import itertools
from dataclasses import replace

import numpy as np

from ..errors import KinepackError
from ..jobs import Job, part
from ..measure.bound import Bound
from ..measure.effects import measure_effects
from ..measure.meter import Measurement
from ..measure.scope import changeable_channels, keys_asked_for
from ..measure.unflip import unflipped_curves
from ..motion.auto_handles import could_be_automatic
from ..motion.clip import Clip
from ..motion.curve import AUTO, AUTO_CLAMPED, LINEAR, ON_KEY
from ..report import Result, make_report
from ..settings import Settings
from ..workers.pool import run_all
from . import search
from .bezier_adapter import BezierAdapter, lock_unfit_curves
from .budget import spend
from .effort import EFFORTS, Effort
from .fit import Fit
from .joining import FittedWindow, join_windows
from .plan import Plan, make_plans
from .repair import repair, watch
from .settling import settle

SKETCH_ROUNDS = 2  # Of settling. They take the worst of a preview's errors.


def reduce_keys(bound: Bound, settings: Settings) -> Job[Result]:
    bounded = settings.keep is None
    reduced, measurement = yield from _reduce(bound, settings, tidy=True)
    if bounded and not measurement.holds:
        # Even the source's keys fell short, so tidying them cost more than it was thought to.
        reduced, measurement = yield from _reduce(bound, settings, tidy=False)
    if bounded and not measurement.holds:
        raise KinepackError(_cannot_hold(bound, measurement))
    result = as_result(bound, reduced, measurement, bounded)
    notes = result.report.notes
    if settings.keep and reduced.key_count > 1.02 * keys_asked_for(bound.clip, settings) + 1:
        notes += ("More keys stay than were asked for: ends, steps and holds need them",)
    if settings.handles == "auto" and (count := _count_not_automatic(reduced, settings)):
        notes += (
            f"{count:,} keys do not have Auto Clamped handles: they stayed as in the source, or "
            "lie on a loop's seam, a join, or a spot where the tolerance needed another slope",
        )
    if settings.curve_kind == "linear" and (count := _count_curved(reduced, settings)):
        notes += (
            f"{count:,} keys are not straight: they have an easing equation, or say where "
            "their curve extrapolates to",
        )
    return replace(result, report=replace(result.report, notes=notes))


def _count_curved(reduced: Clip, settings: Settings) -> int:
    curves, count = reduced.as_curves(), 0
    start, end = settings.frame_range or (-np.inf, np.inf)
    for channel in np.flatnonzero(changeable_channels(reduced, settings)):
        curve = curves[channel]
        inside = (curve.times[:-1] >= start) & (curve.times[1:] <= end)
        count += int((inside & (curve.interpolation[:-1] > LINEAR)).sum())
    return count


def _count_not_automatic(reduced: Clip, settings: Settings) -> int:
    curves, count = reduced.as_curves(), 0
    start, end = settings.frame_range or (-np.inf, np.inf)
    for channel in np.flatnonzero(changeable_channels(reduced, settings)):
        curve = curves[channel]
        if len(curve) > 1 and curve.handle_types is not None:
            automatic = could_be_automatic(curve, curve.handle_types[:, 0] != AUTO)
            automatic &= (curve.handle_types == AUTO_CLAMPED).all(axis=1)
            count += int((~automatic & (curve.times >= start) & (curve.times <= end)).sum())
    return count


def as_result(bound: Bound, reduced: Clip, measurement: Measurement, bounded: bool) -> Result:
    report = make_report("keys", bound, measurement, bounded)
    before, after = bound.clip.key_count, reduced.key_count
    return Result(reduced, replace(report, keys_before=before, keys_after=after))


def _cannot_hold(bound: Bound, measurement: Measurement) -> str:
    errors = measurement.relative_errors
    node, sample = np.unravel_index(errors.argmax(), errors.shape)
    return (
        f"{bound.clip.name}: not even the source's own keys keep to the tolerance, on "
        f'"{bound.clip.skeleton.names[node]}" at frame {measurement.times[sample]:g}. '
        "Give a larger tolerance"
    )


def _reduce(bound: Bound, settings: Settings, tidy: bool) -> Job[tuple[Clip, Measurement]]:
    """With `tidy`, flips are taken out of the source and idle curves are cut to one key."""
    changeable, effort = changeable_channels(bound.clip, settings), EFFORTS[settings.effort]
    tidy = tidy and settings.frame_range is None
    curves = yield from unflipped_curves(bound, changeable & tidy)
    yield None
    effects = yield from measure_effects(bound, curves, changeable)
    yield None
    plans = yield from make_plans(bound, settings, curves, effects, tidy)
    sizes = [len(plan.bound.clip.times) for plan in plans]
    budgets: list[int | None] = [None] * len(plans)
    if settings.keep is not None:
        budgets = list(
            (yield from _share_budget(plans, sizes, keys_asked_for(bound.clip, settings), settings))
        )
    tasks = [(plan, effort, budget) for plan, budget in zip(plans, budgets, strict=True)]
    windows = yield from run_all(fit_window, tasks, sizes, settings.processes)
    return (yield from join_windows(bound.clip, plans, windows))


def fit_window(plan: Plan, effort: Effort, budget: int | None) -> Job[FittedWindow]:
    """Within the bound, or else with `budget` keys."""
    fit = Fit(plan)
    if not len(fit.channels):
        return (yield from _as_it_is(fit))
    multipliers = yield from search.begin(fit, effort)
    if budget is not None:
        yield from spend(fit, multipliers, budget + len(fit.knots) - _count(fit), effort)
        while lock_unfit_curves(fit, fit.curves()):
            yield from fit.refresh()
        return (yield from _as_it_is(fit))

    effort = _adapted(effort, fit)
    adapter = BezierAdapter(fit)
    # Once the keys have roughly found their places, see what the watched samples leave out.
    pauses = sorted({0, effort.rounds, *(round(effort.rounds * share) for share in effort.looks)})
    for start, end in itertools.pairwise(pauses):
        yield from part(search.search(fit, multipliers, effort, range(start, end)), 0, 0.8)
        if end < effort.rounds or 1 in effort.looks:
            curves = fit.curves()
            if lock_unfit_curves(fit, curves):
                yield from fit.refresh()
            yield from watch(adapter, multipliers, (yield from fit.read(curves)), effort)
    measurement = yield from repair(adapter, multipliers, effort)
    curves = fit.curves()
    return FittedWindow(curves, fit.play(curves, plan.bound.clip.times), measurement)


def sketch_window(plan: Plan, effort: Effort) -> Job[FittedWindow]:
    """The search, and only the start of the repair that makes the bound hold."""
    fit = Fit(plan)
    if len(fit.channels):
        multipliers = yield from search.begin(fit, effort)
        effort = _adapted(effort, fit)
        yield from search.search(fit, multipliers, effort, range(effort.rounds))
        yield from settle(fit, multipliers, effort, SKETCH_ROUNDS)
        if lock_unfit_curves(fit, fit.curves()):
            yield from fit.refresh()
    return (yield from _as_it_is(fit))


def _adapted(effort: Effort, fit: Fit) -> Effort:
    groups = len(np.unique(fit.plan.groups[fit.channels]))
    return effort.adapted(fit.tracks.target.size / len(fit.knots), len(fit.channels) / groups)


def _as_it_is(fit: Fit) -> Job[FittedWindow]:
    curves = fit.curves()
    measurement = yield from fit.read(curves)
    return FittedWindow(curves, fit.play(curves, fit.plan.bound.clip.times), measurement)


def _count(fit: Fit) -> int:
    """The keys within the window."""
    times, (start, end) = fit.curves().times, fit.meter.times[[0, -1]]
    return int(np.count_nonzero((times >= start - ON_KEY) & (times <= end + ON_KEY)))


def count_needed(plan: Plan, effort: Effort) -> Job[int]:
    """The keys that a window needs at the first prices."""
    fit = Fit(plan)
    if len(fit.channels):
        yield from search.begin(fit, effort)
    return _count(fit)


def _share_budget(
    plans: list[Plan], sizes: list[int], total: int, settings: Settings
) -> Job[list[int]]:
    """Give each window keys in proportion to what it needs at one common price."""
    if len(plans) == 1:
        return [total]
    tasks = [(plan, EFFORTS[settings.effort]) for plan in plans]
    needs = yield from part(run_all(count_needed, tasks, sizes, settings.processes), 0, 0)
    # Two windows both count the keys on their join.
    shared = sum(int(plan.locks.open_channels.sum()) for plan in plans[1:])
    return [(total + shared) * need // max(sum(needs), 1) for need in needs]
