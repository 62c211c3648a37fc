"""Whether the core's own model covers a character, on the frames that no probe falls on too."""

from collections.abc import Sequence
from typing import Any

from ...core.measure.character import Character
from .clips import Source
from .dependencies import Dependencies, drivers_of, is_animated
from .skins import Part

# These change a mesh over time, with no curve or other object to show for it.
_TIMED_MODIFIERS = {"WAVE", "BUILD", "OCEAN", "MESH_CACHE", "MESH_SEQUENCE_CACHE"}


def bones_are_plain(source: Source) -> bool:
    """Whether each node's matrix is its parent's times its own channels."""
    obj = source.take.object
    bones = obj.pose.bones if obj.pose else ()
    deltas = (*obj.delta_location, *obj.delta_rotation_euler, *obj.delta_rotation_quaternion[1:])
    return not (
        any(len(holder.constraints) for holder in (obj, *bones))
        or drivers_of(obj)
        or drivers_of(obj.data)
        or any(deltas)
        or any(scale != 1 for scale in obj.delta_scale)
        or any(path.startswith("delta_") for path, _ in source.addresses)
        or (source.take.owner != obj and is_animated(obj))
        or not all(_inherits_fully(pose_bone.bone) for pose_bone in bones)
        or any(_moves(above) for above in _ancestors(obj))
    )


def followers_are_plain(
    source: Source,
    objects: Sequence[Any],
    parts: Sequence[Part],
    character: Character,
    dependencies: Dependencies,
) -> bool:
    """Whether all the `objects` are carried by the nodes, or deformed by them and by shape keys."""
    obj, owner, shapes = source.take.object, source.take.owner, character.shape_values
    if shapes is None or (owner != obj and (shapes.channels >= 0).sum() < len(source.addresses)):
        return False
    if parts and obj.pose and any(b.use_deform and b.bbone_segments > 1 for b in obj.data.bones):
        return False
    if any(path.startswith("modifiers[") for path, _ in source.addresses):
        return False
    modelled = {obj, *(keys for part in parts for keys, _ in part.shapes)}
    for block in dependencies.leaders(objects) - modelled:
        if _moves(block) and block.id_type not in ("LIGHT", "NODETREE"):
            return False
    return all(_only_follows(each, obj) for each in objects)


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


def _ancestors(obj: Any) -> list[Any]:
    return [obj.parent, *_ancestors(obj.parent)] if obj.parent else []


def _moves(block: Any) -> bool:
    holders = [block, *block.pose.bones] if getattr(block, "pose", None) else [block]
    constrained = any(len(getattr(holder, "constraints", ())) for holder in holders)
    return constrained or is_animated(block) or bool(drivers_of(block))
