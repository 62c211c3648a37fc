"""Small pieces that the panels are drawn from."""

import textwrap
from typing import Any


def length_text(millimetres: float) -> str:
    """A length to two digits, such as "7.3 mm", or to three where it has three whole ones."""
    if millimetres >= 999.5:
        return f"{millimetres / 1000:,.1f} m"
    if millimetres < 0.0001:
        return "0 mm"
    return f"{millimetres:.0f} mm" if millimetres >= 10 else f"{millimetres:.2g} mm"


def size_text(count: int) -> str:
    if count < 10_000:
        return f"{count:,} bytes"
    return f"{count / 1e3:.0f} kB" if count < 999_500 else f"{count / 1e6:.2f} MB"


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def figure(layout: Any, name: str, value: str, icon: str = "NONE") -> None:
    row = layout.split(factor=0.42)
    row.label(text=name)
    row.label(text=value, icon=icon, translate=False)


def hint(layout: Any, text: str) -> None:
    row = layout.row()
    row.alignment = "CENTER"
    row.label(text=text, translate=False)


def paragraph(layout: Any, context: Any, text: str, icon: str = "INFO", width: int = 0) -> None:
    """Wrapped to `width`, in pixels before the interface's scale, or else to the sidebar's."""
    scale = context.preferences.system.ui_scale or 1
    letters = int((width or context.region.width / scale) / 6.2) - (9 if icon == "NONE" else 12)
    column = layout.column(align=True)
    column.scale_y = 0.8
    for number, line in enumerate(textwrap.wrap(text, max(letters, 12))):
        indent = "BLANK1" if number and icon != "NONE" else icon
        column.label(text=line, icon=indent, translate=False)


def jump_button(layout: Any, text: str, bone: str, frame: float) -> None:
    button = layout.operator("kinepack.jump_to_error", text=text, icon="BONE_DATA", translate=False)
    button.bone, button.frame = bone, frame
