"""The Kinepack tab, in the order of the work: clean up, compress, check and export.

It is the same in the 3D Viewport, the Graph Editor and the Dope Sheet.
"""

from functools import partial
from pathlib import Path
from typing import Any

import bpy
from bl_ui.utils import PresetPanel

from ..scene.bindings import active_binding
from ..tasks import records
from . import playback, preferences, result_layout
from .arguments import is_used
from .export_operators import game_character
from .lengths import draw_automatic_length
from .operators import current_result, what_is_missing
from .properties import can_preview, method_of
from .quality import draw_quality
from .running import Run
from .settings_layout import (
    draw_aim,
    draw_curve_options,
    draw_key_grouping,
    draw_key_placement,
    draw_own_options,
)
from .widgets import counted, paragraph

PRESETS = Path(__file__).parent.parent / "presets" / "kinepack"
_EDITORS = {"view3d": "VIEW_3D", "graph": "GRAPH_EDITOR", "dopesheet": "DOPESHEET_EDITOR"}
_BUTTON_TEXT = {
    "ACTION": "Compress Action",
    "OBJECT": "Compress All of This Rig",
    "FILE": "Compress All in the File",
}
_registered: list[Any] = []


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
    if settings.method != "KEYS":
        limits.append(f"Method: {method_of(settings).label}")
    elif settings.interpolation == "LINEAR":
        limits.append("Straight keys")
    if settings.only_selected:
        limits.append("Selected bones only")
    if settings.use_frame_range and is_used(settings, "frame_range"):
        limits.append(f"Frames {settings.frame_start} to {settings.frame_end} only")
    elif settings.use_frame_range:
        limits.append("Frame Range is not used here")
    return ". ".join(limits)


class _Section:
    """The content of a panel. It is hidden while a job runs.

    Greying it out will not do: Blender leaves the button under the mouse grey afterwards.
    """

    bl_label: str
    bl_options: Any = {"DEFAULT_CLOSED"}
    inside: "type[_Section] | None" = None  # The section whose sub-panel it is.
    layout: Any

    @classmethod
    def poll(cls, context: Any) -> bool:
        return not Run.current and cls.is_of_use(context)

    @classmethod
    def is_of_use(cls, context: Any) -> bool:
        return not what_is_missing(context)

    def draw(self, context: Any) -> None:
        self.layout.use_property_decorate = False
        self.draw_content(self.layout, context, context.scene.kinepack)

    def draw_content(self, layout: Any, context: Any, settings: Any) -> None:
        raise NotImplementedError


class _Subject(_Section):
    """What the other sections work on, or the progress of a job."""

    bl_label = "Kinepack"
    bl_options = set()

    @classmethod
    def poll(cls, context: Any) -> bool:
        return True

    def draw(self, context: Any) -> None:
        layout, binding = self.layout, active_binding(context.object)
        if Run.current:
            row = layout.row(align=True)
            row.progress(factor=Run.current.done, text=Run.current.status)
            row.operator("kinepack.cancel", text="", icon="X")
        elif missing := what_is_missing(context):
            paragraph(layout, context, missing)
        elif binding:
            name = records.original_of(binding.action).name
            if name != binding.object.name:
                name += f", on {binding.object.name}"
            layout.label(text=name, icon="ACTION", translate=False)


class _Clean(_Section):
    bl_label = "Clean Up"

    def draw_content(self, layout: Any, context: Any, settings: Any) -> None:
        draw_quality(layout, context)


class _Compress(_Section):
    bl_label = "Compress"
    bl_options = set()

    def draw_header_preset(self, context: Any) -> None:
        KINEPACK_PT_presets.draw_panel_header(self.layout)

    def draw_content(self, layout: Any, context: Any, settings: Any) -> None:
        if settings.method == "KEYS":
            draw_key_grouping(layout, settings)
        draw_aim(layout, context, settings)
        if can_preview(settings):
            layout.prop(context.window_manager.kinepack, "preview")
        if limits := limits_in_words(settings):
            paragraph(layout, context, limits, "FILTER")
        if settings.scope == "SELECTED":
            chosen = {context.object, *context.view_layer.objects.selected}
            text = f"Compress {counted(len(chosen), 'Object')}"
        else:
            text = _BUTTON_TEXT[settings.scope]
        row = layout.row(align=True)
        row.scale_y = 1.5
        row.operator("kinepack.compress_action", text=text)
        row.prop_menu_enum(settings, "scope", text="", icon="DOWNARROW_HLT")
        result_layout.draw_preview(layout, context)


class _Options(_Section):
    bl_label = "Options"
    inside = _Compress

    def draw_content(self, layout: Any, context: Any, settings: Any) -> None:
        layout.use_property_split = True
        if settings.method == "KEYS":
            draw_curve_options(layout, settings)
        column = layout.column(align=True)
        if settings.method == "KEYS":
            draw_key_placement(column, settings)
        if is_used(settings, "contacts"):
            column.prop(settings, "contacts")
        column.prop(settings, "only_selected")
        column.prop(settings, "use_frame_range")  # Clean Up follows it with any method.
        if settings.use_frame_range:
            column.prop(settings, "frame_start")
            column.prop(settings, "frame_end")
        if is_used(settings, "keep_frames"):
            column.prop(settings, "keep_markers")
            layout.prop(settings, "keep_frames")
        if bone := getattr(context, "active_pose_bone", None):
            layout.label(text=bone.name, icon="BONE_DATA", translate=False)
            draw_automatic_length(layout, bone, "kinepack_own_tolerance")


