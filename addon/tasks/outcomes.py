"""What a compression made, and how it is written into an action."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import bpy
import numpy as np

from ...core.errors import KinepackError
from ...core.jobs import Job, run
from ...core.measure.scope import changeable_channels
from ...core.motion.flips import flips_taken_out
from ...core.report import Result
from ...core.settings import Settings
from ..scene import compat
from ..scene.clips import Source
from ..scene.keyframes import fingerprint, write_curve, write_samples

FLIPS_NOTE = "Euler wraps or quaternion sign flips were taken out. The poses are the same"


@dataclass(frozen=True)
class Reading:
    """An action that has been read, and how to compress it."""

    source: Source
    settings: Settings
    fingerprint: str  # Of the source's keys when they were read.


@dataclass(frozen=True)
class Outcome:
    source: Source
    settings: Settings
    result: Result
    fingerprint: str  # As in `Reading`.

    def noting(self, notes: Sequence[str]) -> "Outcome":
        report = replace(self.result.report, notes=(*self.result.report.notes, *notes))
        return replace(self, result=replace(self.result, report=report))


def make_outcome(reading: Reading, result: Result) -> Outcome:
    """The keys of the curves that do not play are counted in, and lost flips are noted."""
    source, report = reading.source, result.report
    if report.keys_before is not None and report.keys_after is not None:
        before, after = (n + source.other_keys for n in (report.keys_before, report.keys_after))
        result = replace(result, report=replace(report, keys_before=before, keys_after=after))
    outcome = Outcome(source, reading.settings, result, reading.fingerprint)
    return outcome.noting([FLIPS_NOTE]) if flips_taken_out(source.clip, result.clip) else outcome


def write_actions(outcomes: list[Outcome]) -> dict[Any, Any]:
    """A copy of each source action with the results in it, by source. Nothing plays them yet."""
    return run(write_in_steps(outcomes))


def write_in_steps(outcomes: list[Outcome]) -> Job[dict[Any, Any]]:
    """The same as a job. If it is closed early, it leaves no copy behind."""
    copies: dict[Any, Any] = {}
    try:
        for outcome in outcomes:
            binding = outcome.source.binding
            if fingerprint(binding.fcurves) != outcome.fingerprint:
                raise KinepackError(f"{binding.action.name}: the action was edited meanwhile")
            if binding.action not in copies:
                copies[binding.action] = binding.action.copy()
            yield from _write_curves(outcome, copies[binding.action])
    except BaseException:
        bpy.data.batch_remove(list(copies.values()))
        raise
    return copies


def write_outcome(outcome: Outcome, action: Any) -> None:
    run(_write_curves(outcome, action))


def _write_curves(outcome: Outcome, action: Any) -> Job[None]:
    source, result = outcome.source, outcome.result
    untouched = ~changeable_channels(source.clip, outcome.settings)
    pairs = zip(source.addresses, source.clip.as_curves(), result.clip.as_curves(), strict=True)
    for channel, ((path, index), before, after) in enumerate(pairs):
        if untouched[channel] or after.same_keys(before):
            continue
        fcurve = compat.fcurves(action, source.binding.slot).find(path, index=index)
        if len(fcurve.sampled_points):
            fcurve.convert_to_keyframes(round(before.times[0]), round(before.times[-1]) + 1)
        if result.data is None:
            write_curve(fcurve, after)
        elif not np.array_equal(after.keys, before.keys):
            write_samples(fcurve, after.times, after.values, after.interpolation)
            for modifier in [m for m in fcurve.modifiers if m.type != "CYCLES" and not m.mute]:
                fcurve.modifiers.remove(modifier)  # What it did is in the baked keys.
        yield None
    action.update_tag()
