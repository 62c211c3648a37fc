"""A character's size, quickly and without posing it, so that a panel can show a share of it."""

from itertools import product
from typing import Any

import numpy as np

from ...core.arrays import Floats
from ...core.measure.body import rig_size, rigid_bind
from ...core.measure.character import Character
from ...core.measure.skin import Skin
from ...core.motion.clip import Channel, Clip
from ...core.motion.stem import stem
from ..scene.bindings import Binding
from ..scene.clips import channel_address, metres_per_unit, read_skeleton
from . import watching


def size_in_metres(binding: Binding, scene: Any) -> float:
    """As compressing will find it, but for what modifiers do to the meshes."""
    obj, scale = binding.object, _scale(binding.object)
    unscaled = watching.remembered(obj, "size", lambda: _size(binding, scene) / scale)
    return unscaled * scale * metres_per_unit(scene)


def _scale(obj: Any) -> float:
    return float(np.abs(obj.matrix_world.to_scale()).mean()) or 1.0


def _size(binding: Binding, scene: Any) -> float:
    obj, skeleton = binding.object, read_skeleton(binding.object)
    # Of the motion, only how far the root and the hips travel has a part in the size.
    channels, extremes = [], []
    for node, index in product({0, *np.flatnonzero(stem(skeleton)).tolist()}, range(3)):
        channel = Channel(node, "location", index)
        path, _ = channel_address(skeleton, channel)
        if (fcurve := binding.fcurves.find(path, index=index)) and len(fcurve.keyframe_points):
            keys = np.empty((len(fcurve.keyframe_points), 2), np.float32)
            fcurve.keyframe_points.foreach_get("co", keys.ravel())
            channels.append(channel)
            extremes.append((keys[:, 1].min(), keys[:, 1].max()))
    values = np.array(extremes, float).reshape(-1, 2)
    clip = Clip(obj.name, skeleton, tuple(channels), np.array([1.0, 2.0]), values, 1.0)

    below = {obj, *obj.children_recursive}
    meshes = [o for o in scene.objects if o.type == "MESH" and len(o.data.vertices)]
    meshes = [mesh for mesh in meshes if mesh in below or mesh.find_armature() == obj]
    if not meshes:
        return rig_size(clip, Character())
    corners = np.vstack([_box_at_rest(mesh, obj) for mesh in meshes])
    owners = np.zeros(len(corners), np.int64)
    deformed = any(mesh.find_armature() == obj for mesh in meshes)
    measured = None
    if deformed and any(bone.use_deform for bone in obj.data.bones):
        measured = np.array([False, *(obj.data.bones[n].use_deform for n in skeleton.names[1:])])
    # The last node is a bone wherever there are bones, and the core sizes a rig by its bones.
    owners += len(skeleton) - 1
    local = np.linalg.inv(skeleton.in_armature()[-1])
    bind = rigid_bind(corners @ local[:3, :3].T + local[:3, 3], owners, len(skeleton))
    return rig_size(clip, Character(Skin(bind, owners, deformed), measured))


def _box_at_rest(mesh: Any, rig: Any) -> Floats:
    """(2, 3): the least and the greatest corner, in the rig's own space."""
    matrix, holder = rig.matrix_world.inverted_safe() @ mesh.matrix_world, mesh
    while holder.parent and holder.parent != rig:
        holder = holder.parent
    if holder.parent_type == "BONE" and rig.pose and holder.parent_bone in rig.pose.bones:
        bone = rig.pose.bones[holder.parent_bone]
        matrix = bone.bone.matrix_local @ bone.matrix.inverted_safe() @ matrix
    points = np.empty((len(mesh.data.vertices), 3), np.float32)
    mesh.data.vertices.foreach_get("co", points.ravel())
    points = points @ np.array(matrix)[:3, :3].T + np.array(matrix)[:3, 3]
    return np.array([points.min(axis=0), points.max(axis=0)])
