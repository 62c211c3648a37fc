"""Which object or bone each node of an exported FBX is, and the nodes' curves in a take."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import bpy
import numpy as np

from ...core.arrays import Floats
from ...core.exchange.fbx.baked import straight_keys, transform_keys
from ...core.formats.fbx.curves import ZERO_FRAME
from ...core.formats.fbx.meshes import (
    FOCUS_UNITS,
    SHAPE_PERCENT,
    camera_of,
    clusters_of,
    geometry_of,
    shape_channels,
)
from ...core.formats.fbx.new_takes import add_take, add_track
from ...core.formats.fbx.nodes import affine, aim_of
from ...core.formats.fbx.objects import FbxObject
from ...core.formats.fbx.scene import Scene
from ...core.jobs import Job, part
from ...core.motion.transforms import Transforms, in_space_of
from .baking import BakedTake, Baker, EulerAxes, Property
from .reaches import Joint
from .takes import TAKE_SPAN, SceneTake, plays

INSTANCE_SEPARATOR = "|Dupli|"  # The exporter names an instance after its empty and its object.


@dataclass(frozen=True, eq=False)
class ExportedScene:
    """An FBX that Blender's exporter has written without animation."""

    file: Scene
    objects: list[Any]  # All that were exported, with those that are only instanced.
    scale: float  # The file's units in one of the scene's.

    @cached_property
    def joints(self) -> dict[int, Joint]:
        """The object or bone of each node, by its number. They are matched by name and place."""
        nodes = self.file.nodes
        by_name = {_exported_name(obj): obj for obj in self.objects}
        joints: dict[int, Joint] = {}
        for node, model in enumerate(nodes.models):
            rig = joints.get(nodes.parents[node], (None, ""))[0]
            name = model.name.rpartition(INSTANCE_SEPARATOR)[2]
            if nodes.is_bone[node] and rig and rig.pose and model.name in rig.pose.bones:
                joints[node] = rig, model.name
            elif name in by_name:
                joints[node] = by_name[name], ""
        return joints

    @cached_property
    def skinned(self) -> set[int]:
        """The nodes whose meshes follow bones. The file has them at its root, and still."""
        meshes = {
            node: geometry_of(self.file, self.file.nodes.models[node]) for node in self.joints
        }
        return {node for node, mesh in meshes.items() if mesh and clusters_of(self.file, mesh)}

    def is_instance(self, node: int) -> bool:
        return INSTANCE_SEPARATOR in self.file.nodes.models[node].name

    @cached_property
    def hierarchy(self) -> dict[Joint, Joint | None]:
        """The parent that carries each joint, with parents first."""
        parents = self.file.nodes.parents
        hierarchy: dict[Joint, Joint | None] = {}
        for node, joint in self.joints.items():
            parent = None if self.is_instance(node) else self.joints.get(parents[node])
            hierarchy.setdefault(joint, parent)
        for obj in (self.joints[node][0] for node in self.skinned):
            if obj.parent and (obj.parent, "") in hierarchy:  # What hangs from a skin goes along.
                hierarchy[obj, ""] = obj.parent, ""

        def depth(joint: Joint | None) -> int:
            count = 0
            while joint:
                joint = hierarchy[joint]
                count += 1
            return count

        return {joint: hierarchy[joint] for joint in sorted(hierarchy, key=depth)}

    @cached_property
    def axes(self) -> EulerAxes:
        """The turn from each joint's axes, and from the world's, to those of the file."""
        nodes = self.file.nodes
        axes: dict[Joint | None, Floats] = {None: nodes.to_z_up}
        for node, joint in self.joints.items():
            axes[joint] = aim_of(nodes.models[node])[:3, :3].T
        return axes

    def in_file(self, node: int, world: Floats) -> Floats:
        """Convert world matrices of Blender's to those of a node, with Z up."""
        return affine(np.eye(3) * self.scale) @ world @ aim_of(self.file.nodes.models[node]).T

    def other_tracks(self, take: SceneTake) -> dict[Property, tuple[FbxObject, str, float]]:
        """Return the keyed numbers that the file has a place for, each with that and its factor."""
        keyed = {(b.owner, c.data_path) for b in take.bindings for c in b.fcurves if plays(c)}
        tracks = {}
        for node, (obj, bone) in self.joints.items():
            model = self.file.nodes.models[node]
            if (camera := camera_of(self.file, model)) and obj.data in take.movers:
                tracks[obj.data, "lens"] = camera, "FocalLength", 1.0
                tracks[obj.data, "dof.focus_distance"] = (
                    camera,
                    "FocusDistance",
                    FOCUS_UNITS * self.scale,
                )
            holder = obj.pose.bones[bone] if bone else obj
            prefix = holder.path_from_id() if bone else ""
            for name, value in holder.items():
                path = f'{prefix}["{bpy.utils.escape_identifier(name)}"]'
                is_number = isinstance(value, int | float) and name in model.properties
                if is_number and (obj, path) in keyed:
                    tracks[obj, path] = model, name, 1.0
        return tracks


