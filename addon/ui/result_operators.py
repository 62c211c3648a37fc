"""What can be done with a result: compare it with its original, apply it, or revert it."""

from typing import Any

import bpy
from bpy.props import EnumProperty, FloatProperty, StringProperty

from ...core.errors import KinepackError
from ...core.jobs import Job
from ..scene import compat
from ..scene.bindings import active_binding, bindings_of, swap_action
from ..scene.controls import control_of
from ..scene.placements import placement_of
from ..tasks import finishing, records
from ..tasks.comparison import compare
from . import overlay
from .operators import OnBinding, current_result
from .properties import SCOPE_ITEMS
from .running import JobOperator, Run, redraw
from .widgets import counted

_SHOW_ITEMS = [
    ("OTHER", "Other", "Switch between the original action and the compressed one", 0),
    ("ORIGINAL", "Original", "Play the action as it was before it was compressed", 1),
    ("RESULT", "Compressed", "Play the compressed action", 2),
]


class _OnResult:
    @classmethod
    def poll(cls, context: Any) -> bool:
        return not Run.current and current_result(context) is not None


class KINEPACK_OT_toggle_original(_OnResult, bpy.types.Operator):
    bl_idname = "kinepack.toggle_original"
    bl_label = "Switch Original and Result"
    bl_description = "Switch between the original action and the compressed one"
    bl_options = {"UNDO"}
    __annotations__ = {"show": EnumProperty(name="Show", items=_SHOW_ITEMS, options={"SKIP_SAVE"})}

    @classmethod
    def description(cls, context: Any, properties: Any) -> str:
        return next(text for name, _, text, _ in _SHOW_ITEMS if name == properties.show)

    def execute(self, context: Any) -> Any:
        found, show = current_result(context), self.properties.show
        assert found is not None
        playing, result = found[0].action, found[1]
        to_original = show == "ORIGINAL" or (show == "OTHER" and playing == result)
        wanted = result.kinepack.original if to_original else result
        if wanted != playing:
            swap_action(playing, wanted)
            context.view_layer.update()
        return {"FINISHED"}


class KINEPACK_OT_jump_to_error(OnBinding, bpy.types.Operator):
    bl_idname = "kinepack.jump_to_error"
    bl_label = "Jump to Error"
    bl_description = "Go to this frame, and select this bone or the control that moves it"
    bl_options = {"UNDO"}
    __annotations__ = {
        "bone": StringProperty(name="Bone", options={"SKIP_SAVE"}),
        "frame": FloatProperty(name="Frame", options={"SKIP_SAVE"}),
    }

    def execute(self, context: Any) -> Any:
        binding, found = active_binding(context.object), current_result(context)
        assert binding is not None
        obj, report = binding.object, records.report_of(found[1]) if found else {}
        given = self.properties.is_property_set("frame")
        frame = (
            self.properties.frame
            if given
            else report.get("worst_frame", context.scene.frame_current)
        )
        name = self.properties.bone or report.get("worst_bone", "")
        placement = placement_of(binding, context.scene)
        context.scene.frame_set(round(placement.scene_time(frame) / placement.stretch))
        # The worst point may be on another object. Then the rig's own worst bone is the one.
        names = [name, *(each[0] for each in report.get("worst_bones", ()))]
        if bones := [each for each in names if obj.pose and each in obj.pose.bones]:
            control = control_of(binding, bones[0], context.view_layer)
            for bone in obj.pose.bones:
                compat.select(bone, bone == control)
            obj.data.bones.active = control.bone
        return {"FINISHED"}


class KINEPACK_OT_toggle_overlay(_OnResult, JobOperator, bpy.types.Operator):
    bl_idname = "kinepack.toggle_overlay"
    bl_label = "Show Error"
    bl_description = "Draw the original as a ghost, and show each bone's error as a colour"

    def execute(self, context: Any) -> Any:
        if not overlay.shown():
            return JobOperator.execute(self, context)
        overlay.hide()
        redraw(context)
        return {"FINISHED"}

    def start(self, context: Any) -> tuple[Job[Any], list[Any]]:
        found = current_result(context)
        if found is None:
            raise KinepackError("Compress the action first")
        result = found[1]
        return compare(found[0], context.scene), [found[0].object, result.kinepack.original, result]

    def finish(self, context: Any, comparison: Any) -> None:
        overlay.show(comparison)


class _Finishing(JobOperator):
    bl_options: Any = {"UNDO"}
    properties: Any
    poll_message_set: Any

    @classmethod
    def poll(cls, context: Any) -> bool:
        cls.poll_message_set(
            "A compression is running" if Run.current else "Compress an action first"
        )
        return not Run.current and bool(records.all_results())

    def start(self, context: Any) -> tuple[Job[Any], list[Any]]:
        results = _results_in_scope(context, self.properties.scope)
        if not results:
            whose = "The active action" if self.properties.scope == "ACTION" else "This rig"
            raise KinepackError(f"{whose} has not been compressed")
        return finishing.look_over(results), results

    def tell(self, context: Any, text: str, notes: list[str]) -> None:
        overlay.hide()
        context.view_layer.update()
        self.report({"INFO"}, text)
        for note in notes:
            self.report({"WARNING"}, note)


def _results_in_scope(context: Any, scope: str) -> list[Any]:
    """One for each original. Where it has several, the active action's."""
    found, binding = current_result(context), active_binding(context.object)
    results = [found[1]] if found else []
    if scope == "FILE":
        results += records.latest_results()
    elif scope == "OBJECT" and context.object:
        bindings = bindings_of(binding.object if binding else context.object)
        own = {records.original_of(each.action) for each in bindings}
        results += [each for each in records.latest_results() if records.original_of(each) in own]
    unique: dict[Any, Any] = {}
    for result in results:
        unique.setdefault(records.original_of(result), result)
    return list(unique.values())


def _scope_property() -> dict[str, Any]:
    return {"scope": EnumProperty(name="Actions", items=SCOPE_ITEMS, options={"SKIP_SAVE"})}


class KINEPACK_OT_apply(_Finishing, bpy.types.Operator):
    bl_idname = "kinepack.apply"
    bl_label = "Apply"
    bl_description = (
        "Keep the compressed action for good. It takes the original's name and place, and the "
        "original is deleted"
    )
    __annotations__ = _scope_property()

    def finish(self, context: Any, results: list[Any]) -> None:
        reasons = [finishing.why_not_applied(result) for result in results]
        if all(reasons):
            raise KinepackError(reasons[0])
        notes = [f"Not applied: {why}" for why in reasons if why]
        ready = [result for result, why in zip(results, reasons, strict=True) if not why]
        for result in ready:
            notes += finishing.apply(result)
        self.tell(context, f"Applied {counted(len(ready), 'action')}", notes)


class KINEPACK_OT_revert(_Finishing, bpy.types.Operator):
    bl_idname = "kinepack.revert"
    bl_label = "Revert"
    bl_description = (
        "Go back to the original. The compressed action is deleted, unless you have changed it"
    )
    __annotations__ = _scope_property()

    def finish(self, context: Any, results: list[Any]) -> None:
        notes = [note for result in results for note in finishing.revert(result)]
        self.tell(context, f"Reverted {counted(len(results), 'action')}", notes)
