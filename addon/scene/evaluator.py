"""Has Blender pose a character with any channel values."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import bpy
import numpy as np

from ...core.arrays import Floats
from . import compat
from .bindings import holds, players, sharers
from .clips import Source
from .dependencies import Dependencies
from .placements import Placement
from .stage import Stage, restore_scene  # noqa: F401
from .temporary import assigned, setting


class RigEvaluator:
    """Plays a scratch action with one key per curve, so that drivers, constraints and NLA apply.

    A strip that is a layer stays on what lies beneath it. Any other strip plays by itself, and the
    rest of the scene is as it is when that strip plays.
    """

    def __init__(
        self,
        source: Source,
        placement: Placement,
        scene: Any,
        dependencies: Dependencies,
        objects: Sequence[Any],
    ) -> None:
        """`objects` are those whose points will be read."""
        self._source, self._placement = source, placement
        self._owners = [source.take.owner, *sharers(source.take)]
        self._rigs = [obj for obj in objects if obj.type == "ARMATURE"]
        self._stage = Stage(scene, dependencies, objects, self._arrange)
        self._values: Floats = np.zeros(0)

    def pose(self, values: Floats, time: float) -> Any:
        """Returns the evaluated dependency graph. `time` is the action's own."""
        self._stage.set_up()
        for row in np.flatnonzero(values != self._values).tolist():
            self._keys[row].co[1] = values[row]
        self._values = values.copy()
        self._scratch.update_tag()
        in_strip = self._placement.in_strip
        return self._stage.at(self._placement.scene_time(time) if in_strip else time)

    def _arrange(self, undo: ExitStack) -> None:
        for rig in self._rigs:
            undo.enter_context(setting(rig.data, "pose_position", "POSE"))
        self._scratch, slot = compat.new_action(".Kinepack scratch", self._owners[0])
        undo.callback(bpy.data.actions.remove, self._scratch)
        self._keys = []
        for path, index in self._source.addresses:
            points = compat.new_fcurve(self._scratch, slot, path, index).keyframe_points
            points.add(1)
            self._keys.append(points[0])
        self._values = np.full(len(self._keys), np.nan)
        for owner in self._owners:
            self._play_on(owner, slot, undo)

    def _play_on(self, owner: Any, slot: str, undo: ExitStack) -> None:
        if not owner.animation_data:
            owner.animation_data_create()
            undo.callback(owner.animation_data_clear)
        data, placement = owner.animation_data, self._placement
        undo.enter_context(setting(data, "use_tweak_mode", False))
        if placement.in_strip and placement.is_layer:
            for strip in [p for p in players(owner) if p != data and holds(p, self._source.take)]:
                undo.enter_context(assigned(strip, self._scratch, slot))
            return
        if placement.in_strip or any(track.is_solo for track in data.nla_tracks):
            undo.enter_context(setting(data, "use_nla", False))
        undo.enter_context(setting(data, "action_extrapolation", "HOLD"))
        undo.enter_context(assigned(data, self._scratch, slot))
