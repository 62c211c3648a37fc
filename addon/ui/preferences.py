"""The add-on's preferences, which belong to the computer and not to a .blend."""

from collections.abc import Callable
from typing import Any

import bpy
from bpy.props import BoolProperty, IntProperty, StringProperty

from ...core.workers.process import core_count

ADD_ON = (__package__ or "").removesuffix(".addon.ui")
DEFAULT_TAB = "Kinepack"
tab_listeners: list[Callable[[], None]] = []  # Called when the tab has been given another name.


def _tab_renamed(preferences: Any, context: Any) -> None:
    for listener in tab_listeners:
        listener()


class KinepackPreferences(bpy.types.AddonPreferences):
    bl_idname = ADD_ON
    __annotations__ = {
        "tab": StringProperty(
            name="Sidebar Tab",
            description="The tab that Kinepack's panels are in. It may be one of Blender's own",
            default=DEFAULT_TAB,
            update=_tab_renamed,
        ),
        "cores": IntProperty(
            name="Processor Cores",
            description="How many cores a long job may use. The result is the same",
            min=0,
        ),
        "all_cores": BoolProperty(
            name="Auto",
            description="Use all the processor's cores",
            get=lambda own: not _chosen("cores"),
            set=lambda own, use_all: setattr(own, "cores", 0 if use_all else core_count()),
        ),
        "show_volumetric": BoolProperty(
            name="Show Volumetric",
            description="Show the panel that makes an action from point clouds",
        ),
    }

    def draw(self, context: Any) -> None:
        layout: Any = self.layout
        layout.use_property_split = True
        layout.prop(self, "tab")
        row = layout.row(heading="Processor Cores")
        row.prop(self, "all_cores")
        if _chosen("cores"):
            row.prop(self, "cores", text="")
        layout.prop(self, "show_volumetric")


def _chosen(name: str) -> Any:
    """A preference, or None where Kinepack runs without having been installed."""
    preferences: Any = bpy.context.preferences
    add_on = preferences.addons.get(ADD_ON)
    return getattr(add_on and add_on.preferences, name, None)


def process_count() -> int:
    """How many processes a long job may use."""
    return _chosen("cores") or core_count()


def tab_name() -> str:
    """The name of the sidebar's tab."""
    return (_chosen("tab") or "").strip() or DEFAULT_TAB


def shows_volumetric() -> bool:
    """Whether the user has asked for the Volumetric panel."""
    return bool(_chosen("show_volumetric"))
