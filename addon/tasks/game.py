"""Export for game engines: the scene is baked to a file, and the core reduces that file."""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import bpy

from ...core.exchange.gltf.method import ExportedFile, compress_gltf
from ...core.jobs import Job, part
from ...core.lengths import Length
from ...core.methods import resolve
from ...core.notes import Notes
from ...core.report import Report
from ...core.settings import Settings
from ..scene.clips import metres_per_unit
from ..transfer.baking import Baker
from ..transfer.gltf_export import export_gltf
from ..transfer.gltf_nodes import ExportedNode
from ..transfer.omissions import note_left_behind
from ..transfer.staging import ExportStage, character_objects, scene_objects
from . import records
from .announcements import announce
from .compression import bone_tolerance

BAKING_SHARE = 0.3  # Of the progress bar.
GameFile = tuple[bytes, list[Report]]  # Notes on the whole file are in the first report.


def export_game_file(shown: Path, settings: Settings, only: str | None = None) -> Job[GameFile]:
    """Export the whole scene with its actions as they are. Reduce `only` that action, if given."""
    stage = ExportStage(scene_objects())
    holding = (t.name for t in stage.takes for b in t.bindings if b.action.name == only)
    return (yield from _export(shown, settings, stage, whole_scene=True, only=next(holding, only)))


def export_character(path: Path, settings: Settings, obj: Any) -> Job[GameFile]:
    """Export the character that `obj` belongs to, or the whole scene if that is None."""
    stand_ins, names = yield from _sources()
    stage = ExportStage(character_objects(obj) if obj else scene_objects(), stand_ins, names)
    yield None
    return (yield from _export(path, settings, stage, whole_scene=obj is None))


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
    shown: Path, settings: Settings, stage: ExportStage, whole_scene: bool, only: str | None = None
) -> Job[GameFile]:
    unit = metres_per_unit(stage.scene)
    bone_tolerances = {
        (rig, bone.name): Length(bone_tolerance(bone) * unit)
        for rig in stage.with_instanced
        if rig.pose
        for bone in rig.pose.bones
        if bone_tolerance(bone) > 0
    }
    baker = Baker(stage, Notes(), resolve(settings, game_file=True), bone_tolerances)
    yield from announce("Blender is exporting the meshes")
    data, reports = yield from _export_glb(shown, baker, only)
    if whole_scene:
        note_left_behind(stage, baker.notes)
    first, *others = baker.from_source(reports)
    return data, [replace(first, notes=(*first.notes, *baker.notes)), *others]


def _export_glb(shown: Path, baker: Baker, only: str | None) -> Job[GameFile]:
    stage = baker.stage
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, shown.name)
        nodes = yield from part(export_gltf(path, shown, baker), 0, BAKING_SHARE)
        settings, tolerances = baker.remaining()
        cameras = (obj for obj in stage.with_instanced if obj.type == "CAMERA")
        exported = ExportedFile(
            shown,
            unit=metres_per_unit(stage.scene),
            fps=stage.fps,
            tolerances={n.index: tolerances[n.joint] for n in nodes if n.joint in tolerances},
            tails=_tails(nodes),
            focus_distances={obj.name: obj.data.dof.focus_distance for obj in cameras},
        )
        return (yield from part(compress_gltf(path, settings, only, exported), BAKING_SHARE, 1))


def _tails(nodes: list[ExportedNode]) -> dict[int, tuple[float, float, float]]:
    """Return the tips of the bones of rigs without a skin, since the tolerance holds those."""
    skinned = {node.object.find_armature() for node in nodes if node.skinned}
    return {
        node.index: (0.0, node.object.data.bones[node.bone].length, 0.0)
        for node in nodes
        if node.bone and node.object not in skinned
    }
