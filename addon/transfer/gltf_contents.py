"""Reads back a glTF file that was just exported, and plays it as an engine would."""

from functools import cache
from typing import Any

import numpy as np

from ...core.arrays import Floats
from ...core.formats.gltf.document import Document
from ...core.formats.gltf.scene import DEFAULTS
from ...core.formats.gltf.tracks import Track, read_track
from ...core.jobs import Job
from .contents import Contents, SampledPose
from .gltf_nodes import TO_Y_UP, ExportedNode, composed
from .staging import instanced_by

# For each take: the takes that play beneath it and then itself, each with the times to look at.
Looks = dict[str, list[tuple[str, Floats]]]


def gltf_contents(document: Document, nodes: list[ExportedNode], looks: Looks) -> Job[Contents]:
    content, player = document.json, _GltfPlayer(document, nodes)
    things = set[tuple[str, str]]()
    for node in nodes:
        entry, name = content["nodes"][node.index], node.object.name
        things |= {("bone", node.bone)} if node.bone else {("object", name)}
        things |= {(kind, name) for kind in ("mesh", "camera") if kind in entry}
        things |= {("shape key", shape) for shape in node.shapes}
        if "KHR_lights_punctual" in entry.get("extensions", {}):
            things.add(("light", name))
    animations: dict[str, list[Track]] = {}
    for each in content.get("animations", ()):
        tracks = animations[each["name"]] = []
        for channel in each["channels"]:
            target, sampler = channel["target"], each["samplers"][channel["sampler"]]
            tracks.append(read_track(document, target["node"], target["path"], sampler, ""))
        yield None
    seconds, poses = {}, dict[str, list[SampledPose]]()
    for name, tracks in animations.items():
        seconds[name] = max(t.times[-1] for t in tracks) - min(t.times[0] for t in tracks)
        on_top = {
            (track.node, track.path): (track, times)
            for layer, times in looks[name]
            for track in animations.get(layer, ())
        }
        values = {key: track.at(times) for key, (track, times) in on_top.items()}
        poses[name] = []
        for sample in range(len(looks[name][-1][1])):
            poses[name].append(player.pose({key: v[:, sample] for key, v in values.items()}))
            yield None
    images = [{image.get("name", "")} for image in content.get("images", ())]
    return Contents(things, images, seconds, poses)


def _is_instanced(node: ExportedNode) -> bool:
    above = node.parent
    while above and node.object not in instanced_by(above.object):
        above = above.parent
    return above is not None


class _GltfPlayer:
    def __init__(self, document: Document, nodes: list[ExportedNode]) -> None:
        self._content, self._array = document.json, cache(document.array)
        # A copy in an instanced collection is not where the object itself is.
        self._nodes = [node for node in nodes if not _is_instanced(node)]

    def pose(self, values: dict[tuple[int, str], Floats]) -> SampledPose:
        """`values` are those of the animated properties, by node and path."""
        world = self._world_matrices(values)
        matrices, vertices = {}, dict[str, Floats]()
        for node in self._nodes:
            entry, name = self._content["nodes"][node.index], node.object.name
            matrices[name, node.bone or ""] = world[node.index] @ node.axes.T
            if "mesh" in entry:
                mesh = self._content["meshes"][entry["mesh"]]
                weights = values.get((node.index, "weights"), mesh.get("weights", ()))
                vertices[name] = np.vstack(
                    [self._vertices(node.index, p, weights, world) for p in mesh["primitives"]]
                )
        return SampledPose(matrices, vertices)

    def _world_matrices(self, values: dict[tuple[int, str], Floats]) -> Floats:
        """(nodes, 4, 4), with Z up."""
        entries = self._content["nodes"]
        place, turn, scale = (
            np.array([values.get((i, path), e.get(path, usual)) for i, e in enumerate(entries)])
            for path, usual in DEFAULTS.items()
        )
        world = composed(place, turn, scale)
        pending = [root for scene in self._content["scenes"] for root in scene.get("nodes", ())]
        while pending:
            parent = pending.pop()
            children = entries[parent].get("children", [])
            world[children] = world[parent] @ world[children]
            pending += children
        return TO_Y_UP.T @ world

    def _vertices(self, node: int, primitive: Any, weights: Any, world: Floats) -> Floats:
        attributes, entry = primitive["attributes"], self._content["nodes"][node]
        local = self._array(attributes["POSITION"])
        for weight, target in zip(weights, primitive.get("targets", ()), strict=False):
            if weight:
                local = local + weight * self._array(target["POSITION"])
        matrices = world[None, node, :3]
        if "skin" in entry and "JOINTS_0" in attributes:
            skin = self._content["skins"][entry["skin"]]
            inverses = self._array(skin["inverseBindMatrices"]).reshape(-1, 4, 4)
            joints = (world[skin["joints"]] @ inverses.transpose(0, 2, 1))[:, :3]
            chosen = joints[self._array(attributes["JOINTS_0"]).astype(int)]
            matrices = np.einsum("vk,vkij->vij", self._array(attributes["WEIGHTS_0"]), chosen)
        return (matrices[:, :, :3] @ local[:, :, None])[:, :, 0] + matrices[:, :, 3]
