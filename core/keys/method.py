"""The `keys` method: the fewest Bézier keys that keep to a tolerance, or the best few."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np

from ..arrays import Floats
from ..jobs import Job, part
from ..measure.bound import Bound
from ..measure.meter import ErrorMeter, Measurement, join_measurements, split_times
from ..measure.scope import keys_asked_for
from ..motion.curve import Curve
from ..report import Result, make_report
from ..settings import Settings
from . import search
from .budget import spend
from .effort import EFFORTS, Effort
from .fit import NO_KEYS, Fit
from .plan import Plan, make_plan
from .repair import lock_unfit_curves, read, repair, watch

SHORTEST_WINDOW = 400  # Samples, however many channels there are.


def reduce_keys(bound: Bound, settings: Settings) -> Job[Result]:
    clip = bound.clip
    curves, measurement = yield from _reduce(bound, settings, tidy=True)
    bounded = settings.keep is None
    if bounded and measurement.relative_errors[:, ~measurement.between].max() > 1:
        # Even the source's keys fell short, so tidying them cost more than it was thought to.
        curves, measurement = yield from _reduce(bound, settings, tidy=False)
    for channel, source in enumerate(clip.curves or ()):
        if source.player:
            curves[channel] = replace(
                curves[channel], player=partial(_modified, curves[channel], source)
            )
    reduced = clip.with_curves(tuple(curves))
    report = make_report("keys", bound, measurement, bounded)
    notes = report.notes
    if settings.keep and reduced.key_count > 1.02 * keys_asked_for(clip, settings) + 1:
        notes += ("More keys stay than were asked for: ends, steps and holds need them",)
    report = replace(report, keys_before=clip.key_count, keys_after=reduced.key_count, notes=notes)
    return Result(reduced, report)


def _modified(curve: Curve, source: Curve, times: Floats) -> Floats:
    """The keys, and what the source's modifiers and easing add to its own."""
    return curve.keyed_at(times) + source.at(times) - source.keyed_at(times)


def _reduce(bound: Bound, settings: Settings, tidy: bool) -> Job[tuple[list[Curve], Measurement]]:
    clip, effort = bound.clip, EFFORTS[settings.effort]
    moving = max(int((np.ptp(clip.values, axis=1) > 0).sum()), 1)
    windows = split_times(bound, max(effort.window // moving, SHORTEST_WINDOW))
    plan = yield from make_plan(bound, settings, [start for start, _ in windows[1:]], tidy)
    budgets: list[int | None] = [None] * len(windows)
    if settings.keep is not None:
        total = keys_asked_for(clip, settings)
        budgets = list((yield from _share_budget(plan, windows, total, effort)))

    fitted: list[list[tuple[Floats, Floats]]] = [[NO_KEYS] for _ in plan.locks]
    measurements = []
    for number, (window, budget) in enumerate(zip(windows, budgets, strict=True)):
        fit = Fit(plan, ErrorMeter.on_frames(bound, *window))
        job = _fit_window(fit, effort, budget)
        measurements.append(
            (yield from part(job, number / len(windows), (number + 1) / len(windows)))
        )
        for channel, keys in fit.fitted_keys().items():
            fitted[channel].append(keys)

    curves = []
    for lock, parts in zip(plan.locks, fitted, strict=True):
        times, first = np.unique(np.concatenate([times for times, _ in parts]), return_index=True)
        curves.append(lock.reduced(times, np.vstack([keys for _, keys in parts])[first]))
    return plan.in_step(curves), join_measurements(measurements)


def _fit_window(fit: Fit, effort: Effort, budget: int | None) -> Job[Measurement]:
    if not len(fit.channels):
        return (yield from read(fit, fit.curves()))
    multipliers = yield from search.begin(fit, effort)
    if budget is not None:
        yield from spend(fit, multipliers, budget + len(fit.knots) - _count(fit), effort)
        while lock_unfit_curves(fit, fit.curves()):
            yield from fit.refresh()
        return (yield from read(fit, fit.curves()))

    # Once the keys have roughly found their places, see what the watched samples leave out.
    pauses = sorted({0, *(round(effort.rounds * share) for share in effort.looks)})
    for start, end in itertools.pairwise(pauses):
        yield from part(search.search(fit, multipliers, effort, range(start, end)), 0, 0.8)
        curves = fit.curves()
        if lock_unfit_curves(fit, curves):
            yield from fit.refresh()
        yield from watch(fit, multipliers, (yield from read(fit, curves)), effort)
    return (yield from repair(fit, multipliers, effort))


def _count(fit: Fit) -> int:
    return sum(map(len, fit.curves()))


def _share_budget(
    plan: Plan, windows: list[tuple[float, float]], total: int, effort: Effort
) -> Job[list[int]]:
    """Give each window keys in proportion to what it needs at one common price."""
    if len(windows) == 1:
        return [total]
    needs = []
    for window in windows:
        fit = Fit(plan, ErrorMeter.on_frames(plan.bound, *window))
        if len(fit.channels):
            yield from search.begin(fit, effort)
        needs.append(_count(fit))
    shared = len(plan.locks) * (len(windows) - 1)  # Keys that two windows both count.
    return [(total + shared) * need // sum(needs) for need in needs]
