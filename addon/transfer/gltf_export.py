"""Writes a .glb with every frame baked, and reads it back.

Blender's exporter writes only the still scene. Its baking leaves out what follows an action
through constraints, ramps steps, mistimes rates that are no whole number and cannot be paused, so
Kinepack plays the takes itself.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from ...core.exchange.markers import marker_extras
from ...core.files import write_bytes
from ...core.formats.gltf.document import as_glb, read_document
from ...core.formats.gltf.new_animations import add_animations
from ...core.formats.gltf.tracks import single
from ...core.jobs import Job, part
from ...core.listing import some
from ...core.notes import Notes
from ..scene.clips import metres_per_unit
from ..scene.temporary import collection_of
from . import bundled
from .baking import Baker, baked_frames
from .contents import note_differences, sampled_frames, scene_contents, things_of
from .gltf_contents import gltf_contents
from .gltf_nodes import ExportedNode, exported_nodes, hierarchy_of, take_tracks
from .omissions import note_omissions
from .reaches import deforming_weights
from .staging import ExportStage, widgets
from .takes import SceneTake

BONES_PER_VERTEX = 4
BAKING_SHARE = 0.8  # Of the progress bar. The rest is for reading the file back.


def export_gltf(path: Path, shown: Path, baker: Baker) -> Job[list[ExportedNode]]:
    """Write `path`, which messages call `shown`, and return its nodes.

    The first step is the call into Blender's exporter, the only one that cannot be cut short.
    """
    stage = baker.stage
    _export_still(path, shown, stage)
    yield None
    document = read_document(path)
    _tidy(document.json, stage)
    nodes = exported_nodes(document, stage.with_instanced)
    yield None
    takes = [t for t in stage.takes if any(o.id_type in ("OBJECT", "KEY") for o in t.movers)]
    tracks = {}
    ramped = []
    for done, take in enumerate(takes):
        shares = BAKING_SHARE * done / len(takes), BAKING_SHARE * (done + 1) / len(takes)
        baked = yield from part(baker.bake(take, hierarchy_of(nodes)), *shares)
        tracks[take.name] = yield from take_tracks(take, baked, document, nodes)
        ramps = single(baked.seconds[baked.in_ramp])
        if len(ramps) and any(np.isin(ramps, track.times).any() for track in tracks[take.name]):
            ramped.append(f'"{take.name}"')
    if ramped:
        baker.notes.add(
            "A glTF track cannot mix steps with curves, so there a step takes a hundredth of a "
            f"frame: clip {some(ramped)}"
        )
    yield from add_animations(document, tracks, {t.name: _extras(t, stage.fps) for t in takes})
    write_bytes(path, as_glb(document))
    yield None

    note_omissions(stage, baker.notes, holds_markers=True)
    _note_limits(stage, baker.notes)
    sampled = {take: sampled_frames(baked_frames(take)) for take in takes}
    wanted = yield from part(scene_contents(stage, sampled, 1.0), BAKING_SHARE, 1)
    wanted = replace(wanted, things=things_of(set(stage.with_instanced) - widgets()))
    found = yield from gltf_contents(read_document(path), nodes, sampled, stage.fps)
    if (yield from note_differences(wanted, found, baker.notes)):
        yield from _note_dropped_weights(stage, baker.notes)
    return nodes


def _extras(take: SceneTake, fps: float) -> dict[str, Any]:
    return marker_extras((name, max(frame - take.first, 0) / fps) for name, frame in take.markers)


def _export_still(path: Path, shown: Path, stage: ExportStage) -> None:
    """A rig with constraints comes out as its deforming bones alone."""
    objects = stage.with_instanced
    rigs = [obj for obj in objects if obj.pose]
    controlled = any(len(bone.constraints) for rig in rigs for bone in rig.pose.bones)
    deforming = all(any(bone.use_deform for bone in rig.data.bones) for rig in rigs)
    with (
        bundled.blaming(shown, "Blender cannot export it"),
        stage.set_up(),
        collection_of(stage.objects, stage.scene),
        _outside_the_scene(objects) as collection,
        bpy.context.temp_override(active_object=None),  # Else the exporter leaves Pose Mode.
    ):
        bundled.call(
            "export_scene.gltf",
            path,
            collection=collection.name,
            use_active_scene=True,
            export_format="GLB",
            export_animations=False,
            export_def_bones=controlled and deforming,
            export_cameras=True,
            export_lights=True,
            export_apply=any(
                modifier.show_viewport and modifier.type != "ARMATURE"
                for obj in objects
                for modifier in obj.modifiers
            ),
        )


@contextmanager
def _outside_the_scene(objects: list[Any]) -> Iterator[Any]:
    """Give a collection of the objects that is in no scene.

    From Blender 5.1 on, the exporter drops an instanced object that is not itself in the exported
    collection. In a collection of the scene, it would be written once more on its own.
    """
    collection: Any = bpy.data.collections.new("Kinepack objects")
    try:
        for obj in objects:
            collection.objects.link(obj)
        yield collection
    finally:
        bpy.data.collections.remove(collection)


def _tidy(content: dict[str, Any], stage: ExportStage) -> None:
    scene = content["scenes"][0]
    scene["name"] = stage.scene.name
    only_instanced = {obj.name for obj in set(stage.with_instanced).difference(stage.objects)}
    if only_instanced:
        roots = scene["nodes"]
        scene["nodes"] = [n for n in roots if content["nodes"][n].get("name") not in only_instanced]
    # An engine that knows no lights can still play the rest.
    required = [e for e in content.pop("extensionsRequired", ()) if e != "KHR_lights_punctual"]
    if required:
        content["extensionsRequired"] = required


def _note_limits(stage: ExportStage, notes: Notes) -> None:
    if (unit := metres_per_unit(stage.scene)) != 1:
        notes.add(f"Engines take a unit of a .glb for a metre, and this scene's is {unit:g} m")
    plain = (int, float, str)
    marked = [f'"{o.name}"' for o in stage.objects if any(type(v) in plain for v in o.values())]
    if marked:
        notes.add(f"The written file lacks the custom properties of {some(marked)}")


def _note_dropped_weights(stage: ExportStage, notes: Notes) -> Job[None]:
    names = []
    for obj in stage.objects:
        if obj.type == "MESH" and obj.find_armature():
            vertices = (yield from deforming_weights(obj))[:, 0].astype(np.int64)
            if np.bincount(vertices).max(initial=0) > BONES_PER_VERTEX:
                names.append(f'"{obj.name}"')
    if names:
        notes.add(f"Engines take four bones a vertex, so {some(names)} lost the weakest")
