"""What a compression made, and how it is written into an action."""

from dataclasses import dataclass
from typing import Any

import bpy
import numpy as np

from ...core.errors import KinepackError
from ...core.jobs import Job, run
from ...core.measure.scope import changeable_channels
from ...core.report import Result
from ...core.settings import Settings
from ..scene import compat
from ..scene.clips import Source
from ..scene.keyframes import fingerprint, write_curve, write_samples


@dataclass(frozen=True)
class Outcome:
    source: Source
    settings: Settings
    result: Result
    fingerprint: str  # Of the source's keys when they were read.


def write_actions(outcomes: list[Outcome]) -> dict[Any, Any]:
    """A copy of each source action with the results in it, by source. Nothing plays them yet."""
    return run(write_in_steps(outcomes))


def write_in_steps(outcomes: list[Outcome]) -> Job[dict[Any, Any]]:
    """The same as a job. If it is closed early, it leaves no copy behind."""
    copies: dict[Any, Any] = {}
    try:
        for outcome in outcomes:
            binding = outcome.source.take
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
        fcurve = compat.fcurves(action, source.take.slot).find(path, index=index)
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
