"""Has Blender pose a character with any channel values."""

import time
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import bpy
import numpy as np

from ...core.arrays import Floats
from ...core.jobs import Job
from ...core.motion.clip import Clip
from ...core.pipeline.placement import Placement
from . import compat
from .bindings import holds, players, sharers
from .clips import Source
from .dependencies import Dependencies
from .isolation import IsolatedScene
from .points import PointSet, joint_matrices, read_points
from .temporary import assigned, setting

BATCH_SECONDS, LARGEST_BATCH = 0.03, 8  # Of poses between two pauses.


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
        self._owners = [source.binding.owner, *sharers(source.binding)]
        self._rigs = [obj for obj in objects if obj.type == "ARMATURE"]
        self._isolated = IsolatedScene(scene, dependencies, objects, self._arrange)
        self._values: Floats = np.zeros(0)

    def pose(self, values: Floats, frame: float) -> Any:
        """Returns the evaluated dependency graph. `frame` is the action's own."""
        self._isolated.set_up()
        for row in np.flatnonzero(values != self._values).tolist():
            self._keys[row].co[1] = values[row]
        self._values = values.copy()
        self._scratch.update_tag()
        in_strip = self._placement.in_strip
        return self._isolated.at(self._placement.scene_time(frame) if in_strip else frame)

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
            for strip in [
                p for p in players(owner) if p != data and holds(p, self._source.binding)
            ]:
                undo.enter_context(assigned(strip, self._scratch, slot))
            return
        if placement.in_strip or any(track.is_solo for track in data.nla_tracks):
            undo.enter_context(setting(data, "use_nla", False))
        undo.enter_context(setting(data, "action_extrapolation", "HOLD"))
        undo.enter_context(assigned(data, self._scratch, slot))


class PoseReader:
    """Reads the nodes and the points off Blender's pose."""

    def __init__(
        self, evaluator: RigEvaluator, obj: Any, clip: Clip, sets: list[PointSet], counts: list[int]
    ) -> None:
        """`counts` are the sizes of the first sets. The others' are taken from the first probe."""
        self._evaluator, self._object, self._sets, self._counts = evaluator, obj, sets, counts
        places = {name: n for n, name in enumerate(obj.pose.bones.keys())} if obj.pose else {}
        self._order = [-1, *(places[name] for name in clip.skeleton.names[1:])]
        self.batch = LARGEST_BATCH

    def probe(self, values: Floats, times: Floats) -> Job[tuple[Floats, list[Floats]]]:
        """The world matrices, and each set's points (3, points, samples)."""
        poses, seconds = [], np.inf
        for own, frame in zip(values.T, times, strict=True):
            start = time.perf_counter()
            poses.append(self._pose(own, frame))
            seconds = min(seconds, time.perf_counter() - start)
            yield None
        self.batch = int(np.clip(BATCH_SECONDS / (seconds + 1e-6), 1, LARGEST_BATCH))
        self._counts = self._counts + [len(points) for points in poses[-1][1][len(self._counts) :]]
        world, vertices = self._stacked(poses)
        return world, np.split(vertices, np.cumsum(self._counts), axis=1)[:-1]

    def evaluate(self, values: Floats, times: Floats) -> tuple[Floats, Floats]:
        return self._stacked([self._pose(*each) for each in zip(values.T, times, strict=True)])

    def _pose(self, values: Floats, frame: float) -> tuple[Floats, list[Floats]]:
        depsgraph = self._evaluator.pose(values, frame)
        world = joint_matrices(self._object, depsgraph)[self._order]
        return world, read_points(self._sets, depsgraph)

    def _stacked(self, poses: list[tuple[Floats, list[Floats]]]) -> tuple[Floats, Floats]:
        """NaN where Blender has other points than it had, so that they follow their nodes."""
        vertices = np.full((len(poses), sum(self._counts), 3), np.nan)
        starts = np.cumsum([0, *self._counts])[:-1]
        for sample, (_, sets) in enumerate(poses):
            for points, start, count in zip(sets, starts, self._counts, strict=True):
                if len(points) == count:
                    vertices[sample, start : start + count] = points
        world = np.array([world for world, _ in poses])
        return world.transpose(2, 1, 3, 0), vertices.transpose(2, 1, 0)
