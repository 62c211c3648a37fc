"""Whether the core's own model covers a character, on the frames that no probe falls on too."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...core.arrays import Floats
from ...core.measure.character import Character
from .clips import Source
from .dependencies import Dependencies, drivers_of, is_animated, plays_by_itself
from .simulations import unrepeatable_modifiers
from .skins import Part

AGREEMENT = 2e-5  # Of the rig's size.
# These change a mesh over time, with no curve or other object to show for it.
_TIMED_MODIFIERS = {"WAVE", "BUILD", "OCEAN", "MESH_CACHE", "MESH_SEQUENCE_CACHE"}
_KEEP_VERTICES = {"WEIGHTED_NORMAL", "NORMAL_EDIT", "TRIANGULATE", "EDGE_SPLIT", "UV_WARP"}
_TIMED_NODES = {"INPUT_SCENE_TIME"}
_RESHAPING_PATHS = ("delta_", "modifiers[")


def bones_are_plain(source: Source) -> bool:
    """Whether each node's matrix is its parent's times its own channels."""
    above = ancestors(source.binding.object)
    return _own_motion_is_plain(source) and not any(map(_moves, above))


def is_rigid_body(source: Source) -> bool:
    """Whether it is a lone mesh that only its own transform moves. Such a one needs no probing."""
    obj = source.binding.object
    if obj.type != "MESH" or obj.parent or obj.modifiers or obj.is_instancer or obj.mode == "EDIT":
        return False
    is_plain = _own_motion_is_plain(source) and bool((source.clip.slots >= 0).all())
    return is_plain and len(obj.data.vertices) > 0 and not (obj.data.shape_keys or _moves(obj.data))


def is_only_carried_along(source: Source) -> bool:
    """Whether an object without bones would be plain, but for the motion of its parents."""
    return not source.binding.object.pose and _own_motion_is_plain(source)


def _own_motion_is_plain(source: Source) -> bool:
    obj = source.binding.object
    return (
        _transform_is_plain(obj)
        and not any(path.startswith("delta_") for path, _ in source.addresses)
        and (source.binding.owner == obj or not is_animated(obj))
    )


def _transform_is_plain(obj: Any) -> bool:
    bones = obj.pose.bones if obj.pose else ()
    deltas = (*obj.delta_location, *obj.delta_rotation_euler, *obj.delta_rotation_quaternion[1:])
    return not (
        any(len(holder.constraints) for holder in (obj, *bones))
        or drivers_of(obj)
        or drivers_of(obj.data)
        or any(deltas)
        or any(scale != 1 for scale in obj.delta_scale)
        or not all(_inherits_fully(pose_bone.bone) for pose_bone in bones)
    )


def hierarchy_is_plain(top: Any, sources: Sequence[Source], dependencies: Dependencies) -> bool:
    """Whether all that follows `top` hangs rigidly from it, and only the `sources` move it."""
    objects = dependencies.followers([top])
    for source in sources:
        paths = (path for path, _ in source.addresses)
        if source.binding.owner not in objects or any(
            p.startswith(_RESHAPING_PATHS) for p in paths
        ):
            return False
    for obj in objects:
        hangs = obj == top or (obj.parent in objects and obj.parent_type == "OBJECT")
        rigid = _only_follows(obj, None) and not (obj.pose or obj.is_instancer or obj.rigid_body)
        if not (hangs and rigid and _transform_is_plain(obj)) or unrepeatable_modifiers(obj):
            return False
    others = dependencies.leaders(objects) - {source.binding.owner for source in sources}
    return not any(_moves(block) for block in others if block.id_type != "LIGHT")


def followers_are_plain(
    source: Source,
    objects: Sequence[Any],
    parts: Sequence[Part],
    character: Character,
    dependencies: Dependencies,
) -> bool:
    """Whether all the `objects` are carried by the nodes, or deformed by them and by shape keys."""
    obj, owner, shapes = source.binding.object, source.binding.owner, character.shape_values
    if shapes is None or (owner != obj and (shapes.channels >= 0).sum() < len(source.addresses)):
        return False
    if parts and obj.pose and any(b.use_deform and b.bbone_segments > 1 for b in obj.data.bones):
        return False
    if any(path.startswith("modifiers[") for path, _ in source.addresses):
        return False
    modelled = {obj, *(keys for part in parts for keys, _ in part.shapes)}
    for block in dependencies.leaders(objects) - modelled:
        if _moves(block) and block.id_type != "LIGHT":
            return False
    return all(_only_follows(each, obj) for each in objects)


def is_plain_skinning(source: Source, objects: Sequence[Any]) -> bool:
    """Whether only transforms are keyed, with no NLA, and vertices are only blended by weight."""
    data = source.binding.owner.animation_data
    if (source.clip.slots < 0).any() or (data and not plays_by_itself(data)):
        return False
    for obj in objects:
        deforming = [m for m in obj.modifiers if m.show_viewport and m.type not in _KEEP_VERTICES]
        if len(deforming) > 1 or not all(map(_blends_linearly, deforming)) or obj.is_instancer:
            return False
    return True


def _blends_linearly(modifier: Any) -> bool:
    return modifier.type == "ARMATURE" and not (
        modifier.use_deform_preserve_volume or modifier.use_bone_envelopes or modifier.vertex_group
    )


def _only_follows(follower: Any, obj: Any) -> bool:
    """Whether no other object can hold it back or push it, as a shrinkwrap's target can."""
    for modifier in follower.modifiers:
        target = getattr(modifier, "object", None) or getattr(modifier, "target", None)
        if modifier.show_viewport and (
            modifier.type in _TIMED_MODIFIERS or target not in (None, obj)
        ):
            return False
    return True


def _inherits_fully(bone: Any) -> bool:
    return bool(
        bone.use_inherit_rotation and bone.use_local_location and bone.inherit_scale == "FULL"
    )


def ancestors(obj: Any) -> list[Any]:
    return [obj.parent, *ancestors(obj.parent)] if obj.parent else []


def _moves(block: Any) -> bool:
    holders = [block, *block.pose.bones] if getattr(block, "pose", None) else [block]
    constrained = any(len(getattr(holder, "constraints", ())) for holder in holders)
    timed = any(node.type in _TIMED_NODES for node in getattr(block, "nodes", ()))
    return constrained or timed or is_animated(block) or bool(drivers_of(block))


def rounding_slack(size: float, world: Floats) -> float:
    """How far a point of the core's may be from Blender's, and still count as the same."""
    return float(AGREEMENT * size + 8 * np.spacing(np.float32(np.abs(world[:, :, 3]).max())))


def matrices_agree(own: Floats, world: Floats, slack: float) -> bool:
    """The core's and Blender's world matrices (3, nodes, 4, samples)."""
    apart = np.abs(world - own)
    return bool(
        apart[:, :, 3].max() <= slack
        and apart[:, :, :3].max() <= 5 * AGREEMENT * np.abs(own[:, :, :3]).max()
    )
