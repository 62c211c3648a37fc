"""Export for game engines: the scene is baked to a glTF file, and Kinepack reduces that file."""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import bpy

from ...core.exchange.gltf.method import ExportedFile, compress_gltf
from ...core.jobs import Job, part
from ...core.lengths import Length
from ...core.methods import resolve
from ...core.report import Report
from ...core.settings import Settings
from ..scene.clips import metres_per_unit
from ..transfer.gltf_export import export_gltf
from ..transfer.omissions import left_behind
from ..transfer.staging import ExportStage, character_objects, scene_objects
from . import records
from .announcements import announce
from .compression import bone_tolerance

BAKING_SHARE = 0.2  # Of the progress bar.
GameFile = tuple[bytes, list[Report]]  # Notes on the whole file are in the first report.


def export_game_file(shown: Path, settings: Settings, only: str | None = None) -> Job[GameFile]:
    """The whole scene with its actions as they are. Only the action `only` is reduced, if given."""
    stage = ExportStage(scene_objects())
    holding = (t.name for t in stage.takes for b in t.bindings if b.action.name == only)
    return (yield from _export(shown, settings, stage, left_behind(stage), next(holding, only)))


def export_character(path: Path, settings: Settings, obj: Any) -> Job[GameFile]:
    """The character that `obj` belongs to, or for None the whole scene."""
    stand_ins, names = yield from _sources()
    stage = ExportStage(character_objects(obj) if obj else scene_objects(), stand_ins, names)
    yield None
    return (yield from _export(path, settings, stage, [] if obj else left_behind(stage)))


def _sources() -> Job[tuple[dict[Any, Any], dict[Any, str]]]:
    """For some actions another to export in their place, and for some of those another name.

    A compressed action gives way to its original, since errors would add up. Once the user has
    edited it, the original gives way to it.
    """
    stand_ins, names = {}, {}
    for action in list(bpy.data.actions):
        if (source := records.source_of(action)) != action:
            stand_ins[action] = source
        yield None
    for source in set(stand_ins.values()):
        if records.original_of(source) not in stand_ins.values():  # Then its name is free.
            names[source] = records.clip_name(source)
            yield None
    return stand_ins, names


def _export(
    shown: Path, settings: Settings, stage: ExportStage, notes: list[str], only: str | None = None
) -> Job[GameFile]:
    settings, unit = resolve(settings, game_file=True), metres_per_unit(stage.scene)
    tolerances = {
        bone.name: Length(bone_tolerance(bone) * unit)
        for rig in stage.with_instanced
        if rig.pose
        for bone in rig.pose.bones
        if bone_tolerance(bone) > 0
    }
    focus = {o.name: o.data.dof.focus_distance for o in stage.with_instanced if o.type == "CAMERA"}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, shown.name)
        yield from announce("Blender is exporting the meshes")
        lacking = yield from part(export_gltf(path, shown, stage), 0, BAKING_SHARE)
        job = compress_gltf(path, settings, only, ExportedFile(shown, unit, tolerances, focus))
        data, (first, *others) = yield from part(job, BAKING_SHARE, 1)
    return data, [replace(first, notes=(*first.notes, *lacking, *notes)), *others]
