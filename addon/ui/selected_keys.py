"""Compress in the Key menus of the Graph Editor and the Dope Sheet."""

from dataclasses import replace
from typing import Any

import bpy
import numpy as np

from ...core.errors import KinepackError
from ...core.methods import METHODS
from ..scene.bindings import Binding, active_binding
from ..scene.clips import Address
from ..tasks.passes import PassRequest
from .operators import MakingResults
from .properties import compression_properties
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
NOTHING_SELECTED = "Select the keys to compress, on more than one frame"
Frames = tuple[float, float]  # The first and the last.


def selection(binding: Binding, shown: Any) -> tuple[frozenset[Address], Frames]:
    """The curves that have selected keys, and the first and last frame of those keys.

    `shown` are the curves that the editor lists, or None for all. Keys stay selected on the rest.
    """
    curves, first, last = set(), np.inf, -np.inf
    for fcurve in binding.fcurves:
        if shown is not None and fcurve not in shown:
            continue
        points = fcurve.keyframe_points
        selected, keys = np.empty(len(points), bool), np.empty((len(points), 2), np.float32)
        points.foreach_get("select_control_point", selected)
        if selected.any():
            points.foreach_get("co", keys.ravel())
            curves.add((fcurve.data_path, fcurve.array_index))
            first, last = min(first, keys[selected, 0].min()), max(last, keys[selected, 0].max())
    return frozenset(curves), (float(first), float(last))


def selected_in(context: Any) -> dict[Binding, tuple[frozenset[Address], Frames | None]]:
    """For each action with keys selected on several frames. None stands for all its frames."""
    in_editor = context.area and context.area.type in ("GRAPH_EDITOR", "DOPESHEET_EDITOR")
    shown = set(context.editable_fcurves or ()) if in_editor else None
    found = {}
    for binding in filter(None, map(active_binding, (context.object, *context.selected_objects))):
        curves, (first, last) = selection(binding, shown)
        start, end = binding.action.curve_frame_range
        if first < last:
            found[binding] = curves, (first, last) if first > start or last < end else None
    return found


class KINEPACK_OT_compress_keys(MakingResults, bpy.types.Operator):
    bl_idname = "kinepack.compress_keys"
    bl_label = "Compress Selected Keys"
    bl_description = (
        "Thin out the selected keys while the character stays within a tolerance. "
        "Other curves and frames stay as they are"
    )
    bl_options = {"UNDO"}
    __annotations__ = compression_properties({"SKIP_SAVE", "HIDDEN"})

    @classmethod
    def poll(cls, context: Any) -> bool:
        if context.window_manager.kinepack.preview:  # The selected keys would be the preview's.
            cls.poll_message_set("Turn Live Preview off first")
            return False
        return super().poll(context)

    def invoke(self, context: Any, event: Any) -> Any:
        self.given()
        if not selected_in(context):
            return self._fail(KinepackError(NOTHING_SELECTED))
        return context.window_manager.invoke_props_dialog(self, confirm_text="Compress")

    def draw(self, context: Any) -> None:
        """The panel's own settings, so that they are the same next time."""
        layout, settings = self.layout, context.scene.kinepack
        draw_aim(layout, context, settings, METHODS["keys"])
        draw_sync(layout, settings)

    def gather(self, context: Any) -> list[PassRequest]:
        if unused := [name for name in _FROM_SELECTION if name in self.given()]:
            raise KinepackError(f"Compress Selected Keys takes no {unused[0]}")
        if self.options.is_invoke:
            self.fill_in_from_panel(context, but=_FROM_SELECTION)
        selections = selected_in(context)
        if not selections:
            raise KinepackError(NOTHING_SELECTED)
        pairs = zip(selections.items(), self.settings_for(list(selections), context), strict=True)
        return [
            PassRequest(binding, replace(settings, frame_range=frames), curves)
            for (binding, (curves, frames)), settings in pairs
        ]


def draw_menu(menu: Any, context: Any) -> None:
    menu.layout.separator()
    column = menu.layout.column()
    column.operator_context = "INVOKE_DEFAULT"
    column.operator("kinepack.compress_keys", text="Compress (Kinepack)...")
