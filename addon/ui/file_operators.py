"""File > Import and Export, and drag and drop."""

import base64
import json
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import bpy
from bpy.props import BoolProperty, FloatProperty, StringProperty
from bpy_extras.io_utils import ExportHelper, ImportHelper

from ...core.errors import KinepackError
from ...core.files import check_writable, write_bytes
from ...core.formats.amc import read_amc_job
from ...core.formats.captures import naming, read_codebook, read_stored
from ...core.jobs import Job, part
from ...core.kpk.decoding import decode_job
from ...core.kpk.layout import SHARED
from ...core.kpk.vq.scheme import named_codebook
from ...core.methods import GAME_FILE, file_of, unused_note
from ...core.motion.clip import Clip
from ...core.notes import Notes
from ...core.settings import Settings
from ..scene import compat
from ..scene.bindings import active_binding
from ..tasks import records
from ..tasks.compression import compress_for_export
from ..tasks.game import GameFile, export_character
from ..tasks.orders import Order
from ..transfer.importing import import_job
from ..transfer.packing import PackedActions
from .operators import Compressing, current_result, needed_by, what_is_missing
from .properties import dialog_properties, method_of
from .running import JobOperator, Run
from .settings_layout import draw_aim, draw_game_curves, draw_method_options, draw_target
from .widgets import length_text, paragraph, size_text

_ONTO = {
    "onto_selected": BoolProperty(
        name="Onto Selected Armature",
        description="Match bones by name. Off, or with no armature selected, a new one is built",
        default=True,
    )
}


class _Import(JobOperator, ImportHelper):
    bl_options: Any = {"UNDO"}
    properties: Any

    def read(self, path: Path) -> Job[list[Clip]]:
        raise NotImplementedError

    def invoke(self, context: Any, event: Any) -> Any:
        if self.properties.is_property_set("filepath"):  # It was dropped on the window.
            return self.execute(context)
        return ImportHelper.invoke(self, context, event)

    def start(self, context: Any) -> tuple[Job[Any], list[Any]]:
        obj = context.object
        selected = (
            obj and obj.type == "ARMATURE" and obj.select_get() and self.properties.onto_selected
        )
        if Run.current:
            raise KinepackError("Kinepack is busy. Wait for it, or cancel with Esc")
        if selected and obj.mode == "EDIT":
            raise KinepackError("Leave Edit Mode first")
        return self._import(obj if selected else None), [obj] if selected else []

    def _import(self, onto: Any) -> Job[Notes]:
        clips = yield from part(self.read(Path(bpy.path.abspath(self.properties.filepath))), 0, 0.5)
        notes = Notes()
        yield from part(import_job(clips, bpy.context, onto, notes), 0.5, 1)
        return notes

    def finish(self, context: Any, notes: Notes) -> None:
        for note in notes:
            self.report({"WARNING"}, note)


def path_properties(suffix: str) -> dict[str, Any]:
    return {
        "filepath": StringProperty(
            name="File Path", subtype="FILE_PATH", options=compat.PATH_OPTIONS | {"SKIP_SAVE"}
        ),
        "filter_glob": StringProperty(default=f"*{suffix}", options={"HIDDEN"}),
    }


class KINEPACK_OT_import_kpk(_Import, bpy.types.Operator):
    bl_idname = "kinepack.import_kpk"
    bl_label = "Import Kinepack"
    bl_description = "Load the clips of a .kpk file as actions"
    __annotations__ = {
        **path_properties(".kpk"),
        **_ONTO,
        "codebook": StringProperty(
            name="Shared Poses",
            description="The .kpb file (codebook), if one is needed. Empty takes the panel's",
        ),
    }

    def draw(self, context: Any) -> None:
        layout: Any = self.layout
        layout.prop(self.properties, "onto_selected")
        layout.prop(self.properties, "codebook")

    def read(self, path: Path) -> Job[list[Clip]]:
        clips, scene = read_stored(path), cast(Any, bpy.context.scene)
        named = self.properties.codebook or scene.kinepack.codebook
        needed = any(named_codebook(clip.layout.parts.get(SHARED, b"")) for clip in clips)
        codebook = (
            read_codebook(path.parent / bpy.path.abspath(named)) if named and needed else None
        )
        decoded: list[Clip] = []
        with naming(path):
            for stored in clips:
                yield len(decoded) / len(clips)
                decoded.append((yield from decode_job(stored, codebook=codebook)))
        return decoded


def _is_rate_auto(properties: Any) -> bool:
    return not properties.fps


def _set_rate_auto(properties: Any, is_auto: bool) -> None:
    properties.fps = 0 if is_auto else properties.fps or 120


class KINEPACK_OT_import_amc(_Import, bpy.types.Operator):
    bl_idname = "kinepack.import_amc"
    bl_label = "Import AMC"
    bl_description = "Load an Acclaim motion with its ASF skeleton"
    __annotations__ = {
        **path_properties(".amc"),
        **_ONTO,
        "asf": StringProperty(
            name="ASF", description="The skeleton. Empty finds the one beside the AMC"
        ),
        "fps": FloatProperty(
            name="Frame Rate", description="Zero takes the file's, or else 120", min=0
        ),
        "fps_auto": BoolProperty(
            name="Auto",
            description="Take the file's frame rate, or else 120",
            options={"HIDDEN", "SKIP_SAVE"},
            get=_is_rate_auto,
            set=_set_rate_auto,
        ),
    }

    def draw(self, context: Any) -> None:
        layout: Any = self.layout
        layout.prop(self.properties, "onto_selected")
        layout.prop(self.properties, "asf")
        row = layout.row(heading="Frame Rate")
        row.prop(self.properties, "fps_auto")
        if self.properties.fps:
            row.prop(self.properties, "fps", text="")

    def read(self, path: Path) -> Job[list[Clip]]:
        asf = path.parent / bpy.path.abspath(self.properties.asf) if self.properties.asf else None
        return [(yield from read_amc_job(path, asf, None, self.properties.fps or None))]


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


class _Drop:
    @classmethod
    def poll_drop(cls, context: Any) -> bool:
        return bool(
            context.area and context.area.type in ("VIEW_3D", "OUTLINER", "DOPESHEET_EDITOR")
        )


class KINEPACK_FH_kpk(_Drop, bpy.types.FileHandler):
    bl_label, bl_file_extensions, bl_import_operator = "Kinepack", ".kpk", "kinepack.import_kpk"


class KINEPACK_FH_amc(_Drop, bpy.types.FileHandler):
    bl_label, bl_file_extensions, bl_import_operator = "Acclaim", ".amc", "kinepack.import_amc"


def draw_import_menu(menu: Any, context: Any) -> None:
    menu.layout.operator("kinepack.import_kpk", text="Kinepack (.kpk)")
    menu.layout.operator("kinepack.import_amc", text="Acclaim (.asf/.amc)")


def draw_export_menu(menu: Any, context: Any) -> None:
    menu.layout.operator("kinepack.export_glb", text="Kinepack Game File (.glb)")
    menu.layout.operator("kinepack.export_fbx", text="Kinepack FBX (.fbx)")
    menu.layout.operator("kinepack.export_kpk", text="Kinepack Small File (.kpk)")
