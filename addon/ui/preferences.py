"""The add-on's preferences, which belong to the computer and not to a .blend."""

from typing import Any

import bpy
from bpy.props import IntProperty

from ...core.workers.process import core_count

ADD_ON = (__package__ or "").removesuffix(".addon.ui")


class KinepackPreferences(bpy.types.AddonPreferences):
    bl_idname = ADD_ON
    __annotations__ = {
        "cores": IntProperty(
            name="Processor Cores",
            description="How many cores a long job may use. Zero uses all. The result is the same",
            min=0,
        )
    }

    def draw(self, context: Any) -> None:
        layout: Any = self.layout
        layout.prop(self, "cores")


def process_count() -> int:
    preferences: Any = bpy.context.preferences
    add_on = preferences.addons.get(ADD_ON)
    return (add_on and add_on.preferences and add_on.preferences.cores) or core_count()
