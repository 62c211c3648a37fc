"""Compresses takes and writes the results as new actions. Panel and command line both come here."""

from dataclasses import dataclass, replace
from typing import Any

import bpy
import numpy as np

from ...core.errors import KinepackError
from ...core.jobs import Job, part
from ...core.measure.scope import changeable_channels
from ...core.methods import compress_job
from ...core.report import Result
from ...core.settings import Settings
from ..scene import compat
from ..scene.bindings import Binding
from ..scene.characters import SkinCache, read_character
from ..scene.clips import Source, read_source
from ..scene.evaluator import restore_scene
from ..scene.keyframes import fingerprint, write_curve, write_samples

BONE_TOLERANCE = "kinepack_tolerance"  # A pose bone's own tolerance, in scene units.


@dataclass(frozen=True)
class Outcome:
    source: Source
    settings: Settings
    result: Result
    fingerprint: str  # Of the source's keys when they were read.


def compress_take(take: Binding, scene: Any, settings: Settings, skins: SkinCache) -> Job[Outcome]:
    """Changes nothing in the file."""
    try:
        keys = fingerprint(take.fcurves)
        source = yield from read_source(take, scene)
        settings = with_bone_tolerances(settings, source)
        character = read_character(source, scene, settings, skins)
        result = yield from compress_job(source.clip, settings, character)
    finally:
        restore_scene()
    report = result.report
    if report.keys_before is not None and report.keys_after is not None:
        before, after = (n + source.other_keys for n in (report.keys_before, report.keys_after))
        result = replace(result, report=replace(report, keys_before=before, keys_after=after))
    return Outcome(source, settings, result, keys)


def compress_takes(jobs: list[tuple[Binding, Settings]], scene: Any) -> Job[list[Outcome]]:
    outcomes: list[Outcome] = []
    skins: SkinCache = {}
    for number, (take, settings) in enumerate(jobs):
        job = compress_take(take, scene, settings, skins)
        outcomes.append((yield from part(job, number / len(jobs), (number + 1) / len(jobs))))
    return outcomes


def with_bone_tolerances(settings: Settings, source: Source) -> Settings:
    """Tolerances stored on bones come first, so that those in the settings win."""
    pose, unit = source.take.object.pose, source.clip.metres_per_unit
    stored = {bone.name: bone_tolerance(bone) * unit for bone in pose.bones} if pose else {}
    stored = {name: length for name, length in stored.items() if length > 0}
    stored = {name: length for name, length in stored.items() if name not in settings.bones}
    return replace(settings, bones={**stored, **settings.bones})


def bone_tolerance(pose_bone: Any) -> float:
    value = pose_bone.get(BONE_TOLERANCE, 0.0)
    return float(value) if isinstance(value, float | int) else 0.0


def write_actions(outcomes: list[Outcome]) -> dict[Any, Any]:
    """A copy of each source action with the results in it, by source. Nothing plays them yet."""
    for outcome in outcomes:
        take = outcome.source.take
        if fingerprint(take.fcurves) != outcome.fingerprint:
            raise KinepackError(f"{take.action.name}: the action was edited meanwhile")
    copies: dict[Any, Any] = {}
    try:
        for outcome in outcomes:
            take = outcome.source.take
            if take.action not in copies:
                copies[take.action] = take.action.copy()
            write_outcome(outcome, copies[take.action])
    except BaseException:
        bpy.data.batch_remove(list(copies.values()))
        raise
    return copies


def write_outcome(outcome: Outcome, action: Any) -> None:
    source, result = outcome.source, outcome.result
    fcurves = compat.fcurves(action, source.take.slot)
    untouched = ~changeable_channels(source.clip, outcome.settings)
    pairs = zip(source.addresses, source.clip.as_curves(), result.clip.as_curves(), strict=True)
    for channel, ((path, index), before, after) in enumerate(pairs):
        if untouched[channel] or after.same_keys(before):
            continue
        fcurve = fcurves.find(path, index=index)
        if result.data is None:
            write_curve(fcurve, after)
        elif not np.array_equal(after.keys, before.keys):
            write_samples(fcurve, after.times, after.values, after.interpolation)
            for modifier in [m for m in fcurve.modifiers if m.type != "CYCLES" and not m.mute]:
                fcurve.modifiers.remove(modifier)  # What it did is in the baked keys.
    action.update_tag()
