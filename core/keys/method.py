"""The `keys` method: the fewest keys that keep to a tolerance, or the best few."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..errors import KinepackError
from ..jobs import Job, part
from ..measure.bound import Bound
from ..measure.meter import ErrorMeter, Measurement, measure_clip
from ..measure.scope import note_surplus
from ..motion.clip import Clip
from ..notes import Notes
from ..report import Result, make_report
from ..settings import Settings
from ..workers.pool import run_all
from . import search
from .batches import joined_plan, parted_curves
from .bezier_adapter import BezierAdapter, lock_unfit_curves
from .budget import keys_asked_for, share_budget, spend
from .columns import pose_frames, row_figures, stepped
from .effort import Effort, effort_for
from .fit import Fit
from .freedom import free_stretches
from .joining import FittedWindow, join_windows
from .plan import Plan, make_plans
from .repair import repair, watch
from .settling import settle
from .shortfalls import note_shortfalls
from .sources import tidy_source, with_allowed_keys

START_SHARE = 0.2  # For the progress: this much of a search's time goes before its first round.
# A batch has few joints that make up for each other. This share of the rounds saves a sixth of its
# time, for 1% more keys.
BATCH_ROUNDS = 0.65
SKETCH_ROUNDS = 2  # Of settling. They take the worst of a preview's errors.


@dataclass(frozen=True, eq=False)
class _Planned:
    """A clip that is ready to be fitted."""

    given: Bound
    bound: Bound  # Its clip has only such keys as the result may have.
    plans: list[Plan]


def reduce_keys(bound: Bound, settings: Settings) -> Job[Result]:
    """Fit the clip's windows, and put them together."""
    planned = yield from _plan(bound, settings)
    windows = yield from _fit_alone(planned, settings)
    return (yield from _result(planned, settings, windows))


def reduce_together(bounds: Sequence[Bound], settings: Settings) -> Job[list[Result]]:
    """Fit a batch of small clips, each of one window, as one problem."""
    batch = []
    for bound in bounds:
        batch.append((yield from _plan(bound, settings)))
    plans = [plan for planned in batch for plan in planned.plans]
    effort = effort_for(settings)
    effort = replace(effort, rounds=math.ceil(BATCH_ROUNDS * effort.rounds))
    joined = yield from part(fit_window(joined_plan(plans), effort, None), 0, 0.9)
    results = []
    for planned, plan, curves in zip(
        batch, plans, parted_curves(joined.curves, plans), strict=True
    ):
        meter = ErrorMeter.on_frames(plan.bound)
        values = plan.with_modifiers(curves.at(meter.times), meter.times)
        measurement = yield from meter.read(values)
        window = FittedWindow(curves, values[:, ~meter.between], measurement)
        results.append((yield from _result(planned, settings, [window])))
    return results


def _plan(given: Bound, settings: Settings) -> Job[_Planned]:
    free = free_stretches(given, settings)
    bound = with_allowed_keys(given, settings, free)
    curves, effects = yield from tidy_source(bound, settings, free)
    return _Planned(given, bound, (yield from make_plans(bound, settings, curves, effects)))


def _fit_alone(planned: _Planned, settings: Settings) -> Job[list[FittedWindow]]:
    plans = planned.plans
    budgets: list[int | None] = [None] * len(plans)
    if settings.aim != "tolerance":
        budgets = [*(yield from share_budget(planned.given.clip, plans, settings))]
    effort = effort_for(settings)
    tasks = [(plan, effort, budget) for plan, budget in zip(plans, budgets, strict=True)]
    sizes = [len(plan.bound.clip.times) for plan in plans]
    return (yield from run_all(fit_window, tasks, sizes, settings.processes))


def _result(planned: _Planned, settings: Settings, windows: list[FittedWindow]) -> Job[Result]:
    given, bound, plans = planned.given, planned.bound, planned.plans
    free = plans[0].free
    bounded = settings.aim == "tolerance"
    reduced, measurement = yield from join_windows(given.clip, bound, settings, plans, windows)
    if bounded and not measurement.holds:
        raise KinepackError(_cannot_hold(bound, measurement))

    notes = Notes()
    poses = None
    if settings.poses:
        poses = pose_frames(reduced.as_curves(), plans[0].posed, free)
        if not len(poses):  # Nothing moves, so one pose says it all.
            poses = bound.clip.times[:1]
        _note_poses(bound.clip, settings.poses, len(poses), plans[0], notes)
    if settings.interpolation == "stepped":
        posed = plans[0].posed | plans[0].still
        reduced = reduced.with_curves(
            tuple(stepped([*reduced.as_curves()], bound.clip, posed, free))
        )
        measurement = yield from part(measure_clip(bound, reduced), 1, 1)
    if settings.keep:
        note_surplus(reduced.key_count, keys_asked_for(given.clip, settings, free), notes)
    note_shortfalls(reduced, settings, free, notes)
    result = as_result(given, reduced, measurement, bounded)
    report = replace(
        result.report,
        notes=(*result.report.notes, *notes),
        pose_frames=None if poses is None else tuple(poses.tolist()),
    )
    return replace(result, report=report)


