"""What differs between Blender 4.2 and 5.x.

4.2 has only `Action.fcurves`; 4.4 adds slots; 5.0 drops `fcurves` and selects on the pose bone.
A slot is passed around by its identifier, which survives a copy; without slots it is "".
"""

import traceback
from typing import Any

import bpy

HAS_SLOTS = "slots" in bpy.types.Action.bl_rna.properties
# From 4.5 on, a path field must say that it takes a path such as "//takes".
PATH_OPTIONS: set[Any] = {"PATH_SUPPORTS_BLEND_RELATIVE"} if bpy.app.version >= (4, 5) else set()


def slots(action: Any) -> list[tuple[str, str]]:
    """Each slot's identifier, and the type of data that it animates."""
    if HAS_SLOTS:
        return [(slot.identifier, slot.target_id_type) for slot in action.slots]
    return [("", action.id_root)]


def slot_of(player: Any) -> str:
    """The slot that animation data or an NLA strip plays."""
    return player.action_slot.identifier if HAS_SLOTS and player.action_slot else ""


def _bag(action: Any, slot: str) -> Any:
    if not HAS_SLOTS:
        return action
    if slot not in action.slots or not action.layers or not action.layers[0].strips:
        return None
    return action.layers[0].strips[0].channelbag(action.slots[slot])


def fcurves(action: Any, slot: str) -> Any:
    bag = _bag(action, slot)
    return () if bag is None else bag.fcurves


def new_action(name: str, owner: Any) -> tuple[Any, str]:
    """An empty action with one slot for `owner`, and that slot."""
    action: Any = bpy.data.actions.new(name)
    if not HAS_SLOTS:
        return action, ""
    slot = action.slots.new(owner.id_type, owner.name)
    action.layers.new("Layer").strips.new(type="KEYFRAME").channelbag(slot, ensure=True)
    return action, slot.identifier


def new_fcurve(action: Any, slot: str, path: str, index: int, group: str = "") -> Any:
    bag = _bag(action, slot)
    fcurve = bag.fcurves.new(path, index=index)
    if group:
        fcurve.group = bag.groups.get(group) or bag.groups.new(group)
    return fcurve


def assign(player: Any, action: Any, slot: str) -> None:
    """Make animation data or an NLA strip play an action. Left alone, the slot can stay empty."""
    player.action = action
    if HAS_SLOTS and action is not None:
        player.action_slot = action.slots.get(slot)


def is_selected(pose_bone: Any) -> bool:
    return bool((pose_bone if hasattr(pose_bone, "select") else pose_bone.bone).select)


def select(pose_bone: Any, state: bool) -> None:
    (pose_bone if hasattr(pose_bone, "select") else pose_bone.bone).select = state


def is_click(operator: Any) -> bool:
    """Return whether an operator was invoked, as a button does, and not executed by a script.

    Without a window Blender runs both alike, and only the Python side of `bpy.ops` knows which was
    asked for. Where Blender has no such side, as in 5.3, every such call counts as a script's.
    """
    if not bpy.app.background:
        return bool(operator.options.is_invoke)
    for frame, _ in traceback.walk_stack(None):
        if frame.f_globals.get("__name__") == "bpy.ops":
            return any(str(each).startswith("INVOKE") for each in frame.f_locals.get("args", ()))
    return False
