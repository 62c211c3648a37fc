"""The list of all compressed actions: its order, and playing the one that is clicked."""

from typing import Any

import bpy

from ..scene import compat
from ..scene.bindings import owners
from . import records


def worst_first() -> list[Any]:
    def error(result: Any) -> float:
        return float(records.report_of(result).get("max_error_mm", 0))

    return sorted(records.latest_results(), key=error, reverse=True)


def play(index: int) -> None:
    """Make a result the action of the object that it was measured on, and that object active."""
    context: Any = bpy.context
    result: Any = bpy.data.actions[index]
    obj = context.view_layer.objects.get(records.report_of(result).get("object", ""))
    if obj is None:
        return
    measured = records.report_of(result).get("passes", {})
    slot, kind = max(compat.slots(result), key=lambda each: each[0] in measured)
    owner = next((owner for owner in owners(obj) if owner.id_type == kind), obj)
    data = owner.animation_data or owner.animation_data_create()
    data.use_tweak_mode = False
    if data.action and data.action.users == 1 and not data.action.library:
        data.action.use_fake_user = True  # It would be dropped when the file is saved.
    compat.assign(data, result, slot)
    if context.mode == "OBJECT":
        context.view_layer.objects.active = obj
