"""Builds rigs in real Blender, and measures them by Blender's own evaluation."""

import bpy
import numpy as np
from motions import wander

from kinepack.addon.scene import compat
from kinepack.addon.scene.clips import bone_path, rotation_path
from kinepack.addon.scene.keyframes import write_samples
from kinepack.addon.transfer import files
from kinepack.addon.transfer.importing import import_clips


def rig_from(clip):
    return import_clips([clip], bpy.context)[0]


def fcurves(owner):
    data = owner.animation_data
    return compat.fcurves(data.action, compat.slot_of(data))


def key_count(owner):
    return sum(len(fcurve.keyframe_points) for fcurve in fcurves(owner))


def keys_of(fcurve):
    return [
        (*k.co, *k.handle_left, *k.handle_right, k.interpolation) for k in fcurve.keyframe_points
    ]


def animate(owner, path, index, values, times=None, interpolation=1):
    data = owner.animation_data or owner.animation_data_create()
    if not data.action:
        compat.assign(data, *compat.new_action("Action", owner))
    fcurve = fcurves(owner).find(path, index=index)
    fcurve = fcurve or compat.new_fcurve(data.action, compat.slot_of(data), path, index)
    times = np.arange(1.0, len(values) + 1) if times is None else np.array(times, float)
    write_samples(fcurve, times, np.array(values, float), interpolation)
    return fcurve


def sway(rig, bone, prop, size, frames=40, seed=0):
    pose_bone = rig.pose.bones[bone]
    prop = rotation_path(pose_bone.rotation_mode) if prop == "rotation" else prop
    rng = np.random.default_rng(seed)
    for index, rest in enumerate(getattr(pose_bone, prop)):
        animate(rig, f"{bone_path(bone)}.{prop}", index, rest + size * wander(rng, frames))


def add_mesh(name, vertices, faces=()):
    mesh = bpy.data.meshes.new(name)
    mesh.from_pydata([tuple(vertex) for vertex in vertices], [], faces)
    obj = bpy.data.objects.new(name, mesh)
    bpy.context.scene.collection.objects.link(obj)
    return obj


def add_skin(rig, girth=0.25):
    """Vertices far out around each deforming bone, blended with its parent."""
    bones, rng = [bone for bone in rig.data.bones if bone.use_deform], np.random.default_rng(0)
    skin = add_mesh(
        "Skin",
        [np.array(b.head_local) + rng.normal(size=3) * girth for b in bones for _ in range(20)],
        [range(first, first + 4) for first in range(0, 20 * len(bones), 4)],
    )
    groups = {bone.name: skin.vertex_groups.new(name=bone.name) for bone in bones}
    for vertex in range(20 * len(bones)):
        bone = bones[vertex // 20]
        groups[bone.name].add([vertex], rng.uniform(0.2, 1), "REPLACE")
        if bone.parent and bone.parent.use_deform:
            groups[bone.parent.name].add([vertex], rng.uniform(0, 0.8), "REPLACE")
    skin.parent = rig
    skin.modifiers.new("Armature", "ARMATURE").object = rig
    return skin


def play(times, shell=0.03):
    """(times, points, 3): around every joint of every rig, and every vertex, in the scene."""
    scene, poses = bpy.context.scene, []
    around = np.vstack([np.eye(3), -np.eye(3)]) * shell
    for time in times:
        scene.frame_set(int(time), subframe=time % 1)
        parts = []
        for obj in sorted(scene.objects, key=lambda o: o.name):
            world = np.array(obj.matrix_world)
            if obj.type == "MESH":
                mesh = obj.evaluated_get(bpy.context.evaluated_depsgraph_get()).data
                local = np.empty(3 * len(mesh.vertices), np.float32)
                mesh.vertices.foreach_get("co", local)
            elif obj.type == "ARMATURE":
                local_shell = around / np.abs(obj.matrix_world.to_scale()).mean()
                matrices = [
                    np.array(bone.matrix) for bone in obj.pose.bones if bone.bone.use_deform
                ]
                local = np.vstack([local_shell @ m[:3, :3].T + m[:3, 3] for m in matrices])
            else:
                local = around
            parts.append(np.array(local).reshape(-1, 3) @ world[:3, :3].T + world[:3, 3])
        poses.append(np.vstack(parts))
    return np.array(poses)


def apart_mm(a, b):
    return np.linalg.norm(a - b, axis=-1).max() * 1000


def compress(times=range(1, 41), **options):
    """Click the button at 1 mm, check the promise in Blender, and return the error in mm."""
    before = play(times)
    assert bpy.ops.kinepack.compress_action(**{"tolerance": 0.001} | options) == {"FINISHED"}
    error = apart_mm(before, play(times))
    assert error <= 1.003, error
    return error


def save_and_reopen(path):
    files.save_blend(path)
    files.open_file(path)


def override(collection, editable=True):
    """Put a library override of a linked collection into the scene."""
    children = bpy.context.scene.collection.children
    children.link(collection)
    collection.override_hierarchy_create(
        bpy.context.scene, bpy.context.view_layer, do_fully_editable=editable
    )
    if collection in children[:]:
        children.unlink(collection)
