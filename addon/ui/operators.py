"""Compress Action, and what it shares with the other operators that work on an action."""

from typing import Any

import bpy
from bl_operators.presets import AddPresetBase

from ...core.jobs import Job
from ...core.settings import Settings
from ..scene.bindings import Binding, active_binding, all_bindings, bindings_of, playing_bindings
from ..tasks import records
from ..tasks.orders import Order
from ..tasks.results import Draft, compress_and_write, put_in_place
from .arguments import AIM_OF, to_settings
from .properties import compression_properties
from .running import JobOperator, Run
from .widgets import counted, length_text, size_text

SETTING_NAMES = tuple(compression_properties(set()))


def what_is_missing(context: Any) -> str:
    """Why there is nothing to compress, or ""."""
    obj = context.object
    if obj is None or (obj.type != "ARMATURE" and active_binding(obj) is None):
        return "Select an animated armature"
    if obj.mode == "EDIT":
        return "Leave Edit Mode first"
    return "" if active_binding(obj) else "Give this armature an action"


def current_result(context: Any) -> tuple[Binding, Any] | None:
    """The active take, and the compressed action that belongs to it."""
    binding = active_binding(context.object)
    if binding is None or binding.action.kinepack.preview:
        return None
    result = records.result_of(binding.action)
    return (binding, result) if result else None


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

    def settings_for(
        self, bindings: list[Any], context: Any, game_file: bool = False
    ) -> list[Settings]:
        """One for each take, with a warning for each argument that goes unused."""
        given = self.given()
        made = [to_settings(self.properties, t, context.scene, given, game_file) for t in bindings]
        for note in dict.fromkeys(note for settings in made for note in settings.notes):
            self.report({"WARNING"}, note)
        return made

    def gather(self, context: Any) -> list[Order]:
        """What to compress and how. The active take comes first."""
        bindings = bindings_in_scope(context, self.properties.scope)
        return list(map(Order, bindings, self.settings_for(bindings, context)))


def bindings_in_scope(context: Any, scope: str) -> list[Binding]:
    active = active_binding(context.object)
    assert active is not None
    bindings = [active]
    if scope == "SELECTED":
        bindings += [each for obj in context.selected_objects for each in playing_bindings(obj)]
    elif scope != "ACTION":
        bindings += bindings_of(active.object) if scope == "OBJECT" else all_bindings()
    return bindings


def needed_by(orders: list[Order]) -> list[Any]:
    """The data-blocks whose deletion cancels the work."""
    return list({block for each in orders for block in (each.binding.object, each.binding.action)})


class MakingResults(Compressing, JobOperator):
    """For operators that put compressed actions in place."""

    def start(self, context: Any) -> tuple[Job[Any], list[Any]]:
        orders = self.gather(context)
        return compress_and_write(orders, context.scene), needed_by(orders)

    def finish(self, context: Any, drafts: list[Draft]) -> None:
        put_in_place(drafts)
        context.view_layer.update()
        self.report({"INFO"}, _summed_up([draft.report for draft in drafts]))


def _summed_up(reports: list[dict[str, Any]]) -> str:
    if "file_bytes" in reports[0]:
        size = size_text(sum(report["file_bytes"] for report in reports))
    else:
        before, after = (sum(r[name] for r in reports) for name in ("keys_before", "keys_after"))
        size = f"{before:,} keys became {after:,}"
    text = f"{size}, at most {length_text(max(r['max_error_mm'] for r in reports))} off"
    if len(reports) > 1:
        text = f"{len(reports)} actions: {text}"
    if notes := sum(len(report["notes"]) for report in reports):
        text += f". The Kinepack panel has {counted(notes, 'note')}"
    return text


class KINEPACK_OT_compress_action(MakingResults, bpy.types.Operator):
    bl_idname = "kinepack.compress_action"
    bl_label = "Compress Action"
    bl_description = (
        "Make a smaller action that stays within the tolerance. The original is kept until you "
        "click Apply"
    )
    bl_options = {"UNDO"}
    __annotations__ = compression_properties({"SKIP_SAVE"})

    def invoke(self, context: Any, event: Any) -> Any:
        self.fill_in_from_panel(context)
        return self.execute(context)


class KINEPACK_OT_cancel(bpy.types.Operator):
    bl_idname = "kinepack.cancel"
    bl_label = "Cancel"
    bl_description = "Stop, and leave everything as it was"
    bl_options = {"INTERNAL"}

    def execute(self, context: Any) -> Any:
        if Run.current:
            Run.current.cancel()
        return {"FINISHED"}


class KINEPACK_OT_add_preset(AddPresetBase, bpy.types.Operator):  # type: ignore[misc]
    bl_idname = "kinepack.add_preset"
    bl_label = "Add Kinepack Preset"
    bl_description = "Add or remove a preset of these settings"
    preset_menu = "KINEPACK_PT_presets"
    preset_subdir = "kinepack"
    preset_defines = ("settings = bpy.context.scene.kinepack",)
    preset_values = tuple(
        f"settings.{name}"
        for name in (*SETTING_NAMES[: SETTING_NAMES.index("scope")], "sync", "handles", "target")
    )
