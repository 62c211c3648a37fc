"""Compress in the Key menus of the Graph Editor and the Dope Sheet."""

from typing import Any

import bpy

from ...core.arrays import Floats
from ...core.errors import KinepackError
from ...core.methods import METHODS
from ..scene.bindings import Binding, active_binding
from ..scene.clips import Address
from ..scene.key_tables import selected_stretches
from ..tasks.orders import Order
from .operators import MakingResults
from .properties import dialog_properties
from .settings_layout import draw_aim, draw_sync

# The selection says what to compress, so the operator has none of these.
_FROM_SELECTION = (
    "method",
    "scope",
    "only_selected",
    "use_frame_range",
    "frame_start",
    "frame_end",
)
NOTHING_SELECTED = "Select the keys to compress, two or more in a row"


def listed_curves(context: Any) -> set[Any] | None:
    """The curves that the editor lists, or None outside one. Keys stay selected on the others."""
    in_editor = context.area and context.area.type in ("GRAPH_EDITOR", "DOPESHEET_EDITOR")
    return set(context.editable_fcurves or ()) if in_editor else None


def selected_in(context: Any) -> dict[Binding, dict[Address, Floats]]:
    """For each action, the stretches of each curve in which keys in a row are selected."""
    shown = listed_curves(context)
    found: dict[Binding, dict[Address, Floats]] = {}
    for binding in filter(None, map(active_binding, (context.object, *context.selected_objects))):
        for fcurve in binding.fcurves:
            if (shown is None or fcurve in shown) and len(chosen := selected_stretches(fcurve)):
                found.setdefault(binding, {})[fcurve.data_path, fcurve.array_index] = chosen
    return found


class KINEPACK_OT_compress_keys(MakingResults, bpy.types.Operator):
    bl_idname = "kinepack.compress_keys"
    bl_label = "Compress Selected Keys"
    bl_description = (
        "Thin out the selected keys while the character stays within a tolerance. "
        "Other curves and frames stay as they are"
    )
    bl_options = {"UNDO"}
    __annotations__ = dialog_properties({"SKIP_SAVE", "HIDDEN"})

    @classmethod
    def poll(cls, context: Any) -> bool:
        if context.window_manager.kinepack.preview:  # The selected keys would be the preview's.
            cls.poll_message_set("Turn Live Preview off first")
            return False
        return super().poll(context)

    def invoke(self, context: Any, event: Any) -> Any:
        if not selected_in(context):
            return self._fail(KinepackError(NOTHING_SELECTED))
        self.fill_in_from_panel(context, but=_FROM_SELECTION)
        return context.window_manager.invoke_props_dialog(self, confirm_text="Compress")

    def draw(self, context: Any) -> None:
        """The dialog starts with the panel's settings, and does not change them."""
        draw_aim(self.layout, context, self.properties, METHODS["keys"])
        draw_sync(self.layout, self.properties)

    def gather(self, context: Any) -> list[Order]:
        if unused := [name for name in _FROM_SELECTION if name in self.given()]:
            raise KinepackError(f"Compress Selected Keys takes no {unused[0]}")
        selections = selected_in(context)
        if not selections:
            raise KinepackError(NOTHING_SELECTED)
        settings = self.settings_for(list(selections), context)
        return list(map(Order, selections, settings, selections.values()))


def draw_menu(menu: Any, context: Any) -> None:
    menu.layout.separator()
    column = menu.layout.column()
    column.operator_context = "INVOKE_DEFAULT"
    column.operator("kinepack.compress_keys", text="Compress (Kinepack)...")
