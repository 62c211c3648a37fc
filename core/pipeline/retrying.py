"""Decides what becomes of an attempt that was over its limit: another try, or none."""

from dataclasses import replace

import numpy as np

from ..jobs import Job
from ..measure.allowance import WIDESPREAD
from ..methods import as_file
from ..motion.flips import flips_taken_out
from ..report import Result
from .attempt import Attempt
from .surrogate import Checker, choose_surrogate, linear_surrogate

MAX_FITS = 6
# Errors this many times their limit, on many frames, are the model's fault. Kinematics then give
# way to a linear model, if tightening has not helped.
FAR_OFF = 1.2
# An error this many times its limit, in a clip whose flips were taken out, is blamed on that.
FLIP_ERROR = 3
REWRITTEN_FROM = 0.1  # A change in a rotation curve that is more than an error of the fit.
KEPT_FLIPS_NOTE = "Euler wraps and quaternion sign flips were kept: a blend or a driver reads them"


def next_attempt(attempt: Attempt) -> Job[Attempt | None]:
    """The attempt to fit next, or None if no other would do better."""
    request, surrogate = attempt.request, attempt.surrogate
    blames_flips = attempt.worst > FLIP_ERROR or (request.is_bounded and attempt.fits > 2)
    if blames_flips and _rewrites_rotations(attempt):
        return (yield from _keeping_flips(attempt))
    if not request.is_bounded or attempt.fits >= MAX_FITS:
        return None

    is_kinematic = request.character.evaluate and not surrogate.linear_model
    if is_kinematic and attempt.fits == 2 and _is_widely_off(attempt):
        linear = yield from linear_surrogate(request, Checker(request, request.character))
        return replace(attempt, surrogate=linear, allowance=attempt.share, fits=0)

    times, errors = attempt.errors()
    if own := surrogate.character.allowance:  # It is under 1 on the nodes that followers read.
        errors[own.nodes < 1] = errors.max(axis=0)
    allowance = attempt.allowance or surrogate.first_allowance()
    return replace(attempt, allowance=allowance.tightened(times, errors, attempt.fits - 1))


def _is_widely_off(attempt: Attempt) -> bool:
    frames_off = (each.relative_errors.max(axis=0) > FAR_OFF for each in attempt.findings)
    return any(off.mean() > WIDESPREAD for off in frames_off)


def _rewrites_rotations(attempt: Attempt) -> bool:
    """Whether the result may write some rotation with other numbers than the original does."""
    clip = attempt.request.clip
    if clip.keeps_flips or attempt.request.fit is not None:
        return False
    changes = (attempt.result.clip.at(clip.times) - clip.values)[clip.props == "rotation"]
    return bool(np.abs(changes).max(initial=0) > REWRITTEN_FROM)


def _keeping_flips(attempt: Attempt) -> Job[Attempt]:
    request = attempt.request
    if flips_taken_out(request.clip, attempt.result.clip):
        attempt = attempt.noting(KEPT_FLIPS_NOTE)
    request = replace(request, clip=replace(request.clip, keeps_flips=True))
    surrogate = yield from choose_surrogate(request)
    return replace(attempt, request=request, surrogate=surrogate, fits=attempt.fits - 1)


def given_up(attempt: Attempt) -> Attempt:
    """Leave the clip as it was, with a note that says why."""
    clip, report = attempt.request.clip, attempt.result.report
    note = (
        f'Left as it was, "{clip.name}": no compression held the tolerance as it is '
        f'played. "{report.worst_bone}" was still {report.max_error_mm:.3g} mm off on '
        f"frame {report.worst_frame:g}"
    )
    report = replace(
        report,
        max_error_mm=0.0,
        mean_error_mm=0.0,
        errors_mm=np.zeros_like(report.errors_mm),
        relative_errors=np.zeros_like(report.relative_errors),
        keys_after=report.keys_before,
    )
    result = Result(clip, report)
    if attempt.request.makes_bytes:
        result = as_file(result)
    changed = attempt.start is not None and attempt.start.changed
    if attempt.start and changed:
        result = attempt.start.result
    return replace(attempt, fitted=result, changed=changed, findings=(), notes=(note,), spent=True)
