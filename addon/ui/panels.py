"""The Kinepack tab, the same in the 3D Viewport, the Graph Editor and the Dope Sheet."""

import textwrap
from typing import Any

import bpy
from bl_ui.utils import PresetPanel

from ..tasks import records
from . import overlay
from .arguments import is_used
from .operators import current_result, what_is_missing
from .properties import aim_of, method_of
from .quality import findings
from .running import Run

_EDITORS = {"view3d": "VIEW_3D", "graph": "GRAPH_EDITOR", "dopesheet": "DOPESHEET_EDITOR"}
_NUMBER_OF = {
    "PERCENT": "tolerance_percent",
    "LENGTH": "tolerance",
    "KEEP": "keep",
    "RATIO": "ratio",
}
MOST_NOTES = 8


class KINEPACK_PT_presets(PresetPanel, bpy.types.Panel):
    bl_label = "Kinepack Presets"
    preset_subdir = "kinepack"
    preset_operator = "script.execute_preset"
    preset_add_operator = "kinepack.add_preset"


def _length(millimetres: float) -> str:
    return f"{millimetres:.3g} mm" if millimetres < 999 else f"{millimetres / 1000:.3g} m"


def _character(layout: Any, name: str, value: str) -> None:
    row = layout.split(factor=0.42)
    row.label(text=name)
    row.label(text=value, translate=False)


def _paragraph(layout: Any, context: Any, text: str, icon: str = "INFO") -> None:
    letters = int(context.region.width / (6.2 * context.preferences.system.ui_scale or 7)) - 13
    column = layout.column(align=True)
    column.scale_y = 0.8
    for number, line in enumerate(textwrap.wrap(text, max(letters, 12))):
        column.label(text=line, icon="BLANK1" if number else icon, translate=False)


def _jump(layout: Any, text: str, bone: str, frame: float) -> None:
    button = layout.operator("kinepack.jump_to_error", text=text, icon="BONE_DATA", translate=False)
    button.bone, button.frame = bone, frame


def draw_aim(layout: Any, settings: Any, with_method: bool = True) -> None:
    """The method, and the one number."""
    if with_method:
        layout.prop(settings, "method")
    if aim := aim_of(settings):
        row = layout.row(align=True)
        row.prop(settings, _NUMBER_OF[aim], slider=False)
        if len(method_of(settings).aims) > 1:
            row.prop_menu_enum(settings, "aim", text="", icon="DOWNARROW_HLT")


def draw_method_options(layout: Any, settings: Any) -> None:
    """Only what the chosen method and aim make use of."""
    for name in method_of(settings).options:
        layout.prop(settings, name)
    for name in ("effort", "contacts", "foot_cleanup"):
        if is_used(settings, name):
            layout.prop(settings, name)


class _Main:
    bl_label = "Kinepack"
    layout: Any

    def draw_header_preset(self, context: Any) -> None:
        KINEPACK_PT_presets.draw_panel_header(self.layout)

    def draw(self, context: Any) -> None:
        layout, settings = self.layout, context.scene.kinepack
        if Run.current:
            row = layout.row(align=True)
            row.scale_y = 1.5
            row.progress(factor=Run.current.done, text=f"{Run.current.done:.0%}  (Esc cancels)")
            row.operator("kinepack.cancel", text="", icon="X")
        elif missing := what_is_missing(context):
            _paragraph(layout, context, missing)
        else:
            draw_aim(layout, settings)
            row = layout.row()
            row.scale_y = 1.5
            row.operator("kinepack.compress_action")
            if found := current_result(context):
                self._draw_result(found[0].action, found[1])
            layout.operator("kinepack.export_glb", icon="EXPORT")

    def _draw_result(self, playing: Any, result: Any) -> None:
        layout, report = self.layout, records.report_of(result)
        if "max_error_mm" in report:
            column = layout.box().column(align=True)
            if "file_bytes" in report:
                _character(column, "Size", f"{report['file_bytes']:,} bytes")
                _character(column, "Ratio", f"{report['ratio']:.1f} : 1")
            else:
                _character(column, "Keys before", f"{report['keys_before']:,}")
                share = report["keys_after"] / max(report["keys_before"], 1)
                _character(column, "Keys after", f"{report['keys_after']:,}  ({share:.1%})")
            _character(column, "Largest error", _length(report["max_error_mm"]))
            _character(column, "Mean error", _length(report["mean_error_mm"]))
            if slide := report.get("foot_slide_mm_s"):
                _character(column, "Foot slide", f"{_length(slide['result'])}/s")
                _character(column, "No clean-up", f"{_length(slide['without_cleanup'])}/s")
            column.separator()
            bone, frame = report["worst_bone"], report["worst_frame"]
            _jump(column, f"{bone}, frame {frame:g}", bone, frame)
        row = layout.row(align=True)
        row.operator("kinepack.toggle_original", text="Original", depress=playing != result)
        row.operator("kinepack.toggle_original", text="Compressed", depress=playing == result)
        if "file_bytes" in report:
            layout.operator("kinepack.save_kpk", icon="FILE_TICK")
        layout.operator("kinepack.toggle_overlay", icon="OVERLAY", depress=bool(overlay.shown()))


