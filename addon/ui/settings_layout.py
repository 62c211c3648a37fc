"""Draws compression settings, for the panel and for the dialogs alike."""

from typing import Any

from ...core.methods import Method
from ..scene.bindings import active_binding
from ..scene.clips import metres_per_unit
from ..tasks.sizing import size_in_metres
from .arguments import is_used
from .properties import aim_of, can_preview, method_of
from .widgets import hint, length_text, paragraph

_NUMBER_OF = {
    "PERCENT": "tolerance_percent",
    "LENGTH": "tolerance",
    "KEEP": "keep",
    "POSES": "poses",
    "RATIO": "ratio",
}
_TARGET_HINTS = {
    "COMPATIBLE": "Plain glTF, which every engine plays",
    "WEB": "The smallest download. The page must load a meshopt decoder",
}


def draw_aim(layout: Any, context: Any, settings: Any, method: Method | None = None) -> None:
    """The one number, and what a share of the size comes to. `method` overrides the chosen one."""
    aim = aim_of(settings, method)
    column = layout.column(align=True)
    if aim:
        row = column.row(align=True)
        state = context.window_manager.kinepack
        previewing = state.preview and settings == context.scene.kinepack and can_preview(settings)
        row.prop(state if previewing else settings, _NUMBER_OF[aim], slider=False)
        if len((method or method_of(settings)).aims) > 1:
            row.prop_menu_enum(settings, "aim", text="", icon="DOWNARROW_HLT")
    if aim == "PERCENT":
        # A file browser has no active object of its own.
        if binding := active_binding(context.view_layer.objects.active):
            millimetres = 10 * settings.tolerance_percent * size_in_metres(binding, context.scene)
            rounded = float(f"{millimetres:.2g}")
            hint(column, f"About {length_text(rounded)} on this {_kind(binding)}")
    elif aim == "LENGTH":  # Blender's field shows the scene's unit, such as 0.001 m.
        hint(column, length_text(1000 * settings.tolerance * metres_per_unit(context.scene)))
    else:
        hint(column, "No limit on the error")


def _kind(binding: Any) -> str:
    return "rig" if binding.is_rig else "object"


def draw_sync(layout: Any, settings: Any) -> None:
    """Draw the choices about where keys go. A number of poses always keys whole poses."""
    by_poses = aim_of(settings) == "POSES"
    row = layout.split(factor=0.25)
    row.label(text="Keys")
    if by_poses:
        row.label(text="Whole Poses")
    else:
        row.prop(settings, "sync", text="")
    column = layout.column(align=True)
    column.prop(settings, "extremes")
    if not by_poses:
        column.prop(settings, "whole_frames")
    if settings.interpolation == "LINEAR":  # It is set in a sub-panel, which may be closed.
        hint(column, "Straight keys")


def draw_target(layout: Any, context: Any, settings: Any) -> None:
    layout.row().prop(settings, "target", expand=True)
    paragraph(layout, context, _TARGET_HINTS[settings.target], "NONE")


def draw_game_curves(layout: Any, settings: Any) -> None:
    layout.label(text="Between Keys")
    row = layout.row(align=True)
    for choice in ("AUTO", "LINEAR", "SPLINE"):
        row.prop_enum(settings, "interpolation", choice)


def draw_method_options(layout: Any, settings: Any, but: tuple[str, ...] = ()) -> None:
    """Only what the chosen method and aim make use of."""
    for name in method_of(settings).options:
        if name in but or (name == "handles" and settings.interpolation == "LINEAR"):
            continue
        if name != "interpolation" or settings.method != "KEYS":
            layout.prop(settings, name)
        elif getattr(settings, "goal", "") != "GAME":
            row = layout.row(align=True, heading="Curves")
            row.use_property_split = False
            row.prop_enum(settings, name, "AUTO", text="Curved")
            row.prop_enum(settings, name, "LINEAR", text="Straight")
    for name in ("effort", "contacts", "foot_cleanup"):
        if is_used(settings, name):
            layout.prop(settings, name)
    if is_used(settings, "perceptual"):
        layout.prop(settings, "camera")
