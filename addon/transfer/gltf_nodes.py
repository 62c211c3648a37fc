"""Which object or bone each node of an exported glTF file is, and the nodes' tracks in a take."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.arrays import Floats, Mask
from ...core.formats.gltf.document import Document
from ...core.formats.gltf.scene import DEFAULTS
from ...core.formats.gltf.tracks import LINEAR, STEP, Track, aligned, single
from ...core.jobs import Job
from ...core.motion.plain import Z_UP_TO_Y_UP
from ...core.motion.transforms import Transforms, in_space_of
from .baking import STEP_RAMP, BakedTake, Hierarchy
from .reaches import Joint
from .staging import instanced_by
from .takes import SceneTake

TO_Y_UP = np.eye(4)
TO_Y_UP[:3, :3] = Z_UP_TO_Y_UP
JUMP = 10 * STEP_RAMP  # A track steps where this share of a frame's change falls in the ramp.
STILL = 4e-6  # Blender poses in 32 bits. A track that moves less, for its size, is constant.


@dataclass(frozen=True, eq=False)
class ExportedNode:
    index: int
    parent: "ExportedNode | None"
    object: Any
    bone: str | None = None
    has_mesh: bool = False
    skinned: bool = False  # Then its own transform has no effect.
    shapes: tuple[str, ...] = ()  # The shape keys that are its morph targets.

    @property
    def joint(self) -> Joint:
        return self.object, self.bone or ""

    @property
    def axes(self) -> Floats:
        """The exporter turns a mesh's or an empty's own axes to Y up, and leaves the others'."""
        return np.eye(4) if self.bone or self.object.type in ("CAMERA", "LIGHT") else TO_Y_UP.T


def exported_nodes(document: Document, objects: list[Any]) -> list[ExportedNode]:
    """Matched by name and by place in the hierarchy, each after its parent."""
    content, by_name = document.json, {obj.name: obj for obj in objects}
    joints = {joint for skin in content.get("skins", ()) for joint in skin["joints"]}
    found: list[ExportedNode] = []
    pending: list[tuple[int, ExportedNode | None]]
    pending = [(root, None) for scene in content["scenes"] for root in scene.get("nodes", ())]
    while pending:
        index, parent = pending.pop(0)
        node = content["nodes"][index]
        name, rig = node.get("name"), parent.object if parent and parent.object.pose else None
        if rig and name in rig.pose.bones and (index in joints or name not in by_name):
            found.append(ExportedNode(index, parent, rig, name))
        elif name in by_name and index not in joints:
            mesh = content["meshes"][node["mesh"]] if "mesh" in node else {}
            shapes = tuple(mesh.get("extras", {}).get("targetNames", ()))
            obj = by_name[name]
            found.append(ExportedNode(index, parent, obj, None, bool(mesh), "skin" in node, shapes))
        else:
            continue
        pending += [(child, found[-1]) for child in node.get("children", ())]
    return found


def hierarchy_of(nodes: list[ExportedNode]) -> Hierarchy:
    """Return the parent from which each node's keys count in the file."""
    carriers = {node.joint: _carrier(node) for node in nodes if not node.skinned}
    return {joint: parent.joint if parent else None for joint, parent in carriers.items()}


def take_tracks(
    take: SceneTake, baked: BakedTake, document: Document, nodes: list[ExportedNode]
) -> Job[list[Track]]:
    """Return the tracks of the nodes that a take moves, with a key on each of its samples."""
    seconds = single(baked.seconds)
    tracks = []
    for node in nodes:
        if node.shapes and (keys := node.object.data.shape_keys) in take.movers:
            weights = baked.played[keys][:, [keys.key_blocks.find(name) for name in node.shapes]]
            tracks.append(_track(node.index, "weights", seconds, weights.T, baked.in_ramp))
    written: dict[ExportedNode, Floats] = {}
    for node in (node for node in nodes if node.object in take.movers and not node.skinned):
        above, local, rounding = _local_matrices(node, baked.played, written)
        parts = Transforms.of(local)
        if node.bone:
            written[node] = above @ parts.matrices()
        for path, usual in DEFAULTS.items():
            values = aligned(parts.rotation.T) if path == "rotation" else getattr(parts, path).T
            default = np.array(document.json["nodes"][node.index].get(path, usual), float)
            values = _settled(values, default, rounding if path == "translation" else STILL, path)
            tracks.append(_track(node.index, path, seconds, values, baked.in_ramp))
        yield None
    return tracks


def _carrier(node: ExportedNode) -> ExportedNode | None:
    """The node in whose space this one's transform is, or None for the world's."""
    parent = node.parent
    while parent and parent.skinned:
        parent = parent.parent
    return None if parent and node.object in instanced_by(parent.object) else parent


def _local_matrices(
    node: ExportedNode, played: Mapping[Any, Floats], written: dict[ExportedNode, Floats]
) -> tuple[Floats, Floats, float]:
    """The parent's matrices (frames, 4, 4), the node's in those, and how far rounding moves it.

    A bone counts from its parent as that was `written`, so that lost shear does not add up.
    """

    def matrices(of: ExportedNode, in_rig: bool) -> Floats:
        world = played[of.object]
        own = np.broadcast_to(np.eye(4), world.shape) if in_rig else world
        if of.bone:
            own = own @ played[of.object.pose][:, of.object.pose.bones.find(of.bone)]
        elif instanced_by(of.object):
            own = own.copy()
            own[:, :3, 3] -= own[:, :3, :3] @ np.array(
                of.object.instance_collection.instance_offset
            )
        return TO_Y_UP @ own @ of.axes

    parent, in_rig = _carrier(node), node.bone is not None  # In the rig's space, less is rounded.
    own = matrices(node, in_rig)
    above = matrices(parent, in_rig) if parent else np.broadcast_to(np.eye(4), own.shape)
    if in_rig and parent in written:
        above = written[parent]
    local = in_space_of(above, own)
    zoom = np.linalg.norm(above[:, :3, :3], axis=1).max() or 1
    return above, local, float(STILL / 4 * np.abs(own[:, :3, 3]).max() / zoom)


def _settled(values: Floats, default: Floats, rounding: float, path: str) -> Floats:
    """Without the flicker of rounding, if that is all that they have."""
    if path == "rotation" and default @ values[:, 0] < 0:
        values = -values
    for level in (default, values.mean(axis=1)):
        if np.abs(values - level[:, None]).max() <= rounding + STILL * np.abs(level).max():
            return np.broadcast_to(level[:, None], values.shape)
    return values


def _track(node: int, path: str, seconds: Floats, values: Floats, in_ramp: Mask) -> Track:
    changes = np.abs(np.diff(values)).max(axis=0, initial=0)
    changes[changes <= STILL * np.abs(values).max()] = 0
    if not changes[~in_ramp[:-1]].any():  # It is constant, or moves only in steps.
        keys = np.unique([0, *(np.flatnonzero(changes) + 1), len(seconds) - 1])
        return Track(node, path, STEP, seconds[keys], values[:, keys])
    kept, ramps = ~in_ramp, np.flatnonzero(in_ramp)
    kept[ramps] = changes[ramps] > JUMP * changes[ramps - 1]
    return Track(node, path, LINEAR, seconds[kept], values[:, kept])
