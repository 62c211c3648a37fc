"""Turns a clip from a file into a baked action, on a given armature or on a new one."""

from dataclasses import replace
from typing import Any

import bpy
import numpy as np
from mathutils import Matrix

from ...core.jobs import Job, part, run
from ...core.listing import some
from ...core.motion.bone_axes import bone_axes, visible_tails
from ...core.motion.clip import Clip
from ...core.motion.curve import BEZIER
from ...core.motion.rest_pose import in_rest_pose_of, misplaced_joints, upright_like
from ...core.motion.retarget import BONE_AXES, rest_matrices, retarget_job
from ...core.motion.rotations import component_count
from ...core.motion.skeleton import POSE_SLOTS
from ...core.motion.stem import stem
from ...core.notes import Notes
from ..scene import compat
from ..scene.bindings import resolves
from ..scene.clips import channel_address, metres_per_unit, read_skeleton, rotation_path
from ..scene.keyframes import write_curve, write_samples
from ..scene.temporary import removed_on_failure
from .staging import character_objects

SHORTEST_BONE = 1e-5  # Blender drops a bone much shorter than this.
_BAKED = "The keys were baked, since this rig has other axes, rotation modes or another rest pose"
_JOINT_AXES = "To keep the keys, the bones lie along the capture's Y axes, and not along the limbs"


def import_clips(
    clips: list[Clip], context: Any, onto: Any = None, notes: Notes | None = None
) -> list[Any]:
    """Run `import_job` to its end."""
    return run(import_job(clips, context, onto, notes or Notes()))


def import_job(clips: list[Clip], context: Any, onto: Any, notes: Notes) -> Job[list[Any]]:
    """Make an action of each clip, play each rig's first, and return the rigs.

    Closing the job removes what it has made.
    """
    rigs: dict[int, tuple[Any, tuple[str, ...]]] = {}
    to_play: dict[Any, tuple[Any, str]] = {}
    with removed_on_failure(context.view_layer) as made:
        for done, clip in enumerate(clips):
            notes.extend(clip.warnings)
            scale = clip.metres_per_unit / metres_per_unit(context.scene)
            if not onto and id(clip.skeleton) not in rigs:
                rig, _ = rigs[id(clip.skeleton)] = build_rig(clip, scale, context)
                made += filter(None, (rig, rig.data, rig.parent))
                if _keeps_joint_axes(clip):
                    notes.add(_JOINT_AXES)
                yield None
            rig, names = (onto, clip.skeleton.names) if onto else rigs[id(clip.skeleton)]
            clip = replace(clip, skeleton=replace(clip.skeleton, names=names))
            parts = _by_owner(clip, rig)
            if own := parts.get(rig):
                if onto:
                    scale = _size_ratio(own, rig) or scale
                    parts[rig] = yield from _fitted(own, rig, scale, context.scene, notes)
                else:
                    parts[rig] = yield from retarget_job(own, read_skeleton(rig), scale, notes)
                _note_side_effects(own, parts[rig], rig, notes)

            action = None
            for owner, played in parts.items():
                action, slot = _new_slot(action, clip, owner)
                made.append(action)
                action.use_fake_user = len(clips) > 1
                to_play.setdefault(owner, (action, slot))
                writing = _write_curves(played, action, slot)
                yield from part(writing, done / len(clips), (done + 1) / len(clips))
        for owner, (action, slot) in to_play.items():
            _play(owner, action, slot)
    if not onto:
        _time_scene_for(clips, context.scene)
    _note_other_rates(clips, context.scene, notes)
    return [onto] if onto else [rig for rig, _ in rigs.values()]


def _by_owner(clip: Clip, rig: Any) -> dict[Any, Clip]:
    """Split a clip into what plays on the rig and what plays on the shape keys of its meshes.

    A shape key's channel goes to a mesh that has it, and first to the one that its node names.
    """
    shaped = [o for o in character_objects(rig) if o.type == "MESH" and o.data.shape_keys]
    rows: dict[Any, list[int]] = {}
    for row, channel in enumerate(clip.channels):
        meshes = shaped if channel.prop.startswith("key_blocks[") else []
        meshes = [mesh for mesh in meshes if resolves(mesh.data.shape_keys, channel.prop)]
        named = [mesh for mesh in meshes if mesh.name == clip.skeleton.names[channel.node]]
        owner = (named or meshes)[0].data.shape_keys if meshes else rig
        rows.setdefault(owner, []).append(row)
    if len(rows) == 1:
        return dict.fromkeys(rows, clip)
    return {owner: clip.only_channels(own) for owner, own in rows.items()}


