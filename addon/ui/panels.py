"""The Kinepack tab, the same in the 3D Viewport, the Graph Editor and the Dope Sheet."""

from functools import partial
from pathlib import Path
from typing import Any

import bpy
from bl_ui.utils import PresetPanel

from ..tasks import records
from .arguments import is_used
from .file_operators import game_character
from .operators import current_result, what_is_missing
from .properties import can_preview, method_of
from .quality import draw_quality
from .result_layout import draw_all_results, draw_exported, draw_preview, draw_result, why_stale
from .running import Run
from .settings_layout import (
    draw_aim,
    draw_game_curves,
    draw_method_options,
    draw_sync,
    draw_target,
)
from .widgets import jump_button, length_text, paragraph

PRESETS = Path(__file__).parent.parent / "presets" / "kinepack"
_EDITORS = {"view3d": "VIEW_3D", "graph": "GRAPH_EDITOR", "dopesheet": "DOPESHEET_EDITOR"}
_BUTTON_TEXT = {
    "ACTION": "Compress Action",
    "OBJECT": "Compress All of This Rig",
    "FILE": "Compress All in the File",
}


class KINEPACK_PT_presets(PresetPanel, bpy.types.Panel):
    bl_label = "Kinepack Presets"
    preset_subdir = "kinepack"
    preset_operator = "script.execute_preset"

    def draw(self, context: Any) -> None:
        """Those that come with Kinepack, and then the user's own, which can be removed."""
        layout: Any = self.layout
        layout.emboss, layout.operator_context = "PULLDOWN_MENU", "EXEC_DEFAULT"
        menu = partial(
            self.path_menu,  # type: ignore[attr-defined]
            operator=self.preset_operator,
            filter_ext=lambda suffix: suffix == ".py",
            display_name=partial(bpy.path.display_name, title_case=False),
        )
        menu([str(PRESETS)])
        own = bpy.utils.preset_paths(self.preset_subdir)
        # Blender complains of a menu without a folder, and the user has none until the first save.
        folders = own or [str(PRESETS)]
        menu(folders, filter_path=lambda _: bool(own), add_operator="kinepack.add_preset")


def limits_in_words(settings: Any) -> str:
    """The options that narrow what a click does, since their sub-panel may be closed."""
    limits = []
    if settings.method not in ("KEYS", "WAVELET"):
        limits.append(f"Method: {method_of(settings).label}")
    if settings.only_selected:
        limits.append("Selected bones only")
    if settings.use_frame_range and is_used(settings, "frame_range"):
        limits.append(f"Frames {settings.frame_start} to {settings.frame_end} only")
    return ". ".join(limits)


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
            row.progress(factor=Run.current.done, text=Run.current.status)
            row.operator("kinepack.cancel", text="", icon="X")
            return
        missing = what_is_missing(context)
        if missing and not game_character(context):
            paragraph(layout, context, missing)
            return
        row = layout.split(factor=0.25)
        row.label(text="Make")
        row.prop(settings, "goal", text="")
        if settings.goal == "GAME":
            self._draw_for_games(context)
        elif missing:
            paragraph(layout, context, missing)
        else:
            self._draw_for_actions(context)

    def _draw_for_actions(self, context: Any) -> None:
        layout, settings = self.layout, context.scene.kinepack
        if settings.method == "KEYS":
            draw_sync(layout, settings)
        draw_aim(layout, context, settings)
        if can_preview(settings):
            layout.prop(context.window_manager.kinepack, "preview")
        draw_preview(layout, context)
        if limits := limits_in_words(settings):
            paragraph(layout, context, limits, "FILTER")
        row = layout.row(align=True)
        row.scale_y = 1.5
        row.operator("kinepack.compress_action", text=_BUTTON_TEXT[settings.scope])
        row.prop_menu_enum(settings, "scope", text="", icon="DOWNARROW_HLT")
        if found := current_result(context):
            draw_result(layout, context, found[0].action, found[1])

    def _draw_for_games(self, context: Any) -> None:
        layout, settings = self.layout, context.scene.kinepack
        draw_target(layout, context, settings)
        draw_aim(layout, context, settings)
        if settings.only_selected:
            paragraph(layout, context, "Selected bones only", "FILTER")
        row = layout.row()
        row.scale_y = 1.5
        row.operator("kinepack.export_glb", icon="EXPORT")
        draw_exported(layout, context)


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
        for_games = settings.goal == "GAME"
        if for_games:
            draw_game_curves(layout, settings)
        layout.use_property_split, layout.use_property_decorate = True, False
        if not for_games:
            layout.prop(settings, "method")
        but = ("sync", "handles") if for_games else ("sync",)
        draw_method_options(layout, settings, but)
        layout.prop(settings, "shell", text="Limb Radius" if settings.shell else "Radius (Auto)")
        layout.prop(settings, "only_selected", text="Selected Bones")
        if not for_games and is_used(settings, "frame_range"):
            column = layout.column(align=True)
            column.prop(settings, "use_frame_range")
            if settings.use_frame_range:
                column.prop(settings, "frame_start")
                column.prop(settings, "frame_end")
        if not for_games and is_used(settings, "keep_frames"):
            layout.prop(settings, "keep_markers")
            layout.prop(settings, "keep_frames")
        if bone := getattr(context, "active_pose_bone", None):
            layout.label(text=bone.name, icon="BONE_DATA", translate=False)
            layout.prop(bone, "kinepack_own_tolerance", text="Tolerance")