class _BindingPanel:
    """A sub-panel that has no use without an action."""

    layout: Any

    @classmethod
    def poll(cls, context: Any) -> bool:
        return not what_is_missing(context)


class _Options(_BindingPanel):
    bl_label = "Options"

    def draw(self, context: Any) -> None:
        layout, settings = self.layout, context.scene.kinepack
        layout.use_property_split, layout.use_property_decorate = True, False
        draw_method_options(layout, settings)
        layout.prop(settings, "scope")
        layout.prop(settings, "shell", text="Shell" if settings.shell else "Shell (Auto)")
        layout.prop(settings, "only_selected", text="Selected Bones")
        column = layout.column(align=True)
        column.enabled = is_used(settings, "keep_frames")
        if settings.method == "KEYS":
            column.prop(settings, "use_frame_range")
        if settings.method == "KEYS" and settings.use_frame_range:
            column.prop(settings, "frame_start")
            column.prop(settings, "frame_end")
        column.prop(settings, "keep_markers")
        column.prop(settings, "keep_frames")
        if bone := getattr(context, "active_pose_bone", None):
            layout.label(text=bone.name, icon="BONE_DATA", translate=False)
            layout.prop(bone, "kinepack_own_tolerance", text="Tolerance")


class _Quality(_BindingPanel):
    bl_label = "Capture Quality"

    def draw(self, context: Any) -> None:
        layout, found = self.layout, findings(context)
        layout.operator("kinepack.analyze")
        if not found:
            return
        column = layout.box().column(align=True)
        if found["noise_mm"] is not None:
            _character(column, "Noise", _length(found["noise_mm"]))
        if found["foot_slide_mm_s"] is not None:
            _character(column, "Foot slide", f"{_length(found['foot_slide_mm_s'])}/s")
        _character(column, "Steps", f"{found['steps']:,}")
        if found["entropy"] is not None:
            _character(column, "Explained", f"{found['explained_variance']:.1%}")
            _character(column, "Entropy", f"{found['entropy']:.2f} bits")
        _character(column, "Glitches", f"{found['glitch_count']:,}")
        if suggested := found["suggested_tolerance_mm"]:
            layout.operator(
                "kinepack.use_suggested_tolerance", text=f"Use Tolerance of {_length(suggested)}"
            )
        column = layout.column(align=True)
        for glitch in found["glitches"]:
            text = f"{glitch['kind'].capitalize()}, frame {glitch['frame']}: {glitch['bone']}"
            _jump(column, text, glitch["bone"], glitch["frame"])
        for note in found["notes"]:
            _paragraph(layout, context, note)


class _Poses(_BindingPanel):
    bl_label = "Key Poses"

    def draw(self, context: Any) -> None:
        settings = context.scene.kinepack
        self.layout.prop(settings, "pose_count")
        row = self.layout.row(align=True)
        for result, text in (("MARKERS", "Add Markers"), ("ACTION", "Block Action")):
            button = row.operator("kinepack.key_poses", text=text)
            button.count, button.result = settings.pose_count, result


class _Volumetric:
    bl_label = "Volumetric"
    layout: Any

    def draw(self, context: Any) -> None:
        layout, settings = self.layout, context.scene.kinepack
        layout.use_property_split, layout.use_property_decorate = True, False
        layout.prop(settings, "points")
        if not settings.points:
            layout.prop(settings, "points_folder", text="Or Folder")
        layout.prop(settings, "take_path")
        if settings.take_path:
            layout.prop(settings, "residuals")
        row = layout.row(align=True)
        button = row.operator("kinepack.track")
        button.points, button.folder = getattr(settings.points, "name", ""), settings.points_folder
        button.filepath, button.residuals = settings.take_path, settings.residuals
        row.operator("kinepack.play_take")


class _Details:
    bl_label = "Worst Bones and Notes"
    layout: Any

    @classmethod
    def poll(cls, context: Any) -> bool:
        return current_result(context) is not None

    def draw(self, context: Any) -> None:
        found = current_result(context)
        report = records.report_of(found[1]) if found else {}
        column = self.layout.column(align=True)
        for bone, error, frame in report.get("worst_bones", ()):
            _jump(column, f"{bone}: {_length(error)}, frame {frame}", bone, frame)
        notes = report.get("notes", [])
        for note in notes[:MOST_NOTES]:
            _paragraph(self.layout, context, note)
        if len(notes) > MOST_NOTES:
            self.layout.label(text=f"and {len(notes) - MOST_NOTES} more", icon="BLANK1")


def make_panels() -> list[type]:
    panels: list[type] = [KINEPACK_PT_presets]
    for editor, space in _EDITORS.items():
        place = {"bl_space_type": space, "bl_region_type": "UI", "bl_category": "Kinepack"}
        main = f"KINEPACK_PT_{editor}"
        panels.append(type(main, (_Main, bpy.types.Panel), place))
        closed = place | {"bl_parent_id": main, "bl_options": {"DEFAULT_CLOSED"}}
        for content in (_Options, _Details, _Quality, _Poses, _Volumetric):
            name = main + content.__name__.lower()
            panels.append(type(name, (content, bpy.types.Panel), closed))
    return panels