def _new_slot(action: Any, clip: Clip, owner: Any) -> tuple[Any, str]:
    """Return a new slot of the clip's action, which is made if it is None or takes no more."""
    if action and compat.HAS_SLOTS:
        slot = action.slots.new(owner.id_type, owner.name)
        action.layers[0].strips[0].channelbag(slot, ensure=True)
        return action, slot.identifier
    action, identifier = compat.new_action(clip.name, owner)
    for marker in clip.markers:
        add_marker(action, *marker)
    return action, identifier


def add_marker(action: Any, name: str, frame: float) -> None:
    """Add a pose marker on the nearest frame that Blender can have one on."""
    usable = name.encode("utf-8", "replace").decode().replace("\0", "")
    action.pose_markers.new(usable).frame = int(np.clip(round(frame), -(2**30), 2**30))


def _note_side_effects(clip: Clip, played: Clip, rig: Any, notes: Notes) -> None:
    if clip.curves and played.key_count > 2 * clip.key_count:
        notes.add(_BAKED)
    others = sorted({c.prop for c in played.channels if c.prop not in POSE_SLOTS})
    if idle := [path for path in others if not resolves(rig, path)]:
        notes.add(f"Kept in the action, but not on this rig: {some(idle)}")


def _play(owner: Any, action: Any, slot: str) -> None:
    data = owner.animation_data or owner.animation_data_create()
    data.use_tweak_mode = False
    if data.action and not data.action.library:
        data.action.use_fake_user = True
    compat.assign(data, action, slot)


def _time_scene_for(clips: list[Clip], scene: Any) -> None:
    scene.render.fps = max(round(clips[0].fps), 1)
    scene.render.fps_base = scene.render.fps / clips[0].fps
    scene.frame_end = max(scene.frame_end, *(round(clip.times[-1]) for clip in clips))


def _note_other_rates(clips: list[Clip], scene: Any, notes: Notes) -> None:
    for fps in sorted({clip.fps for clip in clips}):
        if abs(scene.render.fps / scene.render.fps_base / fps - 1) > 2e-4:
            notes.add(f"The clip is for {fps:.4g} frames a second, and the scene is not")


def _size_ratio(clip: Clip, rig: Any) -> float | None:
    """How much larger the rig's bones are than the clip's, so that a stride fits its legs."""
    source, target = clip.skeleton, read_skeleton(rig)
    theirs = dict(zip(target.names, np.linalg.norm(target.rest[:, :3, 3], axis=1), strict=True))
    inner = (source.parents >= 0) & ~source.is_object[source.parents] & ~stem(source)
    shared = [node for node in np.flatnonzero(inner) if source.names[node] in theirs]
    ours = np.linalg.norm(source.rest[shared, :3, 3], axis=1).sum()
    ratio = float(sum(theirs[source.names[node]] for node in shared) / ours) if ours else None
    # Within rounding it is the same rig, in the units that the clip gives.
    known = (1.0, clip.metres_per_unit / metres_per_unit(bpy.context.scene))
    return next((k for k in known if ratio and abs(ratio / k - 1) < 1e-4), ratio)


def _fitted(clip: Clip, rig: Any, scale: float, scene: Any, notes: Notes) -> Job[Clip]:
    """Return the clip on a rig that it may not have been made for, and note how well it fits."""
    skeleton = read_skeleton(rig)
    clip = upright_like(clip, skeleton)
    rewritten, changed = yield from in_rest_pose_of(clip, skeleton, scale)
    played = yield from retarget_job(rewritten, skeleton, scale, notes)
    if changed:
        notes.add(f"This rig has another rest pose; the keys of {changed} bones make up for it")
    if changed and any(bone.constraints for bone in rig.pose.bones):
        notes.add("The rig's constraints may move bones from where the clip has them")
    unit = metres_per_unit(scene) * float(np.abs(rig.matrix_world.to_scale()).mean())
    notes.extend(misplaced_joints(clip, played, scale, unit))
    return played


