"""Draws the feet's contacts along the foot of the Timeline, Dope Sheet and Graph Editor."""

from typing import Any

import blf
import bpy
import gpu
from gpu_extras.batch import batch_for_shader

from .findings import findings

# Green and orange stay apart without red-green vision, as they differ in brightness too.
COLOURS = ((0.1, 0.62, 0.5, 0.75), (0.95, 0.62, 0.15, 0.75))
# Pixels, before the interface's scale. Bars have names only in a Timeline that is this tall.
THIN_ROW, NAMED_ROW, TEXT_SIZE, TALL = 4, 11, 9, 85
SCROLLBAR = 14

_handles: list[tuple[Any, Any]] = []


def is_shown() -> bool:
    return bool(_handles)


def show() -> None:
    if not _handles:
        for space in (bpy.types.SpaceDopeSheetEditor, bpy.types.SpaceGraphEditor):
            _handles.append((space, space.draw_handler_add(_draw, (), "WINDOW", "POST_PIXEL")))


def hide() -> None:
    while _handles:
        space, handle = _handles.pop()
        space.draw_handler_remove(handle, "WINDOW")


def by_foot(contacts: list[dict[str, Any]]) -> dict[str, list[tuple[int, int]]]:
    """Group the first and last frames of the contacts by their foot."""
    feet: dict[str, list[tuple[int, int]]] = {}
    for contact in contacts:
        feet.setdefault(contact["bone"], []).append((contact["first"], contact["last"]))
    return feet


def _draw() -> None:
    context: Any = bpy.context
    region = context.region
    scale = context.preferences.system.ui_scale
    shader = gpu.shader.from_builtin("UNIFORM_COLOR")
    is_tall = region.height > TALL * scale
    has_names = is_tall and context.area.ui_type == "TIMELINE"
    height = NAMED_ROW if has_names else THIN_ROW
    for row, (foot, contacts) in enumerate(by_foot(findings(context).get("contacts", [])).items()):
        bottom = (SCROLLBAR * is_tall + row * height) * scale
        top = bottom + (height - 1) * scale
        bars = [
            [region.view2d.view_to_region(frame, 0, clip=False)[0] for frame in contact]
            for contact in contacts
        ]
        corners = []
        for left, right in bars:
            corners += [(left, bottom), (right, bottom), (right, top)]
            corners += [(left, bottom), (right, top), (left, top)]
        gpu.state.blend_set("ALPHA")
        shader.uniform_float("color", COLOURS[row % len(COLOURS)])
        batch_for_shader(shader, "TRIS", {"pos": corners}).draw(shader)
        gpu.state.blend_set("NONE")

        blf.size(0, TEXT_SIZE * scale)
        blf.color(0, 1, 1, 1, 1)
        width = blf.dimensions(0, foot)[0] + 4 * scale
        for left, right in bars:
            if has_names and min(right, region.width) - max(left, 0) > width:
                blf.position(0, max(left, 0) + 2 * scale, bottom + 2 * scale, 0)
                blf.draw(0, foot)
