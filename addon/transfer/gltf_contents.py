"""Reads back a glTF file that was just exported, through the core's player."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...core.arrays import Floats
from ...core.exchange.gltf.playback import pose_at
from ...core.formats.gltf.animations import read_animations
from ...core.formats.gltf.document import Document
from ...core.formats.gltf.scene import Scene, read_animated_scene
from ...core.formats.gltf.tracks import Track, single
from ...core.jobs import Job
from .contents import Contents, SampledPose
from .gltf_nodes import ExportedNode
from .staging import instanced_by
from .takes import SceneTake


def gltf_contents(
    document: Document, nodes: list[ExportedNode], sampled: Mapping[SceneTake, Floats], fps: float
) -> Job[Contents]:
    """Return what the file holds, with each take's poses on its `sampled` frames."""
    animations = {each.name: each.tracks for each in (yield from read_animations(document))}
    scene = yield from read_animated_scene(document, {node.index for node in nodes}, {})
    # A copy in an instanced collection is not where the object itself is.
    placed = [node for node in nodes if not _is_instanced(node)]
    beneath = [take for take in reversed(list(sampled)) if take.playing]
    seconds: dict[str, float] = {}
    poses: dict[str, list[SampledPose]] = {}
    for take in (take for take in sampled if take.name in animations):
        seconds[take.name] = max(track.times[-1] for track in animations[take.name])
        poses[take.name] = []
        for frame in sampled[take]:
            on_top: dict[tuple[int, str], Track] = {}
            for layer in (*beneath, take):
                time = single(np.array([frame - layer.first]) / fps)
                for track in animations.get(layer.name, ()):
                    on_top[track.node, track.path] = track.held(track.at(time)[:, 0])
            poses[take.name].append(_pose(scene, list(on_top.values()), placed))
            yield None
    images = [{image.get("name", "")} for image in document.json.get("images", ())]
    return Contents(_things(document.json, nodes), images, seconds, poses)


def _pose(scene: Scene, tracks: list[Track], nodes: list[ExportedNode]) -> SampledPose:
    """Return the pose of constant tracks. Each mesh gets the vertices of all meshes."""
    world, vertices = pose_at(scene, tracks, np.zeros(1))
    points = vertices[:, :, 0].T
    matrices = {}
    for node in nodes:
        matrix = np.vstack([world[:, scene.numbers[node.index], :, 0], [0, 0, 0, 1]])
        matrices[node.object.name, node.bone or ""] = matrix @ node.axes.T
    return SampledPose(matrices, {n.object.name: points for n in nodes if n.has_mesh})


def _things(content: dict[str, Any], nodes: list[ExportedNode]) -> set[tuple[str, str]]:
    things = set()
    for node in nodes:
        entry = content["nodes"][node.index]
        name = node.object.name
        things.add(("bone", node.bone) if node.bone else ("object", name))
        things |= {(kind, name) for kind in ("mesh", "camera") if kind in entry}
        things |= {("shape key", shape) for shape in node.shapes}
        if "KHR_lights_punctual" in entry.get("extensions", {}):
            things.add(("light", name))
    return things


def _is_instanced(node: ExportedNode) -> bool:
    above = node.parent
    while above and node.object not in instanced_by(above.object):
        above = above.parent
    return above is not None
