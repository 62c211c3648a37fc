"""File > Export, and the export buttons of the panel."""

import base64
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import bpy
from bpy.props import BoolProperty
from bpy_extras.io_utils import ExportHelper

from ...core.errors import KinepackError
from ...core.files import check_writable, write_bytes
from ...core.jobs import Job
from ...core.methods import GAME_FILE, file_of, unused_note
from ...core.notes import Notes
from ...core.settings import Settings
from ..scene.bindings import active_binding
from ..tasks import records
from ..tasks.compression import compress_for_export
from ..tasks.game import GameFile, export_character
from ..tasks.orders import Order
from ..transfer.packing import PackedActions
from .operators import Compressing, current_result, needed_by, what_is_missing
from .properties import dialog_properties, method_of, path_properties
from .running import JobOperator, Run
from .settings_layout import draw_aim, draw_game_curves, draw_method_options, draw_target
from .widgets import length_text, paragraph, size_text


class _Export(ExportHelper):
    filename_ext = ".kpk"
    properties: Any
    report: Any

    def save(self, data: bytes) -> None:
        path = Path(bpy.path.abspath(self.properties.filepath))
        write_bytes(path, data)
        self.report({"INFO"}, f"Saved {len(data):,} bytes to {path.name}")


def _pack(orders: list[Order], scene: Any) -> Job[tuple[bytes, Notes]]:
    """Make a .kpk of the orders' actions, with all their slots."""
    notes = Notes()
    packed = PackedActions([order.binding for order in orders], notes)
    settings = {order.binding.action: order.settings for order in reversed(orders)}
    own = {order.binding: order.settings for order in orders}
    orders = []
    for binding in packed.bindings:
        # Bones that the user has chosen say nothing about a face or a prop.
        chosen = own.get(binding) or replace(settings[binding.action], only_bones=None, bones={})
        orders.append(Order(binding, chosen, adapt=packed.standalone))
    results = [outcome.result for outcome in (yield from compress_for_export(orders, scene))]
    for result in results:
        notes.extend(result.report.notes)
    return file_of(results), notes


class KINEPACK_OT_export_kpk(_Export, Compressing, JobOperator, bpy.types.Operator):
    bl_idname = "kinepack.export_kpk"
    bl_label = "Export Small File"
    bl_description = "Compress actions into a .kpk file, leaving the scene as it is"
    __annotations__ = path_properties(".kpk") | dialog_properties({"SKIP_SAVE"}, method="WAVELET")

    def invoke(self, context: Any, event: Any) -> Any:
        self.fill_in_from_panel(
            context, but=("method", "use_frame_range", "keep_frames", "keep_markers")
        )
        if method_of(context.scene.kinepack).makes_bytes:
            self.properties.method = context.scene.kinepack.method
        return ExportHelper.invoke(self, context, event)

    def draw(self, context: Any) -> None:
        layout: Any = self.layout
        draw_aim(layout, context, self.properties)
        layout.prop(self.properties, "method")
        draw_method_options(layout, self.properties)
        layout.prop(self.properties, "scope")

    def start(self, context: Any) -> tuple[Job[Any], list[Any]]:
        orders = self.gather(context)
        self._warned = {note for order in orders for note in order.settings.notes}
        check_writable(Path(bpy.path.abspath(self.properties.filepath)))
        return _pack(orders, context.scene), needed_by(orders)

    def finish(self, context: Any, result: tuple[bytes, Notes]) -> None:
        data, notes = result
        self.save(data)
        for note in notes:
            if note not in self._warned:
                self.report({"WARNING"}, note)


# The dialog starts from the panel, but for these. They suit editing, and engines play all of a
# clip and between its frames.
_NOT_FROM_PANEL = (
    "method", "use_frame_range", "keep_frames", "keep_markers", "whole_frames", "interpolation",
    "handles", "sync", "extremes",
)  # fmt: skip
_WHOLE_SCENE = {
    "whole_scene": BoolProperty(
        name="Whole Scene", description="Export everything, and not only the active character"
    )
}


def game_character(context: Any) -> Any:
    """Return what is exported. A rig needs no action of its own, since it may follow a target."""
    obj = context.object
    if binding := active_binding(obj):
        return binding.object
    return obj if obj is None or obj.type == "ARMATURE" else obj.find_armature()


