"""What the panel remembers while Blender runs. It is not saved, and changing it is no undo step."""

from typing import Any

import bpy
from bpy.props import BoolProperty, StringProperty

from . import live_preview
from .properties import KinepackSettings


def _standing_for(name: str) -> Any:
    """The scene's setting of this name, in a field that Blender adds no undo step for."""
    original = KinepackSettings.__annotations__[name]

    def settings() -> Any:
        return bpy.context.scene.kinepack  # type: ignore[union-attr]

    access = {
        "get": lambda _: getattr(settings(), name),
        "set": lambda _, value: setattr(settings(), name, value),
    }
    return original.function(**original.keywords | access)


class KinepackSession(bpy.types.PropertyGroup):
    __annotations__ = {
        "preview": BoolProperty(
            name="Live Preview",
            description="See the keys and the error change while you drag the tolerance. A preview "
            "is not checked and not saved: click Compress Action when you like it",
            update=live_preview.switch,
        ),
        "preview_note": StringProperty(),  # Why there is no preview.
        "tolerance": _standing_for("tolerance"),
        "tolerance_mm": _standing_for("tolerance_mm"),
        "tolerance_percent": _standing_for("tolerance_percent"),
        "exported": StringProperty(),  # The figures of the last game file, as JSON.
    }