def _write_curves(played: Clip, action: Any, slot: str) -> Job[None]:
    skeleton = played.skeleton
    for done, (channel, curve) in enumerate(zip(played.channels, played.as_curves(), strict=True)):
        yield done / len(played.channels)
        group = (
            "Object Transforms"
            if skeleton.is_object[channel.node]
            else skeleton.names[channel.node]
        )
        path, index = channel_address(skeleton, channel)
        if not path or compat.fcurves(action, slot).find(path, index=index):
            continue
        fcurve = compat.new_fcurve(action, slot, path, index, group)
        if len(curve) == 1 or (curve.interpolation == BEZIER).any():
            write_curve(fcurve, curve)
        else:
            write_samples(fcurve, curve.times, curve.values, curve.interpolation)
        fcurve.extrapolation = "LINEAR" if curve.extrapolates else "CONSTANT"


def build_rig(clip: Clip, scale: float, context: Any) -> tuple[Any, tuple[str, ...]]:
    """The armature that Blender's importer would give for a capture, or the one that was stored.

    Returns it with the nodes' names, since Blender shortens long ones.
    """
    skeleton = clip.skeleton
    bones = np.flatnonzero(~skeleton.is_object)
    holder = int(np.argmax(skeleton.is_object)) if skeleton.is_object.any() else None
    name = clip.name if holder is None else skeleton.names[holder]
    rig: Any = bpy.data.objects.new(name, bpy.data.armatures.new(name) if len(bones) else None)
    context.collection.objects.link(rig)
    if context.object and context.object.mode != "OBJECT":
        bpy.ops.object.mode_set(mode="OBJECT")
    for obj in context.selected_objects:
        obj.select_set(False)
    rig.select_set(True)
    context.view_layer.objects.active = rig
    if holder is not None:
        _set_pose(rig, clip, holder, scale)
        if not np.allclose(skeleton.rest[holder], np.eye(4)):
            rig.parent = _parent_empty(name, skeleton.rest[holder], scale, context)
    names = list(skeleton.names)
    if len(bones):
        for node, own_name in zip(bones.tolist(), _add_bones(rig, clip, scale), strict=True):
            _set_pose(rig.pose.bones[own_name], clip, node, scale)
            names[node] = own_name
    return rig, tuple(names)


def _keeps_joint_axes(clip: Clip) -> bool:
    """Whether it is a capture with reduced keys, which turning its bones' axes would bake."""
    own_axes = clip.skeleton.up == "Y" and BONE_AXES not in clip.extras
    return own_axes and 2 * clip.key_count < clip.values.size


def _parent_empty(name: str, matrix: Any, scale: float, context: Any) -> Any:
    empty: Any = bpy.data.objects.new(f"{name} parent", None)
    context.collection.objects.link(empty)
    empty.matrix_world = Matrix(matrix.tolist())
    empty.location *= scale
    return empty


def _add_bones(rig: Any, clip: Clip, scale: float) -> list[str]:
    skeleton = clip.skeleton
    bones = np.flatnonzero(~skeleton.is_object)
    world = rest_matrices(skeleton)[bones]
    tails = visible_tails(skeleton, clip.metres_per_unit)[bones]
    if not _keeps_joint_axes(clip):
        world[:, :3, :3] = world[:, :3, :3] @ bone_axes(skeleton, bones, tails)
    world[:, :3, 3] *= scale
    bpy.ops.object.mode_set(mode="EDIT")
    made: dict[int, Any] = {}
    for node, matrix, tail in zip(bones.tolist(), world, tails, strict=True):
        bone = made[node] = rig.data.edit_bones.new(skeleton.names[node])
        bone.head = matrix[:3, 3]
        bone.tail = matrix[:3, 3] + matrix[:3, 1] * max(np.linalg.norm(tail) * scale, SHORTEST_BONE)
        bone.align_roll(matrix[:3, 2])
        bone.parent = made.get(int(skeleton.parents[node]))
        bone.use_connect = bool(skeleton.connected[node])
    names = [bone.name for bone in made.values()]
    bpy.ops.object.mode_set(mode="OBJECT")
    return names


def _set_pose(holder: Any, clip: Clip, node: int, scale: float) -> None:
    mode, pose = clip.skeleton.rotation_modes[node], clip.skeleton.pose[node]
    # Blender's importer names a capture's order as the file lists it, which is backward.
    backward = clip.skeleton.up == "Y" and len(mode) == 3 and BONE_AXES not in clip.extras
    backward = backward and not _keeps_joint_axes(clip)
    holder.rotation_mode = mode[::-1] if backward else mode
    holder.location, holder.scale = pose[:3] * scale, pose[7:]
    setattr(holder, rotation_path(mode), pose[3 : 3 + component_count(mode)])
