"""Writes a .glb with every frame baked, and reads it back.

Blender's exporter writes only the still scene. Its baking leaves out what follows an action
through constraints, ramps steps, mistimes rates that are no whole number and cannot be paused, so
Kinepack plays the takes itself.
"""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from ...core.files import write_bytes
from ...core.formats.gltf.document import WIDTHS, Document, as_glb, read_document
from ...core.formats.gltf.tracks import Track, single
from ...core.jobs import Job, part
from ...core.listing import some
from ..scene.clips import metres_per_unit
from ..scene.temporary import collection_of
from . import bundled
from .contents import differences, sampled_frames, scene_contents, things_of
from .gltf_contents import Looks, gltf_contents
from .gltf_nodes import bake_take, baked_frames, exported_nodes
from .omissions import omissions
from .staging import ExportStage, widgets

BONES_PER_VERTEX = 4
VERTICES_AT_ONCE = 5000  # Between two pauses.
_FLOAT = 5126


def export_gltf(path: Path, shown: Path, stage: ExportStage) -> Job[list[str]]:
    """Writes `path`, which messages call `shown`. Returns notes on what the file lacks.

    Its first step is the call into Blender's exporter, the only one that cannot be cut short.
    """
    _export_still(path, shown, stage)
    yield None
    document = read_document(path)
    nodes = exported_nodes(document, stage.with_instanced)
    yield None
    takes = [
        take for take in stage.takes if any(o.id_type in ("OBJECT", "KEY") for o in take.movers)
    ]
    baked = {}
    for done, take in enumerate(takes):
        job = bake_take(stage, take, document, nodes)
        shares = 0.8 * done / len(takes), 0.8 * (done + 1) / len(takes)
        baked[take.name] = yield from part(job, *shares)
    _add_animations(document, baked)
    yield None
    _tidy(document.json, stage.scene.name)
    write_bytes(path, as_glb(document))
    yield None

    sampled = {take: sampled_frames(baked_frames(take)) for take in takes}
    wanted = yield from part(scene_contents(stage, sampled, 1.0), 0.8, 1)
    wanted = replace(wanted, things=things_of(set(stage.with_instanced) - widgets()))
    looks: Looks = {}
    for take in takes:
        beneath = [other for other in takes[::-1] if other.playing]
        looks[take.name] = [
            (layer.name, single((sampled[take] - stage.zero_frame(layer, 0)) / stage.fps))
            for layer in (*beneath, take)
        ]
    found = yield from gltf_contents(read_document(path), nodes, looks)
    differing = yield from differences(wanted, found)
    causes = (yield from _dropped_weights(stage)) if differing else []
    return [*omissions(stage), *_limits(stage), *differing, *causes]


def _export_still(path: Path, shown: Path, stage: ExportStage) -> None:
    """A rig with constraints comes out as its deforming bones alone."""
    objects = stage.with_instanced
    rigs = [obj for obj in objects if obj.pose]
    controlled = any(len(bone.constraints) for rig in rigs for bone in rig.pose.bones)
    deforming = all(any(bone.use_deform for bone in rig.data.bones) for rig in rigs)
    with (
        bundled.blaming(shown, "Blender cannot export it"),
        stage.set_up(),
        collection_of(stage.objects, stage.scene) as collection,
        bpy.context.temp_override(active_object=None),  # Else the exporter leaves Pose Mode.
        _keeping_instances(stage),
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


def _keeping_instances(stage: ExportStage) -> AbstractContextManager[Any]:
    """Newer exporters drop an instanced object that is not itself in the exported collection."""
    if bpy.app.version < (5, 1) or len(stage.with_instanced) == len(stage.objects):
        return nullcontext()

    def is_kept(original: Any, tree: Any, node: Any, *in_instance: bool) -> bool:
        return any(in_instance) or bool(original(tree, node, *in_instance))

    method = "VExportTree.node_filter_inheritable_is_kept"
    return bundled.standing_in("io_scene_gltf2.blender.exp.tree", method, is_kept)


def _add_animations(document: Document, baked: dict[str, list[Track]]) -> None:
    content, data, known = document.json, bytearray(), dict[tuple[bytes, str, bool], int]()

    def accessor(values: np.ndarray, kind: str, **limits: list[float]) -> int:
        identity = values.astype("<f4").tobytes(), kind, bool(limits)
        if identity not in known:
            accessors = content.setdefault("accessors", [])
            known[identity] = len(accessors)
            place = {"bufferView": len(document.views), "byteOffset": len(data)}
            shape = {"componentType": _FLOAT, "count": values.size // WIDTHS[kind], "type": kind}
            accessors.append(place | shape | limits)
            data.extend(identity[0])
        return known[identity]

    for name, tracks in baked.items():
        samplers, channels = [], []
        for number, track in enumerate(tracks):
            first, last = track.times[[0, -1]].tolist()
            kind = "SCALAR" if track.path == "weights" else f"VEC{len(track.values)}"
            times = accessor(track.times, "SCALAR", min=[first], max=[last])
            values = accessor(track.values.T, kind)
            samplers.append(
                {"input": times, "output": values, "interpolation": track.interpolation}
            )
            channels.append({"sampler": number, "target": {"node": track.node, "path": track.path}})
        if tracks:
            animation = {"name": name, "channels": channels, "samplers": samplers}
            content.setdefault("animations", []).append(animation)
    if data:
        content.setdefault("bufferViews", []).append({})
        document.views.append(bytes(data))


def _tidy(content: dict[str, Any], scene_name: str) -> None:
    content["scenes"][0]["name"] = scene_name
    # An engine that knows no lights can still play the rest.
    required = [e for e in content.pop("extensionsRequired", ()) if e != "KHR_lights_punctual"]
    if required:
        content["extensionsRequired"] = required


def _limits(stage: ExportStage) -> list[str]:
    notes = []
    if (unit := metres_per_unit(stage.scene)) != 1:
        notes.append(f"Engines take a unit of a .glb for a metre, and this scene's is {unit:g} m")
    plain = (int, float, str)
    if marked := [
        f'"{o.name}"' for o in stage.objects if any(type(v) in plain for v in o.values())
    ]:
        notes.append(f"The written file lacks the custom properties of {some(marked)}")
    return notes


def _dropped_weights(stage: ExportStage) -> Job[list[str]]:
    names = []
    for obj in stage.objects:
        if obj.type == "MESH" and obj.find_armature() and (yield from _has_too_many_weights(obj)):
            names.append(f'"{obj.name}"')
    return [f"Engines take four bones a vertex, so {some(names)} lost the weakest"] if names else []


def _has_too_many_weights(skin: Any) -> Job[bool]:
    names = skin.find_armature().data.bones
    bones, start = {group.index for group in skin.vertex_groups if group.name in names}, 0
    while vertices := skin.data.vertices[start : start + VERTICES_AT_ONCE]:
        for vertex in vertices:
            if sum(w.group in bones and w.weight > 0 for w in vertex.groups) > BONES_PER_VERTEX:
                return True
        start += VERTICES_AT_ONCE
        yield None
    return False
