"""Compresses actions so that the scene keeps to the tolerance. Panel and command line come here.

Each action is read, fitted to a model that is plain data, and checked by Blender wherever that
model does not cover the scene. What is over is fitted again to tighter limits, and what still
cannot be held stays as it was.
"""

from dataclasses import replace
from typing import Any

from ...core.errors import KinepackError
from ...core.jobs import Job, part
from ...core.methods import compress_all, resolve
from ...core.settings import Settings
from ..scene.bindings import Binding
from ..scene.camera import with_view_heights
from ..scene.characters import SkinCache, dependencies_of, read_cast
from ..scene.clips import IdleActionError, Source, read_source
from ..scene.keyframes import fingerprint
from ..scene.simulations import simulation_notes
from ..scene.stage import restore_scene
from .fitting import Fitting
from .outcomes import Outcome, write_actions, write_in_steps, write_outcome
from .scene_check import check_scene
from .sharing import share_tolerance

__all__ = [
    "BONE_TOLERANCE",
    "Outcome",
    "bone_tolerance",
    "compress_takes",
    "with_bone_tolerances",
    "write_actions",
    "write_in_steps",
    "write_outcome",
]

BONE_TOLERANCE = "kinepack_tolerance"  # A pose bone's own tolerance, in scene units.
KEPT_POSE_BYTES = 300_000_000  # For all the actions of a run.


def compress_takes(jobs: list[tuple[Binding, Settings]], scene: Any) -> Job[list[Outcome]]:
    """Changes nothing in the file. An action of which no curve plays gets a note, no outcome."""
    skins: SkinCache = {}
    try:
        fittings, notes = yield from part(_read(jobs, scene, skins), 0, 0.05)
        yield from share_tolerance(fittings)
        posed = any(fitting.cast.character.evaluate for fitting in fittings)
        # Progress is known only up to the first check. Each attempt after it takes half the rest.
        start, end = 0.05, 0.75 if posed or len(fittings) > 1 else 1.0
        pending, left = fittings, list[Fitting]()
        while pending or left:
            yield from part(_fit(pending, again=pending is not fittings), start, end)
            yield from check_scene(fittings, pending + left, scene, dependencies_of(scene, skins))
            over = [fitting for fitting in fittings if fitting.worst > 1]
            pending = [fitting for fitting in over if fitting.try_again()]
            left = [fitting for fitting in over if fitting.bounded and fitting not in pending]
            for fitting in left:
                fitting.give_up()
            start, end = end, (end + 1) / 2
    finally:
        restore_scene()
    outcomes = []
    for fitting in fittings:
        fitting.notes += [] if outcomes else notes
        outcomes.append(fitting.outcome())
        yield None
    return outcomes


def _read(
    jobs: list[tuple[Binding, Settings]], scene: Any, skins: SkinCache
) -> Job[tuple[list[Fitting], list[str]]]:
    """Also returns a note for each action that is left out."""
    fittings, idle = [], []
    for number, (binding, settings) in enumerate(jobs):
        keys = fingerprint(binding.fcurves)
        try:
            source = yield from read_source(binding, scene)
        except IdleActionError as error:
            idle.append(error)
            continue
        settings = with_bone_tolerances(settings, source)
        settings = yield from with_view_heights(settings, source, scene)
        resolve(settings)  # Refuses bad settings before any time is spent.
        cast = yield from read_cast(source, scene, settings, skins)
        fittings.append(Fitting(source, settings, cast, keys, KEPT_POSE_BYTES // len(jobs)))
        fittings[-1].notes += simulation_notes(cast.objects)
        yield (number + 1) / len(jobs)
    if idle and not fittings:
        raise idle[0]
    return fittings, [f"Left as it was, action {error}" for error in idle]


def _fit(fittings: list[Fitting], again: bool) -> Job[None]:
    """One attempt for each, with its own check."""
    posed = sum(fitting.cast.character.evaluate is not None for fitting in fittings)
    blenders_share = 0.6 * posed / max(len(fittings), 1)  # Of the time, about.
    start, end, jobs = 0.7 * blenders_share, 1 - 0.3 * blenders_share, []
    for fitting in fittings:
        jobs.append((yield from part(fitting.job(), *[start * len(jobs) / len(fittings)] * 2)))
        yield start * len(jobs) / len(fittings)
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
    pose, unit = source.take.object.pose, source.clip.metres_per_unit
    stored = {bone.name: bone_tolerance(bone) * unit for bone in pose.bones} if pose else {}
    stored = {name: length for name, length in stored.items() if length > 0}
    stored = {name: length for name, length in stored.items() if name not in settings.bones}
    return replace(settings, bones={**stored, **settings.bones})


def bone_tolerance(pose_bone: Any) -> float:
    value = pose_bone.get(BONE_TOLERANCE, 0.0)
    return float(value) if isinstance(value, float | int) else 0.0
