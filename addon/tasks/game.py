"""Export for game engines: the scene is baked to a file, and the core reduces that file."""

import tempfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import bpy

from ...core.exchange.fbx.method import fbx_settings
from ...core.exchange.gltf.method import ExportedFile, compress_gltf
from ...core.formats.gltf.document import Document, read_document
from ...core.jobs import Job, part
from ...core.lengths import Length
from ...core.listing import some
from ...core.methods import resolve
from ...core.notes import Notes
from ...core.report import Report
from ...core.settings import Settings
from ..scene.clips import metres_per_unit
from ..scene.tolerances import bone_tolerance
from ..transfer.baking import Baker
from ..transfer.fbx_export import export_fbx_job
from ..transfer.gltf_export import export_gltf
from ..transfer.gltf_nodes import ExportedNode
from ..transfer.omissions import note_left_behind
from ..transfer.reaches import Joint
from ..transfer.staging import ExportStage, character_objects, scene_objects
from . import references
from .announcements import announce

BAKING_SHARE = 0.3  # Of the progress bar.
GameFile = tuple[bytes, list[Report]]  # Notes on the whole file are in the first report.


def export_game_file(shown: Path, settings: Settings, only: str | None = None) -> Job[GameFile]:
    """Export the whole scene in the format that the suffix names. Reduce `only` that action."""
    return export_character(shown, settings, None, only, as_fbx=shown.suffix.lower() == ".fbx")


def export_character(
    shown: Path, settings: Settings, obj: Any, only: str | None = None, as_fbx: bool = False
) -> Job[GameFile]:
    """Export the character that `obj` belongs to, or the whole scene if that is None.

    A compressed action is exported from its capture and the user's edits, so errors do not add up.
    """
    notes = Notes()
    settings = fbx_settings(settings) if as_fbx else resolve(settings, game_file=True)
    with ExitStack() as scratch:
        baker = yield from _baker(obj, settings, notes, scratch)
        clip = only and _clip_of(only, baker.stage, notes)
        if as_fbx:
            data, reports = yield from export_fbx_job(shown, baker, clip)
        else:
            path, exported = yield from part(_bake_glb(shown, baker, scratch), 0, BAKING_SHARE)
            job = compress_gltf(path, baker.remaining()[0], clip, exported)
            data, reports = yield from part(job, BAKING_SHARE, 1)
        if obj is None:
            note_left_behind(baker.stage, notes)
    first, *others = baker.from_source(reports)
    return data, [replace(first, notes=(*first.notes, *notes)), *others]


def bake_scene(
    shown: Path, settings: Settings, notes: Notes
) -> Job[tuple[Document, ExportedFile, float, dict[str, float]]]:
    """Bake the whole scene to glTF, and leave the reducing to the caller.

    Also return the share of the tolerance that the bake has used, and each clip's error in metres.
    """
    with ExitStack() as scratch:
        baker = yield from _baker(None, settings, notes, scratch)
        path, exported = yield from _bake_glb(shown, baker, scratch)
        note_left_behind(baker.stage, notes)
        return replace(read_document(path), path=shown), exported, baker.spent, baker.errors


def _baker(obj: Any, settings: Settings, notes: Notes, scratch: ExitStack) -> Job[Baker]:
    """Choose what to export. The actions that stand in for results last until `scratch` closes."""
    stand_ins, names = yield from references.exported_actions(scratch)
    stage = ExportStage(character_objects(obj) if obj else scene_objects(), stand_ins, names)
    yield from announce("Blender is exporting the meshes")
    return Baker(stage, notes, settings, _bone_tolerances(stage))


def _clip_of(name: str, stage: ExportStage, notes: Notes) -> str:
    """Return the name of the clip that holds the action of this name."""
    action = bpy.data.actions.get(name)
    action = stage.stand_ins.get(action, action)
    clips = [t.name for t in stage.takes if any(b.action == action for b in t.bindings)]
    if others := [f'"{clip}"' for clip in clips[1:]]:
        notes.add(f"Only one clip of an action that is named is reduced, and not {some(others)}")
    return clips[0] if clips else name


def _bone_tolerances(stage: ExportStage) -> dict[Joint, Length]:
    unit = metres_per_unit(stage.scene)
    return {
        (rig, bone.name): Length(bone_tolerance(bone) * unit)
        for rig in stage.with_instanced
        if rig.pose
        for bone in rig.pose.bones
        if bone_tolerance(bone) > 0
    }


def _bake_glb(shown: Path, baker: Baker, scratch: ExitStack) -> Job[tuple[Path, ExportedFile]]:
    """Bake to a file that lasts until `scratch` closes. Also return what glTF cannot say."""
    stage = baker.stage
    path = Path(scratch.enter_context(tempfile.TemporaryDirectory()), "baked.glb")
    nodes = yield from export_gltf(path, shown, baker)
    tolerances = baker.remaining()[1]
    cameras = (obj for obj in stage.with_instanced if obj.type == "CAMERA")
    return path, ExportedFile(
        shown,
        unit=metres_per_unit(stage.scene),
        fps=stage.fps,
        tolerances={n.index: tolerances[n.joint] for n in nodes if n.joint in tolerances},
        tails=_tails(nodes),
        focus_distances={obj.name: obj.data.dof.focus_distance for obj in cameras},
    )


def _tails(nodes: list[ExportedNode]) -> dict[int, tuple[float, float, float]]:
    """Return the tips of the bones of rigs without a skin, since the tolerance holds those."""
    skinned = {node.object.find_armature() for node in nodes if node.skinned}
    return {
        node.index: (0.0, node.object.data.bones[node.bone].length, 0.0)
        for node in nodes
        if node.bone and node.object not in skinned
    }
