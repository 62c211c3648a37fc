"""Has Blender pose a character with any channel values, and puts everything back afterwards."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import bpy
import numpy as np

from ...core.arrays import Floats
from . import compat
from .clips import Address, Source, current_value

_set_up: list["RigEvaluator"] = []


def restore_scene() -> None:
    """Put the scene back as the user had it. Called whenever a job hands control to Blender."""
    while _set_up:
        _set_up.pop().undo.close()


class RigEvaluator:
    """Plays a scratch action with one key per curve, so that drivers, constraints and NLA apply.

    It sets itself up when first asked for a pose, and stays so until `restore_scene`.
    """

    def __init__(self, source: Source, others: list[Any], scene: Any) -> None:
        self._source, self._scene = source, scene
        self._objects = [source.take.object, *others]
        self._owners = [source.take.owner, *others]
        self._values: Floats = np.zeros(0)
        self.undo = ExitStack()

    def pose(self, values: Floats, time: float) -> Any:
        """Returns the evaluated dependency graph."""
        if self not in _set_up:
            restore_scene()
            _set_up.append(self)
            self._enter()
        return self._show(values, time)

    def _show(self, values: Floats, time: float) -> Any:
        for row in np.flatnonzero(values != self._values).tolist():
            self._keys[row].co[1] = values[row]
        self._values = values.copy()
        self._scratch.update_tag()
        self._scene.frame_set(int(np.floor(time)), subframe=float(time % 1))
        return bpy.context.evaluated_depsgraph_get()

    def _enter(self) -> None:
        scene, undo, addresses = self._scene, self.undo, self._source.addresses
        frame, subframe = scene.frame_current, scene.frame_subframe
        undo.callback(scene.frame_set, frame, subframe=subframe)
        for obj in self._objects:
            undo.enter_context(_evaluated(obj, scene))

        self._scratch, slot = compat.new_action("Kinepack scratch", self._owners[0])
        undo.callback(bpy.data.actions.remove, self._scratch)
        self._keys = []
        for path, index in addresses:
            points = compat.new_fcurve(self._scratch, slot, path, index).keyframe_points
            points.add(1)
            self._keys.append(points[0])
        self._values = np.full(len(addresses), np.nan)
        for owner in self._owners:
            undo.enter_context(self._playing(owner, slot, frame + subframe))

    @contextmanager
    def _playing(self, owner: Any, slot: str, time: float) -> Iterator[None]:
        before = np.array([_number(owner, address) for address in self._source.addresses])
        with ExitStack() as undo:
            if not owner.animation_data:
                owner.animation_data_create()
                undo.callback(owner.animation_data_clear)
            data = owner.animation_data
            in_strip = any(
                strip.action == self._source.take.action and not strip.mute
                for track in data.nla_tracks
                if not track.mute
                for strip in track.strips
            )
            undo.enter_context(_setting(data, "use_tweak_mode", False))
            undo.enter_context(_setting(data, "use_nla", data.use_nla and not in_strip))
            undo.callback(compat.assign, data, data.action, compat.slot_of(data))
            compat.assign(data, self._scratch, slot)
            try:
                yield
            finally:  # What the user's own action does not key would otherwise keep our values.
                self._show(before, time)


@contextmanager
def _setting(holder: Any, name: str, value: Any) -> Iterator[None]:
    before = getattr(holder, name)
    if before != value:
        setattr(holder, name, value)
    try:
        yield
    finally:
        if before != value:
            setattr(holder, name, before)


@contextmanager
def _evaluated(obj: Any, scene: Any) -> Iterator[None]:
    """Blender does not pose an object that is disabled, outside the view layer or at rest."""
    with ExitStack() as undo:
        if obj.name not in scene.collection.objects and not obj.visible_get():
            scene.collection.objects.link(obj)
            undo.callback(scene.collection.objects.unlink, obj)
        undo.enter_context(_setting(obj, "hide_viewport", False))
        if obj.type == "ARMATURE":
            undo.enter_context(_setting(obj.data, "pose_position", "POSE"))
        yield


def _number(owner: Any, address: Address) -> float:
    value = current_value(owner, address)
    if isinstance(value, str):  # An enum is animated by its item's number.
        prop = owner.path_resolve(address[0], False)
        name = address[0].rpartition(".")[2]
        return float(prop.data.bl_rna.properties[name].enum_items[value].value)
    return float(value or 0)
