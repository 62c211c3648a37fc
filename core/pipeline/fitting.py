"""Runs the method on each attempt's surrogate, and checks the result on the true character."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..jobs import Job, part
from ..measure.allowance import product
from ..measure.body import VERTEX
from ..measure.bound import Bound, make_bound
from ..measure.character import Character
from ..measure.meter import ErrorMeter, Measurement, measure_clip
from ..methods import compress_all
from ..motion.clip import Clip, merge_times
from ..motion.stored import Stored
from ..report import Result, make_report
from ..settings import Settings
from .attempt import Attempt, Finding

CHECKING_SHARE = 0.06  # Of the time, about, where the player has to pose the character.
Task = tuple[Clip, Settings, Character, Stored | None]


def task_of(attempt: Attempt) -> Task:
    """What the method is given. It is plain data, unless the player corrects a linear model."""
    request, surrogate = attempt.request, attempt.surrogate
    allowance = attempt.allowance
    if allowance is None and request.is_bounded and surrogate.linear_model:
        allowance = surrogate.first_allowance()
    allowance = product(allowance, attempt.room or attempt.limits, surrogate.character.allowance)
    character = replace(surrogate.character, allowance=allowance)
    clip, stored = surrogate.clip, request.stored
    if stored and attempt.room:
        clip = stored.around(clip)
        stored = replace(stored, curves=clip.as_curves())
    return clip, request.fit_settings, character, stored


def fit_all(attempts: Sequence[Attempt]) -> Job[list[Attempt]]:
    """Make one more fit of each attempt, and check it as far as its own character can."""
    posed = sum(each.surrogate.checker.character.evaluate is not None for each in attempts)
    end = 1 - CHECKING_SHARE * posed / max(len(attempts), 1)
    by_method = [each for each in attempts if each.request.fit is None]
    results = yield from part(compress_all(list(map(task_of, by_method))), 0, end)
    fitted = dict(zip(by_method, results, strict=True))
    checked = []
    for number, attempt in enumerate(attempts):
        first, last = (n / len(attempts) for n in (number, number + 1))
        if attempt.request.fit is not None:
            clip, settings, character, stored = task_of(attempt)
            bound = (yield from make_bound(clip, settings, character)).starting_from(stored)
            fitted[attempt] = yield from part(attempt.request.fit(bound, settings), first, last)
        is_measured = not (attempt.surrogate.checker.character.evaluate or attempt.room)
        job = with_result(replace(attempt, fits=attempt.fits + 1), fitted[attempt], is_measured)
        checked.append((yield from part(job, end + (1 - end) * first, end + (1 - end) * last)))
    return checked


def with_result(attempt: Attempt, result: Result, is_measured: bool) -> Job[Attempt]:
    """Take a result, and measure it unless its report is of the true character and original."""
    request = attempt.request
    changed = True
    if request.placement or request.stored:
        changed = yield from _plays_differently(request.clip, result.clip)
    attempt = replace(attempt, fitted=result, changed=changed, findings=())
    if is_measured or not changed:
        return attempt
    return (yield from _measured(attempt))


def _measured(attempt: Attempt) -> Job[Attempt]:
    """Put the errors on the attempt's own character in its report and its findings."""
    bound = yield from attempt.bound()
    report, bounded = attempt.result.report, attempt.request.is_bounded
    if bounded and attempt.surrogate.linear_model:
        measurement = yield from _measure_after_linear_model(bound, attempt.result.clip)
    else:
        measurement = yield from measure_clip(bound, attempt.result.clip)
    true = make_report(report.method, bound, measurement, bounded)
    report = replace(
        report,
        tolerance_mm=true.tolerance_mm,
        max_error_mm=true.max_error_mm,
        mean_error_mm=true.mean_error_mm,
        worst_bone=true.worst_bone,
        worst_frame=true.worst_frame,
        errors_mm=true.errors_mm,
        relative_errors=true.relative_errors,
    )
    attempt = attempt.with_report(report)
    if not bounded:
        return attempt
    finding = Finding.of(bound, measurement)
    if attempt.own_shares is not None:
        errors = finding.relative_errors / attempt.own_shares[:, None]
        finding = replace(finding, relative_errors=errors)
    return replace(attempt, findings=(finding,))


def _measure_after_linear_model(bound: Bound, result: Clip) -> Job[Measurement]:
    """A linear model has only some of the vertices, so half frames are held on the joints."""
    times = bound.clip.times
    on_frames = yield from ErrorMeter.at(bound, times).read(result.at(times))
    if not on_frames.holds:
        return on_frames
    joints = replace(bound, body=bound.body.only(bound.body.kinds != VERTEX))
    with_half_frames = yield from measure_clip(joints, result)
    return on_frames if with_half_frames.holds else with_half_frames


def _plays_differently(source: Clip, result: Clip) -> Job[bool]:
    half_frames = np.arange(source.times[0] - 1, source.times[-1] + 1.5, 0.5)
    times = merge_times(source.times, half_frames)
    for before, after in zip(source.as_curves(), result.as_curves(), strict=True):
        if not (after.same_keys(before) or np.array_equal(after.at(times), before.at(times))):
            return True
        yield None
    return False