class _GameExport(ExportHelper, Compressing, JobOperator):
    filename_ext: str
    properties: Any

    def chosen_settings(self, context: Any) -> Settings:
        raise NotImplementedError

    @classmethod
    def poll(cls, context: Any) -> bool:
        reason = "A compression is running" if Run.current else what_is_missing(context)
        if not Run.current and game_character(context) and context.object.mode != "EDIT":
            reason = ""
        cls.poll_message_set(reason)  # type: ignore[attr-defined]
        return not reason

    def invoke(self, context: Any, event: Any) -> Any:
        self.fill_in_from_panel(context, but=_NOT_FROM_PANEL)
        if self.properties.interpolation == "AUTO":  # In these files that means straight keys.
            self.properties.interpolation = "LINEAR"
        return ExportHelper.invoke(self, context, event)

    def start(self, context: Any) -> tuple[Job[Any], list[Any]]:
        settings = self.chosen_settings(context)
        self._warned = settings.notes
        if "scope" in self.given():
            why = f"a {self.filename_ext} takes every action, and no scope"
            self.report({"WARNING"}, unused_note(why))
        self._path = Path(bpy.path.abspath(self.properties.filepath))
        check_writable(self._path)
        character = None if self.properties.whole_scene else game_character(context)
        job = export_character(self._path, settings, character, as_fbx=self.filename_ext == ".fbx")
        return job, [character] if character else []

    def finish(self, context: Any, result: GameFile) -> None:
        data, reports = result
        write_bytes(self._path, data)
        before = reports[0].file_bytes_before or 0
        # An FBX does not tell its animation's bytes, so there they are those of the whole file.
        animation_before = sum(report.bytes_before or 0 for report in reports) or before
        figures: dict[str, Any] = {
            "file": self._path.name,
            "clips": len(reports),
            "before": before,
            "after": len(data),
            "animation_before": animation_before,
            "animation_after": sum(report.motion_bytes or 0 for report in reports) or len(data),
            "max_error_mm": max(report.max_error_mm for report in reports),
            "notes": list(dict.fromkeys(note for report in reports for note in report.notes)),
        }
        context.window_manager.kinepack.exported = json.dumps(figures)
        self.report(
            {"INFO"},
            f"{self._path.name} takes {size_text(len(data))}, from {size_text(before)} "
            f"uncompressed, and is at most {length_text(figures['max_error_mm'])} off",
        )
        for note in figures["notes"]:
            if note not in self._warned:
                self.report({"WARNING"}, note)


class KINEPACK_OT_export_glb(_GameExport, bpy.types.Operator):
    bl_idname = "kinepack.export_glb"
    bl_label = "Export Game File"
    bl_description = "Write a .glb whose animation has few keys, fitted for how engines play them"
    filename_ext = ".glb"
    __annotations__ = {
        **path_properties(".glb"),
        **dialog_properties({"SKIP_SAVE"}),
        **_WHOLE_SCENE,
        "meshes": BoolProperty(
            name="Meshes",
            description="Off writes the skeleton and the clips alone. The tolerance still holds "
            "on the meshes",
            default=True,
        ),
    }

    def draw(self, context: Any) -> None:
        layout: Any = self.layout
        draw_target(layout, context, self.properties)
        draw_aim(layout, context, self.properties, GAME_FILE)
        layout.separator()
        draw_game_curves(layout, self.properties)
        for name in ("effort", "contacts", "whole_frames", "meshes", "whole_scene"):
            layout.prop(self.properties, name)

    def chosen_settings(self, context: Any) -> Settings:
        (settings,) = self.settings_for([active_binding(context.object)], context, game_file=True)
        return replace(settings, meshes=self.properties.meshes)

    def finish(self, context: Any, result: GameFile) -> None:
        super().finish(context, result)
        if self.options.is_invoke:  # The dialog starts from the panel next time.
            context.scene.kinepack.target = self.properties.target


class KINEPACK_OT_export_fbx(_GameExport, bpy.types.Operator):
    bl_idname = "kinepack.export_fbx"
    bl_label = "Export FBX"
    bl_description = "Write an .fbx whose animation has few keys, for Unity, Unreal, Godot or Maya"
    filename_ext = ".fbx"
    __annotations__ = path_properties(".fbx") | dialog_properties({"SKIP_SAVE"}) | _WHOLE_SCENE

    def draw(self, context: Any) -> None:
        layout: Any = self.layout
        draw_aim(layout, context, self.properties)
        layout.separator()
        draw_game_curves(layout, self.properties)
        if self.properties.interpolation == "SPLINE":
            hint = "For Maya, MotionBuilder and engines. Blender and three.js play it wrongly"
            paragraph(layout, context, hint, "NONE")
        for name in ("effort", "contacts", "whole_frames", "whole_scene"):
            layout.prop(self.properties, name)

    def chosen_settings(self, context: Any) -> Settings:
        (settings,) = self.settings_for([active_binding(context.object)], context)
        # These two always have a value. Unless a script gave it, the format chooses.
        chosen = {name: None for name in ("handles", "sync") if name not in self.given()}
        return replace(settings, **chosen)  # type: ignore[arg-type]


class KINEPACK_OT_save_kpk(_Export, bpy.types.Operator):  # type: ignore[misc]
    bl_idname = "kinepack.save_kpk"
    bl_label = "Save .kpk"
    bl_description = "Save the small file that this action plays from"
    __annotations__ = path_properties(".kpk")

    @classmethod
    def poll(cls, context: Any) -> bool:
        found = current_result(context)
        return bool(found and found[1].get(records.PACKED))

    def execute(self, context: Any) -> Any:
        found = current_result(context)
        assert found is not None
        if records.is_edited(found[1]):
            self.report({"WARNING"}, "The file lacks your edits. Compress again to include them")
        try:
            self.save(base64.b64decode(found[1][records.PACKED]))
        except KinepackError as error:
            self.report({"ERROR"}, str(error))
            return {"CANCELLED"}
        return {"FINISHED"}


def draw_export_menu(menu: Any, context: Any) -> None:
    menu.layout.operator("kinepack.export_glb", text="Kinepack Game File (.glb)")
    menu.layout.operator("kinepack.export_fbx", text="Kinepack FBX (.fbx)")
    menu.layout.operator("kinepack.export_kpk", text="Kinepack Small File (.kpk)")
