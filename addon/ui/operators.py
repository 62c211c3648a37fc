"""The buttons of the panel."""

from typing import Any

import bpy
from bl_operators.presets import AddPresetBase
from bpy.props import FloatProperty, StringProperty

from ...core.errors import KinepackError
from ...core.jobs import Job
from ...core.settings import Settings
from ..scene import compat
from ..scene.bindings import Binding, active_take, all_takes, swap_action, takes_of, tied_to_rig
from ..tasks import records
from ..tasks.comparison import compare
from ..tasks.compression import Outcome, compress_takes
from . import overlay
from .arguments import AIM_OF, to_settings
from .properties import compression_properties
from .running import JobOperator, Run, redraw

SETTING_NAMES = tuple(compression_properties(set()))


def what_is_missing(context: Any) -> str:
    """Why there is nothing to compress, or ""."""
    obj = context.object
    if obj is None or (obj.type != "ARMATURE" and active_take(obj) is None):
        return "Select an animated armature"
    if obj.mode == "EDIT":
        return "Leave Edit Mode first"
    return "" if active_take(obj) else "Give this armature an action"


def current_result(context: Any) -> tuple[Binding, Any] | None:
    """The active take, and the compressed action that belongs to it."""
    take = active_take(context.object)
    result = records.result_of(take.action) if take else None
    return (take, result) if take and result else None


class OnBinding:
    """For operators that work on the active take."""

    properties: Any
    poll_message_set: Any

    @classmethod
    def poll(cls, context: Any) -> bool:
        reason = "A compression is running" if Run.current else what_is_missing(context)
        cls.poll_message_set(reason)
        return not reason


class Compressing(OnBinding):
    """For operators that have the compression properties."""

    report: Any
    _given: list[str] | None = None

    def given(self) -> list[str]:
        """The arguments that the caller set. A number without `aim` says what the aim is."""
        if self._given is None:
            self._given = [name for name in SETTING_NAMES if self.properties.is_property_set(name)]
            aims = [aim for name, aim in AIM_OF.items() if name in self._given]
            if aims and "aim" not in self._given:
                self.properties.aim = aims[0]
        return self._given

    def fill_in_from_panel(self, context: Any, but: tuple[str, ...] = ()) -> None:
        self.given()
        for name in SETTING_NAMES:
            if name not in but and not self.properties.is_property_set(name):
                setattr(self.properties, name, getattr(context.scene.kinepack, name))

    def gather(
        self, context: Any, game_file: bool = False
    ) -> tuple[list[tuple[Binding, Settings]], list[Any]]:
        """What to compress and how, and the data-blocks that this needs."""
        given = self.given()
        scope, active = self.properties.scope, active_take(context.object)
        assert active is not None
        takes = [active]
        if scope != "ACTION":
            takes += takes_of(active.object) if scope == "OBJECT" else all_takes()
            rigs = [take.object for take in takes if take.is_rig]
            takes = [take for take in takes if take is active or not tied_to_rig(take, rigs)]
        unique: dict[Any, Binding] = {}
        for take in map(records.from_original, takes):
            unique.setdefault((take.action, take.slot), take)
        jobs = [
            (take, to_settings(self.properties, take, context.scene, given, game_file))
            for take in unique.values()
        ]
        for note in dict.fromkeys(note for _, settings in jobs for note in settings.notes):
            self.report({"WARNING"}, note)
        needs = [block for take in unique.values() for block in (take.object, take.action)]
        return jobs, needs


class KINEPACK_OT_compress_action(Compressing, JobOperator, bpy.types.Operator):
    bl_idname = "kinepack.compress_action"
    bl_label = "Compress Action"
    bl_description = "Make a smaller action that stays within the tolerance. The original is kept"
    bl_options = {"UNDO"}
    __annotations__ = compression_properties({"SKIP_SAVE"})

    def invoke(self, context: Any, event: Any) -> Any:
        self.fill_in_from_panel(context)
        return JobOperator.invoke(self, context, event)

    def start(self, context: Any) -> tuple[Job[Any], list[Any]]:
        jobs, needs = self.gather(context)
        return compress_takes(jobs, context.scene), needs

    def finish(self, context: Any, outcomes: list[Outcome]) -> None:
        records.put_in_place(outcomes)
        context.view_layer.update()
        reports = [outcome.result.report for outcome in outcomes]
        if reports[0].file_bytes is None:
            before, after = (
                sum(vars(r)[n] for r in reports) for n in ("keys_before", "keys_after")
            )
            size = f"{before:,} keys became {after:,}"
        else:
            size = f"{sum(r.file_bytes or 0 for r in reports):,} bytes"
        count = f"{len(reports)} actions: " if len(reports) > 1 else ""
        largest = max(report.max_error_mm for report in reports)
        self.report({"INFO"}, f"{count}{size}, at most {largest:.3g} mm off")
        if overlay.shown():
            overlay.hide()
            if bpy.ops.kinepack.toggle_overlay.poll():  # type: ignore[attr-defined]
                bpy.ops.kinepack.toggle_overlay("INVOKE_DEFAULT")  # type: ignore[attr-defined]


