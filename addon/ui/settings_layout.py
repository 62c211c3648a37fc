"""Draws compression settings, for the panel and for the dialogs alike."""

from typing import Any

from ...core.methods import Method
from ..scene.bindings import active_binding
from ..tasks.sizing import size_in_metres
from .arguments import is_used
from .properties import aim_of, can_preview, method_of
from .widgets import hint, length_text, paragraph

_NUMBER_OF = {
    "PERCENT": "tolerance_percent",
    "LENGTH": "tolerance_mm",
    "KEEP": "keep",
    "POSES": "poses",
    "RATIO": "ratio",
}
_TARGET_HINTS = {
    "COMPATIBLE": "Plain glTF, which every engine plays",
    "WEB": "The smallest download. The page must load a meshopt decoder",
}


def draw_aim(layout: Any, context: Any, settings: Any, method: Method | None = None) -> None:
    """Draw the one number, and what it comes to. `method` overrides the chosen one."""
    aim = aim_of(settings, method)
    in_panel = settings == context.scene.kinepack
    column = layout.column(align=True)
    if aim:
        row = column.row(align=True)
        state = context.window_manager.kinepack
        holder = state if in_panel and state.preview and can_preview(settings) else settings
        row.prop(holder, _NUMBER_OF[aim], slider=False)
        if len((method or method_of(settings)).aims) > 1:
            row.prop_menu_enum(settings, "aim", text="", icon="DOWNARROW_HLT")
    if aim == "PERCENT":
        # A file browser has no active object of its own.
        if binding := active_binding(context.view_layer.objects.active):
            millimetres = 10 * settings.tolerance_percent * size_in_metres(binding, context.scene)
            hint(column, f"About {length_text(millimetres)} on this {_kind(binding)}")
    elif aim != "LENGTH":
        hint(column, "No limit on the error")


def _kind(binding: Any) -> str:
    return "rig" if binding.is_rig else "object"


def draw_key_grouping(layout: Any, settings: Any) -> None:
    """Draw which curves are keyed together. A number of poses always keys whole poses."""
    row = layout.split(factor=0.25)
    row.label(text="Keys")
    if aim_of(settings) == "POSES":
        row.label(text="Whole Poses")
    else:
        row.prop(settings, "sync", text="")


def draw_key_placement(layout: Any, settings: Any) -> None:
    """Draw the choices about which frames get keys."""
    layout.prop(settings, "extremes")
    if aim_of(settings) != "POSES":
        layout.prop(settings, "whole_frames")


def draw_sync(layout: Any, settings: Any) -> None:
    """Draw all the choices about where keys go, for a dialog."""
    draw_key_grouping(layout, settings)
    column = layout.column(align=True)
    draw_key_placement(column, settings)
    if settings.interpolation == "LINEAR":  # It is set in a sub-panel, which may be closed.
        hint(column, "Straight keys")


def draw_target(layout: Any, context: Any, settings: Any) -> None:
    layout.row().prop(settings, "target", expand=True)
    paragraph(layout, context, _TARGET_HINTS[settings.target], "NONE")


def draw_game_curves(layout: Any, settings: Any) -> None:
    """Draw the choice between straight keys and splines, for a .glb or an .fbx."""
    layout.label(text="Between Keys")
    row = layout.row(align=True)
    row.prop_enum(settings, "interpolation", "LINEAR", text="Straight")
    row.prop_enum(settings, "interpolation", "SPLINE")


def draw_curve_options(layout: Any, settings: Any) -> None:
    """Draw the kind of curve that Keyframes makes."""
    is_straight = settings.interpolation == "LINEAR"
    split = layout.split(factor=0.4)
    split.use_property_split = False
    title = split.row()
    title.alignment = "RIGHT"
    title.label(text="Curves")
    row = split.row(align=True)
    row.prop_enum(settings, "interpolation", "AUTO", text="Curved")
    row.prop_enum(settings, "interpolation", "LINEAR", text="Straight")
    if not is_straight:
        layout.prop(settings, "handles")


def draw_own_options(layout: Any, settings: Any) -> None:
    """Draw how hard the chosen method searches, and the options that only it has."""
    if is_used(settings, "effort"):
        layout.prop(settings, "effort")
    for name in method_of(settings).options if settings.method != "KEYS" else ():
        layout.prop(settings, name)
    if is_used(settings, "foot_cleanup"):
        layout.prop(settings, "foot_cleanup")
    if is_used(settings, "perceptual"):
        layout.prop(settings, "camera")


def draw_method_options(layout: Any, settings: Any) -> None:
    """Draw all that the chosen method and aim make use of, for a dialog."""
    if settings.method == "KEYS":
        draw_sync(layout, settings)
        draw_curve_options(layout, settings)
    draw_own_options(layout, settings)
    if is_used(settings, "contacts"):
        layout.prop(settings, "contacts")
