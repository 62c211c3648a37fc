"""Compresses actions so that the scene keeps to the tolerance. Panel and command line come here.

Each action is read, fitted to a model that is plain data, and checked by Blender wherever that
model does not cover the scene. What is over is fitted again to tighter limits, and what still
cannot be held stays as it was.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ...core.errors import KinepackError
from ...core.jobs import Job, part
from ...core.methods import compress_all, resolve
from ...core.settings import Settings
from ..scene.bindings import Binding, constraint_actions
from ..scene.camera import with_view_heights
from ..scene.characters import SkinCache, dependencies_of, read_moved_objects
from ..scene.clips import IdleActionError, Source, read_source
from ..scene.isolation import restore_scene
from ..scene.keyframes import fingerprint
from ..scene.simulations import simulation_notes
from .fitting import Fitting
from .hierarchies import compress_hierarchies
from .outcomes import Outcome, Reading
from .scene_check import check_scene
from .sharing import share_tolerance

BONE_TOLERANCE = "kinepack_tolerance"  # A pose bone's own tolerance, in scene units.
KEPT_POSE_BYTES = 400_000_000  # For all the actions of a run.
READING_SHARE, PREPARING_SHARE = 0.1, 0.03  # Of the time.


def compress_bindings(jobs: list[tuple[Binding, Settings]], scene: Any) -> Job[list[Outcome]]:
    """Changes nothing in the file. An action that is left out gets a note, and no outcome."""
    skins: SkinCache = {}
    try:
        readings, notes = yield from part(_read(jobs, scene), 0, READING_SHARE)
        job = compress_hierarchies(readings, scene, dependencies_of(scene, skins))
        done = {each.source.binding: each for each in (yield from part(job, READING_SHARE, 1))}
        others = [each for each in readings if each.source.binding not in done]
        start = 1 - (1 - READING_SHARE) * len(others) / max(len(readings), 1)
        for outcome in (yield from part(_compress_each(others, scene, skins), start, 1)):
            done[outcome.source.binding] = outcome
    finally:
        restore_scene()
    outcomes = [done[each.source.binding] for each in readings]
    return [first.noting(notes) for first in outcomes[:1]] + outcomes[1:]


def _read(jobs: list[tuple[Binding, Settings]], scene: Any) -> Job[tuple[list[Reading], list[str]]]:
    """Also returns a note for each action that is left out."""
    readings, left_out, in_constraints = [], list[KinepackError](), constraint_actions()
    for number, (binding, settings) in enumerate(jobs):
        if binding.action in in_constraints:
            why = "an Action constraint plays it, at times that cannot be foreseen"
            left_out.append(KinepackError(f"{binding.action.name}: {why}"))
            continue
        keys = fingerprint(binding.fcurves)
        try:
            source = yield from read_source(binding, scene)
        except IdleActionError as error:
            left_out.append(error)
            continue
        settings = with_bone_tolerances(settings, source)
        settings = yield from with_view_heights(settings, source, scene)
        resolve(settings)  # Refuses bad settings before any time is spent.
        readings.append(Reading(source, settings, keys))
        yield (number + 1) / len(jobs)
    if left_out and not readings:
        raise left_out[0]
    return readings, [f"Left as it was, action {error}" for error in left_out]


def _compress_each(readings: Sequence[Reading], scene: Any, skins: SkinCache) -> Job[list[Outcome]]:
    """Fit, check and tighten, until nothing is over."""
    fittings = []
    for reading in readings:
        moved = yield from read_moved_objects(reading.source, scene, reading.settings, skins)
        fittings.append(Fitting(reading, moved, KEPT_POSE_BYTES // len(readings)))
        fittings[-1].notes += simulation_notes(moved.objects)
        yield from fittings[-1].prepare()
        yield PREPARING_SHARE * len(fittings) / len(readings)
    yield from share_tolerance(fittings)
    posed = any(fitting.is_posed_by_blender for fitting in fittings)
    # Progress is known only up to the first check. Each attempt after it takes half the rest.
    start, end = PREPARING_SHARE, 0.8 if posed or len(fittings) > 1 else 1.0
    pending, unchecked = fittings, list(fittings)
    while unchecked:
        yield from part(_fit(pending, again=pending is not fittings), start, end)
        if all(fitting.worst <= 1 for fitting in pending):  # Else the scene can wait.
            yield from check_scene(fittings, unchecked, scene, dependencies_of(scene, skins))
            unchecked = []
        over = [fitting for fitting in fittings if fitting.worst > 1]
        pending = [fitting for fitting in over if fitting.try_again()]
        hopeless = [fitting for fitting in over if fitting.bounded and fitting not in pending]
        for fitting in hopeless:
            fitting.give_up()
        unchecked += pending + hopeless
        start, end = end, (end + 1) / 2
    outcomes = []
    for fitting in fittings:
        outcomes.append(fitting.outcome())
        yield None
    return outcomes


def _fit(fittings: list[Fitting], again: bool) -> Job[None]:
    """One attempt for each, with its own check."""
    posed = sum(fitting.is_posed_by_blender for fitting in fittings)
    blenders_share = 0.6 * posed / max(len(fittings), 1)  # Of the time, about.
    start, end, jobs = 0.7 * blenders_share, 1 - 0.3 * blenders_share, []
    for number, fitting in enumerate(fittings):
        done = (start * n / len(fittings) for n in (number, number + 1))
        jobs.append((yield from part(fitting.job(), *done)))
    restore_scene()
    try:
        results = yield from part(compress_all(jobs), start, end)
    except KinepackError:
        if not again:
            raise
        # The limits have become too tight for any coding, so the last results were the best.
        for fitting in fittings:
            fitting.give_up()
        return
    for number, (fitting, result) in enumerate(zip(fittings, results, strict=True)):
        done = (end + (1 - end) * n / len(fittings) for n in (number, number + 1))
        yield from part(fitting.check(result), *done)


def with_bone_tolerances(settings: Settings, source: Source) -> Settings:
    """Tolerances stored on bones come first, so that those in the settings win."""
    pose, unit = source.binding.object.pose, source.clip.metres_per_unit
    stored = {bone.name: bone_tolerance(bone) * unit for bone in pose.bones} if pose else {}
    stored = {name: length for name, length in stored.items() if length > 0}
    stored = {name: length for name, length in stored.items() if name not in settings.bones}
    return replace(settings, bones={**stored, **settings.bones})


def bone_tolerance(pose_bone: Any) -> float:
    value = pose_bone.get(BONE_TOLERANCE, 0.0)
    return float(value) if isinstance(value, float | int) else 0.0