class KINEPACK_OT_cancel(bpy.types.Operator):
    bl_idname = "kinepack.cancel"
    bl_label = "Cancel"
    bl_description = "Stop, and leave everything as it was"
    bl_options = {"INTERNAL"}

    def execute(self, context: Any) -> Any:
        if Run.current:
            Run.current.cancel()
        return {"FINISHED"}


class _OnResult:
    @classmethod
    def poll(cls, context: Any) -> bool:
        return not Run.current and current_result(context) is not None


class KINEPACK_OT_toggle_original(_OnResult, bpy.types.Operator):
    bl_idname = "kinepack.toggle_original"
    bl_label = "Switch Original and Result"
    bl_description = "Switch between the original action and the compressed one"
    bl_options = {"UNDO"}

    def execute(self, context: Any) -> Any:
        if found := current_result(context):
            take, result = found
            swap_action(take.action, result.kinepack.original if take.action == result else result)
            context.view_layer.update()
        return {"FINISHED"}


class KINEPACK_OT_jump_to_error(OnBinding, bpy.types.Operator):
    bl_idname = "kinepack.jump_to_error"
    bl_label = "Jump to Error"
    bl_description = "Go to this frame and select this bone"
    bl_options = {"UNDO"}
    __annotations__ = {
        "bone": StringProperty(name="Bone", options={"SKIP_SAVE"}),
        "frame": FloatProperty(name="Frame", options={"SKIP_SAVE"}),
    }

    def execute(self, context: Any) -> Any:
        take, found = active_take(context.object), current_result(context)
        assert take is not None
        obj, report = take.object, records.report_of(found[1]) if found else {}
        given = self.properties.is_property_set("frame")
        frame = (
            self.properties.frame
            if given
            else report.get("worst_frame", context.scene.frame_current)
        )
        name = self.properties.bone or report.get("worst_bone", "")
        frame = (
            obj.animation_data.nla_tweak_strip_time_to_scene(frame) if obj.animation_data else frame
        )
        context.scene.frame_set(round(frame))
        if obj.pose and name in obj.pose.bones:
            for bone in obj.pose.bones:
                compat.select(bone, bone.name == name)
            obj.data.bones.active = obj.data.bones[name]
        return {"FINISHED"}


class KINEPACK_OT_toggle_overlay(_OnResult, JobOperator, bpy.types.Operator):
    bl_idname = "kinepack.toggle_overlay"
    bl_label = "Show Error"
    bl_description = (
        "Draw the original as a ghost, colour bones by their error, and plot it over time"
    )

    def invoke(self, context: Any, event: Any) -> Any:
        return (
            self.execute(context) if overlay.shown() else JobOperator.invoke(self, context, event)
        )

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
        take, result = records.from_original(found[0]), found[1]
        return compare(take, result, context.scene), [take.object, take.action, result]

    def finish(self, context: Any, comparison: Any) -> None:
        overlay.show(comparison)


class KINEPACK_OT_add_preset(AddPresetBase, bpy.types.Operator):  # type: ignore[misc]
    bl_idname = "kinepack.add_preset"
    bl_label = "Add Kinepack Preset"
    bl_description = "Add or remove a preset of these settings"
    preset_menu = "KINEPACK_PT_presets"
    preset_subdir = "kinepack"
    preset_defines = ("settings = bpy.context.scene.kinepack",)
    preset_values = tuple(
        f"settings.{name}" for name in SETTING_NAMES[: SETTING_NAMES.index("scope")]
    )