def _note_poses(clip: Clip, asked: int, found: int, plan: Plan, notes: Notes) -> None:
    if found > asked:
        notes.add(f"There are {found} poses, not {asked}: the ends and the kept frames need them")
    elif found < asked:
        notes.add(f"There are {found} poses, not {asked}: no other frame has any motion to key")
    for channel in np.flatnonzero(~plan.posed & ~plan.still).tolist():
        if len(plan.free[channel]) and not clip.as_curves()[channel].is_flat:
            notes.add(
                f"Not keyed on the poses, {clip.describe(channel)}: a switch, an easing equation "
                "or a scale near zero needs its own keys"
            )


def as_result(bound: Bound, reduced: Clip, measurement: Measurement, bounded: bool) -> Result:
    keyed_frames, busiest_row, busiest_row_frames = row_figures(reduced)
    report = replace(
        make_report("keys", bound, measurement, bounded),
        keys_before=bound.original.key_count,
        keys_after=reduced.key_count,
        keyed_frames=keyed_frames,
        busiest_row=busiest_row,
        busiest_row_frames=busiest_row_frames,
    )
    return Result(reduced, report)


def _cannot_hold(bound: Bound, measurement: Measurement) -> str:
    errors = measurement.relative_errors
    node, sample = np.unravel_index(errors.argmax(), errors.shape)
    return (
        f"{bound.clip.name}: not even the source's own keys keep to the tolerance, on "
        f'"{bound.clip.skeleton.names[node]}" at frame {measurement.times[sample]:g}. '
        "Give a larger tolerance"
    )


def fit_window(plan: Plan, effort: Effort, budget: int | None) -> Job[FittedWindow]:
    """Fit one window within the bound, or else with `budget` keys."""
    fit = Fit(plan)
    if not len(fit.channels):
        return (yield from _as_it_is(fit))
    if budget is not None:
        yield from spend(fit, budget, effort)
        return (yield from _as_it_is(fit))

    multipliers = yield from search.begin(fit, effort)
    effort = fit.adapted(effort)
    adapter = BezierAdapter(fit)
    # Once the keys have roughly found their places, see what the watched samples leave out.
    pauses = sorted({0, effort.rounds, *(round(effort.rounds * share) for share in effort.looks)})
    for start, end in itertools.pairwise(pauses):
        searching = search.search(fit, multipliers, effort, range(start, end))
        yield from part(searching, START_SHARE * adapter.search_share, adapter.search_share)
        if end < effort.rounds or 1 in effort.looks:
            curves = fit.curves()
            if lock_unfit_curves(fit, curves):
                yield from fit.refresh()
            yield from watch(adapter, multipliers, (yield from fit.read(curves)), effort)
    measurement = yield from part(repair(adapter, multipliers, effort), adapter.search_share, 1)
    curves = fit.curves()
    return FittedWindow(curves, fit.play(curves, plan.bound.clip.times), measurement)


def sketch_window(plan: Plan, effort: Effort, rough: bool = False) -> Job[FittedWindow]:
    """Run the search and only the start of the repair, or, if `rough`, one round of the search."""
    fit = Fit(plan)
    if len(fit.channels):
        multipliers = yield from search.begin(fit, effort)
        effort = fit.adapted(effort)
        yield from search.search(fit, multipliers, effort, range(1 if rough else effort.rounds))
        if not rough:
            yield from settle(fit, multipliers, effort, SKETCH_ROUNDS)
        if lock_unfit_curves(fit, fit.curves()):
            yield from fit.refresh()
    return (yield from _as_it_is(fit))


def _as_it_is(fit: Fit) -> Job[FittedWindow]:
    curves = fit.curves()
    measurement = yield from fit.read(curves)
    return FittedWindow(curves, fit.play(curves, fit.plan.bound.clip.times), measurement)
