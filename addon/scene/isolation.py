"""A scratch scene in which Blender plays a few objects, and nothing that has no bearing on them.

Blender writes no value back from such a scene, so the user's frame and pose stay as they are. It
has no rigid body world, and other simulations are switched off while it stands.
"""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from math import floor
from typing import Any

import bpy

from . import compat
from .dependencies import Dependencies
from .simulations import unrepeatable_modifiers
from .temporary import setting

_RENDER_SETTINGS = ("fps", "fps_base", "use_simplify", "simplify_subdivision")
_standing: list["IsolatedScene"] = []


def take_down_scratch_scene() -> None:
    """Put the file back as the user had it. The scene sets itself up again when it is next asked.

    The player does this when it is done, and the modal runner whenever Blender is to have control.
    """
    while _standing:
        _standing.pop().undo.close()


class IsolatedScene:
    """Sets itself up when first asked for a frame, and stands until it is taken down."""

    def __init__(
        self,
        scene: Any,
        dependencies: Dependencies,
        objects: Sequence[Any],
        arrange: Callable[[ExitStack], None],
    ) -> None:
        """`arrange` makes any other changes that are to last as long as it stands."""
        self._scene, self._objects, self._arrange = scene, objects, arrange
        self._leaders = dependencies.leaders(objects)
        self._reads_scene = dependencies.read_a_scene(self._leaders)
        self.undo = ExitStack()

    def set_up(self) -> None:
        if self in _standing:
            return
        take_down_scratch_scene()
        _standing.append(self)
        undo = self.undo
        for obj in self._objects:  # Blender does not pose what is disabled.
            undo.enter_context(setting(obj, "hide_viewport", False))
        for obj in (block for block in self._leaders if block.id_type == "OBJECT"):
            for modifier in unrepeatable_modifiers(obj):
                undo.enter_context(setting(modifier, "show_viewport", False))
        if self._reads_scene:
            undo.callback(setattr, self._scene, "frame_float", self._scene.frame_float)
        self._arrange(undo)
        self._scratch = _scene_like(self._scene)
        undo.callback(bpy.data.scenes.remove, self._scratch)
        for obj in self._objects:
            self._scratch.collection.objects.link(obj)

    def at(self, time: float) -> Any:
        """The evaluated dependency graph. `time` is as the curves see it, past any stretching."""
        self.set_up()
        if self._reads_scene:
            self._scene.frame_float = time / time_stretch(self._scene)
        self._scratch.frame_set(floor(time), subframe=float(time % 1))
        return self._scratch.view_layers[0].depsgraph


def time_stretch(scene: Any) -> float:
    """The curves' frames that pass in one of the scene's."""
    return float(scene.render.frame_map_old / scene.render.frame_map_new)


def _scene_like(scene: Any) -> Any:
    """With what a driver or a modifier may ask of whichever scene it is in."""
    scratch: Any = bpy.data.scenes.new(".Kinepack scratch")
    for name in _RENDER_SETTINGS:
        setattr(scratch.render, name, getattr(scene.render, name))
    for name, value in scene.items():
        if isinstance(value, int | float) or hasattr(value, "to_list"):
            scratch[name] = value
    data = scene.animation_data
    if data and data.action:
        compat.assign(scratch.animation_data_create(), data.action, compat.slot_of(data))
    return scratch