def _exported_name(obj: Any) -> str:
    return f"{obj.name}_L_{obj.library.name}" if obj.library else obj.name


def frame_offset(take: SceneTake) -> float:
    """Return what turns a frame of the scene into one of the file.

    A take starts at time zero, unless it came from an FBX. Then it keeps the times that it had.
    """
    return 0.0 if _stated_seconds(take) else ZERO_FRAME - take.first


def _stated_seconds(take: SceneTake) -> Any:
    return take.bindings[0].action.get(TAKE_SPAN) if take.bindings else None


def write_take(scene: ExportedScene, take: SceneTake, baker: Baker) -> Job[None]:
    """Bake a take, and add it to the file with a key on every sample."""
    others = scene.other_tracks(take)
    baked = yield from part(baker.bake(take, scene.hierarchy, others, scene.axes), 0, 0.9)
    file = scene.file
    frames = baked.frames + frame_offset(take)
    first, last = frames[[0, -1]]
    if seconds := _stated_seconds(take):
        first, last = ZERO_FRAME + np.array(seconds) * file.clock.fps
    layer = add_take(file.objects, file.clock, take.name, (first, last))
    yield from _write_transforms(scene, take, baked, layer)

    tracks = {
        (target, name): baked.played[key] * factor for key, (target, name, factor) in others.items()
    }
    for node, (obj, bone) in scene.joints.items():
        geometry = geometry_of(file, file.nodes.models[node])
        keys: Any = obj.data.shape_keys if obj.type == "MESH" and not bone else None
        for channel in shape_channels(file, geometry) if geometry and keys in take.movers else ():
            tracks[channel, SHAPE_PERCENT] = (
                100 * baked.played[keys][:, keys.key_blocks.find(channel.name)]
            )
    for (target, name), values in tracks.items():
        add_track(file.objects, layer, target, name, [straight_keys(file.clock, frames, values)])
        yield None


def _write_transforms(
    scene: ExportedScene, take: SceneTake, baked: BakedTake, layer: FbxObject
) -> Job[None]:
    """A node counts from its parent as that was written, so that lost shear does not add up."""
    file = scene.file
    nodes = file.nodes
    frames = baked.frames + frame_offset(take)
    written: dict[int, Floats] = {}
    for node, joint in scene.joints.items():
        parent = int(nodes.parents[node])
        is_carried = parent in scene.skinned and joint[0] in baked.played
        if node in scene.skinned or not (joint[0] in take.movers or is_carried):
            continue
        world = scene.in_file(node, baked.world(joint))
        above = np.broadcast_to(_space_of(scene, node, baked, written), world.shape)
        parts = Transforms.of(in_space_of(above, world))
        written[node] = above @ parts.matrices()
        zoom = np.linalg.norm(above[:, :3, :3], axis=1).max() or 1
        reach = float(np.abs(world[:, :3, 3]).max() / zoom)
        still = {name: values[:, node] for name, values in nodes.defaults.items()}
        for name, curves in transform_keys(file.clock, frames, parts, still, reach).items():
            add_track(file.objects, layer, nodes.models[node], name, curves)
        yield None


def _space_of(
    scene: ExportedScene, node: int, baked: BakedTake, written: dict[int, Floats]
) -> Floats:
    """Return the matrices from which a node's keys count."""
    nodes = scene.file.nodes
    parent = int(nodes.parents[node])
    if parent < 0:
        return affine(nodes.to_z_up)
    if parent not in scene.joints or parent in scene.skinned:
        return nodes.at_rest[parent]
    if scene.is_instance(node):  # Its object is played where the collection has it.
        collection = scene.joints[parent][0].instance_collection
        offset = np.array(collection.instance_offset if collection else (0, 0, 0))
        return scene.in_file(parent, affine(shift=offset))
    if parent in written:
        return written[parent]
    return scene.in_file(parent, baked.world(scene.joints[parent]))
