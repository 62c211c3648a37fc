"""Refit, in the panel and in the Key menus."""

from typing import Any

import bpy

from ...core.jobs import Job
from ..scene.bindings import active_binding
from ..tasks.refitting import refit_binding, selection_of
from ..tasks.results import Draft, put_in_place
from .operators import OnBinding, current_result
from .running import JobOperator
from .selected_keys import listed_curves
from .widgets import length_text


class KINEPACK_OT_refit(OnBinding, JobOperator, bpy.types.Operator):
    bl_idname = "kinepack.refit"
    bl_label = "Refit"
    bl_description = (
        "After you have deleted a key or slid one in time, fit values and handles to the capture "
        "again. It works on the selected keys, or else on all. Values that you have set stay"
    )
    bl_options = {"UNDO"}

    @classmethod
    def poll(cls, context: Any) -> bool:
        if not super().poll(context):
            return False
        cls.poll_message_set("Compress the action first")
        return current_result(context) is not None

    def start(self, context: Any) -> tuple[Job[Any], list[Any]]:
        binding = active_binding(context.object)
        assert binding is not None
        selected = selection_of(binding, listed_curves(context))
        return refit_binding(binding, selected, context.scene), [binding.object, binding.action]

    def finish(self, context: Any, draft: Draft) -> None:
        put_in_place([draft])
        context.view_layer.update()
        self.report({"INFO"}, f"Refitted, at most {length_text(draft.report['max_error_mm'])} off")


def draw_menu(menu: Any, context: Any) -> None:
    """Add Refit to a Key menu."""
    column = menu.layout.column()
    column.operator_context = "INVOKE_DEFAULT"
    column.operator("kinepack.refit", text="Refit (Kinepack)")