class _Quality(_BindingPanel):
    bl_label = "Capture Quality"

    def draw(self, context: Any) -> None:
        draw_quality(self.layout, context)


class _Poses(_BindingPanel):
    bl_label = "Key Poses"

    def draw(self, context: Any) -> None:
        layout, settings = self.layout, context.scene.kinepack
        layout.prop(settings, "pose_count")
        row = layout.row(align=True)
        for result, text in (("MARKERS", "Add Markers"), ("ACTION", "Block Action")):
            button = row.operator("kinepack.key_poses", text=text)
            button.count, button.result = settings.pose_count, result
        if is_used(settings, "keep_frames"):
            layout.prop(settings, "keep_markers", text="Keep Keys on the Markers")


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
            detail = layout.row()
            detail.active = not settings.take_tolerance
            detail.prop(settings, "residuals")
            layout.prop(settings, "take_tolerance")
        row = layout.row(align=True)
        button = row.operator("kinepack.track")
        button.points, button.folder = getattr(settings.points, "name", ""), settings.points_folder
        button.filepath, button.keep_room = settings.take_path, settings.keep_room
        if settings.take_path and settings.take_tolerance:
            button.tolerance = settings.take_tolerance
        else:
            button.residuals = settings.residuals
        row.operator("kinepack.play_take")
        layout.prop(settings, "keep_room")
        if getattr(context.object, "type", "") != "ARMATURE":
            layout.label(text="Track adds a human armature", icon="INFO")


class _Details:
    bl_label = "Worst Bones"
    layout: Any

    @classmethod
    def poll(cls, context: Any) -> bool:
        found = current_result(context)
        return found is not None and not why_stale(found[1])

    def draw(self, context: Any) -> None:
        found = current_result(context)
        report = records.report_of(found[1]) if found else {}
        column = self.layout.column(align=True)
        for bone, error, frame in report.get("worst_bones", ()):
            jump_button(column, f"{bone}: {length_text(error)}, frame {frame}", bone, frame)


class _Results:
    bl_label = "All Compressed Actions"
    layout: Any

    @classmethod
    def poll(cls, context: Any) -> bool:
        """Wherever there is a result that the main panel does not show."""
        found, busy = (
            current_result(context),
            Run.current or context.window_manager.kinepack.preview,
        )
        return not busy and len(records.latest_results()) > (1 if found else 0)

    def draw(self, context: Any) -> None:
        draw_all_results(self.layout, context)


def make_panels() -> list[type]:
    panels: list[type] = [KINEPACK_PT_presets]
    for editor, space in _EDITORS.items():
        place = {"bl_space_type": space, "bl_region_type": "UI", "bl_category": "Kinepack"}
        main = f"KINEPACK_PT_{editor}"
        panels.append(type(main, (_Main, bpy.types.Panel), place))
        for content in (_Results, _Options, _Details, _Quality, _Poses, _Volumetric):
            options = set() if content is _Results else {"DEFAULT_CLOSED"}
            inside = place | {"bl_parent_id": main, "bl_options": options}
            panels.append(type(main + content.__name__.lower(), (content, bpy.types.Panel), inside))
    return panels
