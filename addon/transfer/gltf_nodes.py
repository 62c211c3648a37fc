"""Which object or bone each node of an exported glTF file is, and the nodes' tracks in a take."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from ...core.arrays import Floats, Mask
from ...core.formats.gltf.document import Document
from ...core.formats.gltf.scene import DEFAULTS
from ...core.formats.gltf.tracks import LINEAR, STEP, Track, aligned, single
from ...core.jobs import Job
from ...core.motion.clip import nearest
from ...core.motion.plain import Z_UP_TO_Y_UP
from .staging import ExportStage, bone_matrices, instanced_by
from .takes import SceneTake, distinct

TO_Y_UP = np.eye(4)
TO_Y_UP[:3, :3] = Z_UP_TO_Y_UP
# A linear track holds a step as a ramp of this many frames: a third of a millisecond at 30 fps.
STEP_RAMP = 0.01
JUMP = 10 * STEP_RAMP  # A track steps where this share of a frame's change falls in the ramp.
STILL = 4e-6  # Blender poses in 32 bits. A track that moves less, for its size, is constant.


@dataclass(frozen=True, eq=False)
class ExportedNode:
    index: int
    parent: "ExportedNode | None"
    object: Any
    bone: str | None = None
    skinned: bool = False  # Then its own transform has no effect.
    shapes: tuple[str, ...] = ()  # The shape keys that are its morph targets.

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
            found.append(ExportedNode(index, parent, by_name[name], None, "skin" in node, shapes))
        else:
            continue
        pending += [(child, found[-1]) for child in node.get("children", ())]
    return found


def bake_take(
    stage: ExportStage, take: SceneTake, document: Document, nodes: list[ExportedNode]
) -> Job[list[Track]]:
    """Tracks with a key on every frame, and on every key between frames."""
    moving = [node for node in nodes if node.object in take.movers and not node.skinned]
    morphing = [n for n in nodes if n.shapes and n.object.data.shape_keys in take.movers]
    objects = {node.object for node in moving} | {p.object for p in map(_carrier, moving) if p}

    def read(graph: Any) -> dict[Any, Any]:
        state: dict[Any, Any] = {}
        for obj in objects:
            posed = obj.evaluated_get(graph)
            state[obj] = np.array(posed.matrix_world)
            if obj.pose:
                state[obj.pose] = bone_matrices(posed)
        for node in morphing:
            blocks = node.object.data.shape_keys.evaluated_get(graph).key_blocks
            state[node] = [blocks[name].value for name in node.shapes]
        return state

    frames, in_ramp = _frames(stage, take)
    states = yield from stage.sample(take, frames, read)
    played = {key: np.array([state[key] for state in states]) for key in states[0]}
    seconds = single((frames - stage.zero_frame(take, 0)) / stage.fps)
    tracks = [_track(n.index, "weights", seconds, played[n].T, in_ramp) for n in morphing]
    written: dict[ExportedNode, Floats] = {}
    for node in moving:
        above, local, rounding = _local_matrices(node, played, written)
        parts = _decomposed(local)
        if node.bone:
            written[node] = above @ composed(*(values.T for values in parts.values()))
        for path, values in parts.items():
            default = np.array(document.json["nodes"][node.index].get(path, DEFAULTS[path]), float)
            values = _settled(values, default, rounding if path == "translation" else STILL, path)
            tracks.append(_track(node.index, path, seconds, values, in_ramp))
        yield None
    return tracks


def baked_frames(take: SceneTake) -> Floats:
    """Its ends and keys, and the whole frames wherever those are more than a frame apart."""
    ends = take.first, take.last
    keyed = distinct(np.clip(np.append(take.key_frames[0], ends), *ends))
    whole = np.arange(np.ceil(keyed[0]), keyed[-1])
    gaps = np.diff(keyed)[np.searchsorted(keyed, whole, "right") - 1]
    return distinct(np.append(keyed, whole[gaps > 1]))


def _frames(stage: ExportStage, take: SceneTake) -> tuple[Floats, Mask]:
    """The frames to sample, and which of them are only there to be just before a step."""
    jumps = take.key_frames[1]
    own = {binding.owner for binding in take.bindings}
    for other in stage.takes:  # What plays beside it may make its movers step too.
        beside = other.playing and own.isdisjoint(binding.owner for binding in other.bindings)
        if other.movers & take.movers and (beside or not own):
            theirs = other.key_frames[1]
            # The NLA shifts and stretches actions, so there a step may come on any frame.
            jumps = np.append(jumps, baked_frames(take) if len(theirs) and not own else theirs)
    frames = distinct(np.clip(np.append(baked_frames(take), jumps), take.first, take.last))
    jumps = frames[np.unique(nearest(frames, jumps))]
    ramps = np.maximum(STEP_RAMP, 4 * np.spacing(np.abs(jumps).astype(np.float32)))
    room = np.diff(frames, prepend=frames[0])[np.searchsorted(frames, jumps)] > 2 * ramps
    sampled = np.union1d(frames, (jumps - ramps)[room])
    return sampled, ~np.isin(sampled, frames)


def _carrier(node: ExportedNode) -> ExportedNode | None:
    """The node in whose space this one's transform is, or None for the world's."""
    parent = node.parent
    while parent and parent.skinned:
        parent = parent.parent
    return None if parent and node.object in instanced_by(parent.object) else parent


def _local_matrices(
    node: ExportedNode, played: dict[Any, Floats], written: dict[ExportedNode, Floats]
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
    sound = _is_sound(above)
    local = np.linalg.pinv(above) @ own
    if sound.any():  # Under a parent that is scaled to nothing, it stays as it was.
        local = local[_nearest_of(sound)]
    zoom = np.linalg.norm(above[:, :3, :3], axis=1).max() or 1
    return above, local, float(STILL / 4 * np.abs(own[:, :3, 3]).max() / zoom)


def _is_sound(matrices: Floats) -> Mask:
    return np.linalg.norm(matrices[:, :3, :3], axis=1).min(axis=1) > 1e-9


def _nearest_of(chosen: Mask) -> np.ndarray:
    places = np.flatnonzero(chosen)
    return places[nearest(places.astype(float), np.arange(len(chosen), dtype=float))]


def _decomposed(local: Floats) -> dict[str, Floats]:
    """Each (components, frames). Shear has no place among them."""
    scale = np.linalg.norm(local[:, :3, :3], axis=1)
    scale[np.linalg.det(local[:, :3, :3]) < 0] *= -1
    sound, rotation = _is_sound(local), np.tile([0.0, 0, 0, 1], (len(local), 1))
    if sound.any():
        taken = _nearest_of(sound)
        rotation = Rotation.from_matrix(local[taken, :3, :3] / scale[taken, None]).as_quat()
    return {"translation": local[:, :3, 3].T, "rotation": aligned(rotation.T), "scale": scale.T}


def composed(places: Floats, turns: Floats, scales: Floats) -> Floats:
    """(n, 4, 4) from glTF's translations (n, 3), rotations (n, 4) and scales (n, 3)."""
    matrices = np.tile(np.eye(4), (len(places), 1, 1))
    matrices[:, :3, :3] = Rotation.from_quat(turns).as_matrix() * scales[:, None]
    matrices[:, :3, 3] = places
    return matrices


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