class _Poses(_Section):
    bl_label = "Key Poses"
    inside = _Compress

    def draw_content(self, layout: Any, context: Any, settings: Any) -> None:
        layout.prop(settings, "pose_count")
        row = layout.row(align=True)
        for result, text in (("MARKERS", "Add Markers"), ("ACTION", "Block Action")):
            button = row.operator("kinepack.key_poses", text=text)
            button.count = settings.pose_count
            button.result = result


class _Advanced(_Section):
    bl_label = "Advanced"
    inside = _Compress

    def draw_content(self, layout: Any, context: Any, settings: Any) -> None:
        layout.use_property_split = True
        layout.prop(settings, "method")
        draw_own_options(layout, settings)
        draw_automatic_length(layout, settings, "shell")


class _Check(_Section):
    bl_label = "Check"
    bl_options = set()

    @classmethod
    def is_of_use(cls, context: Any) -> bool:
        return not what_is_missing(context) and current_result(context) is not None

    def draw_content(self, layout: Any, context: Any, settings: Any) -> None:
        if found := current_result(context):
            result_layout.draw_result(layout, context, *found)


class _Details(_Section):
    bl_label = "Worst Bones"
    inside = _Check

    @classmethod
    def is_of_use(cls, context: Any) -> bool:
        found = current_result(context)
        return found is not None and bool(result_layout.true_figures(found[1]).get("worst_bones"))

    def draw_content(self, layout: Any, context: Any, settings: Any) -> None:
        if found := current_result(context):
            result_layout.draw_worst_bones(layout, found[1])


class _Results(_Section):
    bl_label = "All Results"
    bl_options = set()

    @classmethod
    def is_of_use(cls, context: Any) -> bool:
        """It is shown wherever there is a result that Check does not show."""
        if context.window_manager.kinepack.preview:
            return False
        return len(records.latest_results()) > (1 if current_result(context) else 0)

    def draw_content(self, layout: Any, context: Any, settings: Any) -> None:
        result_layout.draw_all_results(layout, context)


class _Export(_Section):
    bl_label = "Export"

    @classmethod
    def is_of_use(cls, context: Any) -> bool:
        return game_character(context) is not None

    def draw_content(self, layout: Any, context: Any, settings: Any) -> None:
        column = layout.column(align=True)
        column.operator("kinepack.export_glb", text="Game File (.glb)")
        column.operator("kinepack.export_fbx", text="FBX (.fbx)")
        column.operator("kinepack.export_kpk", text="Small File (.kpk)")
        result_layout.draw_exported(layout, context)


class _Volumetric(_Section):
    bl_label = "Volumetric"

    @classmethod
    def is_of_use(cls, context: Any) -> bool:
        settings = context.scene.kinepack
        is_in_use = settings.points or settings.points_folder
        return bool(
            preferences.shows_volumetric()
            or is_in_use
            or playback.takes_among(context.scene.objects)
        )

    def draw_content(self, layout: Any, context: Any, settings: Any) -> None:
        layout.use_property_split = True
        layout.prop(settings, "points")
        if not settings.points:
            layout.prop(settings, "points_folder")
        layout.prop(settings, "take_path")
        if settings.take_path:
            draw_automatic_length(layout, settings, "take_tolerance")
            if not settings.take_tolerance:
                layout.prop(settings, "residuals")
        layout.prop(settings, "keep_room")
        row = layout.row(align=True)
        button = row.operator("kinepack.track")
        button.points = getattr(settings.points, "name", "")
        button.folder = settings.points_folder
        button.filepath = settings.take_path
        button.keep_room = settings.keep_room
        if settings.take_path and settings.take_tolerance:
            button.tolerance = settings.take_tolerance
        else:
            button.residuals = settings.residuals
        row.operator("kinepack.play_take")
        if getattr(context.object, "type", "") != "ARMATURE":
            layout.label(text="Track adds a human armature", icon="INFO")


SECTIONS = (
    _Subject, _Clean, _Compress, _Options, _Poses, _Advanced, _Check, _Details, _Results, _Export,
    _Volumetric,
)  # fmt: skip


def _panel_name(editor: str, section: type[_Section]) -> str:
    return f"KINEPACK_PT_{editor}{section.__name__.lower()}"


def _add_panels() -> None:
    _remove_panels()
    for editor, space in _EDITORS.items():
        for order, section in enumerate(SECTIONS):
            place = {
                "bl_space_type": space,
                "bl_region_type": "UI",
                "bl_category": preferences.tab_name(),
                "bl_order": order,
            }
            if section.inside:
                place["bl_parent_id"] = _panel_name(editor, section.inside)
            panel: Any = type(_panel_name(editor, section), (section, bpy.types.Panel), place)
            bpy.utils.register_class(panel)
            _registered.append(panel)


def _remove_panels() -> None:
    while _registered:
        bpy.utils.unregister_class(_registered.pop())


def register() -> None:
    """Add the panels to each editor, in the tab that the preferences name now or later."""
    _add_panels()
    preferences.tab_listeners.append(_add_panels)


def unregister() -> None:
    """Take the panels out again."""
    preferences.tab_listeners.remove(_add_panels)
    _remove_panels()
