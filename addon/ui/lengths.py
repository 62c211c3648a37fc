"""Fields that show a stored length in millimetres, where Blender's own would read "0.0073 m"."""

from collections.abc import Collection
from typing import Any

import bpy
from bpy.props import BoolProperty, FloatProperty

from ..scene.clips import metres_per_unit


def _mm_per_unit(holder: Any) -> float:
    is_scenes = isinstance(holder.id_data, bpy.types.Scene)
    return 1000 * metres_per_unit(holder.id_data if is_scenes else bpy.context.scene)


def millimetre_field(
    stored: str, name: str, description: str, options: Collection[Any] = ()
) -> Any:
    """A view of the property called `stored`, which is in scene units. It stores nothing itself."""
    return FloatProperty(
        name=name,
        description=description,
        unit="CAMERA",  # The one unit that Blender shows in millimetres in every scene.
        min=0,
        soft_min=0.01,
        soft_max=100,
        precision=2,
        step=10,
        options=set(options),
        override={"LIBRARY_OVERRIDABLE"},
        get=lambda holder: getattr(holder, stored) * _mm_per_unit(holder),
        set=lambda holder, length: setattr(holder, stored, length / _mm_per_unit(holder)),
    )


def automatic_length(
    stored: str, name: str, description: str, when_auto: str, first_mm: float
) -> dict[str, Any]:
    """The fields for a length whose zero means Auto. Turning Auto off gives it `first_mm`."""

    def set_auto(holder: Any, is_auto: bool) -> None:
        if is_auto or not getattr(holder, stored):
            setattr(holder, stored, 0 if is_auto else first_mm / _mm_per_unit(holder))

    switch = BoolProperty(
        name="Auto",
        description=f"{description}. {when_auto}",
        options=set(),
        override={"LIBRARY_OVERRIDABLE"},
        get=lambda holder: not getattr(holder, stored),
        set=set_auto,
    )
    return {f"{stored}_mm": millimetre_field(stored, name, description), f"{stored}_auto": switch}


def draw_automatic_length(layout: Any, holder: Any, stored: str) -> None:
    """Draw the fields that `automatic_length` has made."""
    row = layout.row(align=True, heading=holder.bl_rna.properties[f"{stored}_mm"].name)
    row.prop(holder, f"{stored}_auto")
    if getattr(holder, stored):
        layout.prop(holder, f"{stored}_mm", text=" ")
