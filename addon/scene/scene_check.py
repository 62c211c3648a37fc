"""The last word: Blender plays the scene with the originals, and then with all the results."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from ...core.arrays import Floats, Ints
from ...core.jobs import Job
from ...core.measure.bound import Bound
from ...core.motion.clip import merge_times, nearest
from ...core.pipeline.attempt import Attempt, Finding
from ...core.pipeline.sharing import movers_by_thing
from .characters import MovedObjects
from .dependencies import Dependencies, is_animated
from .isolation import take_down_scratch_scene
from .placements import scene_frames
from .playback import compare_playback, scene_playing
from .points import JOINTS, PointSet, point_sets
from .writing import scratch_copy, write_clip


def check_scene(
    attempts: Sequence[Attempt], fresh: Collection[Attempt], scene: Any, dependencies: Dependencies
) -> Job[dict[Attempt, Finding]]:
    """Measure what the `fresh` results move, and tell all the attempts that have a part in it."""
    take_down_scratch_scene()
    playing = [each for each in attempts if each.changed and _moved(each).placement.plays]
    movers = movers_by_thing(playing)
    doubtful = set()
    for attempt in playing:
        doubtful.update(_unmeasured(attempt, scene, dependencies))
        yield None
    touched = {obj for attempt in fresh for obj in attempt.request.moves}
    objects = [
        obj for obj, own in movers.items() if obj in touched and (len(own) > 1 or obj in doubtful)
    ]
    bounds = {}
    for attempt in dict.fromkeys(each for obj in objects for each in movers[obj]):
        bounds[attempt] = yield from attempt.bound()
    if not bounds:
        return {}

    played = np.concatenate([_moved(each).placement.scene_times for each in bounds])
    times = merge_times(scene_frames(scene), played)
    # Where the tolerances differ, as relative ones do, an object is held to the largest.
    loosest = {
        obj: max((bounds[each] for each in movers[obj]), key=lambda bound: bound.tolerance)
        for obj in objects
    }
    with ExitStack() as scratch:
        originals, results = yield from _actions(bounds, scratch)
        scratch.callback(take_down_scratch_scene)
        before = scene_playing(originals, objects, scene, dependencies)
        after = scene_playing(results, objects, scene, dependencies)
        sets = []
        for shell in {bound.shell for bound in loosest.values()}:
            found = point_sets(objects, shell, before.at(times[0]))
            sets += [each for each in found if loosest[each.object].shell == shell]
            yield None
        tally = _Tally(sets, times, bounds, movers, loosest)
        yield from compare_playback(before, after, sets, times, tally.add)
    return {attempt: tally.finding(attempt) for attempt in bounds}


def _moved(attempt: Attempt) -> MovedObjects:
    moved: MovedObjects = attempt.request.source
    return moved


def _actions(attempts: Collection[Attempt], scratch: ExitStack) -> Job[tuple[Any, Any]]:
    """For each binding, the action with the original's curves, and a copy with the result's."""
    take_down_scratch_scene()
    originals, results, copies = {}, {}, {}
    for attempt in attempts:
        source, result = _moved(attempt).source, attempt.result
        content = source.binding.curves_in
        if content not in copies:
            copies[content] = scratch_copy(content, scratch)
        originals[source.binding] = content
        results[source.binding] = copies[content]
        yield from write_clip(copies[content], source, result.clip, result.data is not None)
    return originals, results


def _unmeasured(attempt: Attempt, scene: Any, dependencies: Dependencies) -> list[Any]:
    """The objects that the scene moves in a way that posing the action by itself has not shown."""
    moved = _moved(attempt)
    placement, binding = moved.placement, moved.source.binding
    is_posed = attempt.surrogate.checker.character.evaluate is not None
    if placement.is_blended or placement.is_retimed or (placement.in_strip and is_posed):
        return moved.objects
    carries_on = any(map(_moves_past_its_ends, binding.fcurves))
    if placement.in_strip and carries_on:  # A strip may play more than the action's keys.
        return moved.objects

    frames = scene_frames(scene)
    first, last = moved.source.clip.times[[0, -1]]
    if placement.in_strip:
        first, last = placement.scene_times.min(), placement.scene_times.max()
    if frames[0] < first or frames[-1] > last:
        # Before and after the action, an error at its end can grow, or be carried to other poses.
        others = dependencies.leaders(moved.objects) - {binding.owner}
        if carries_on or (is_posed and any(map(is_animated, others))):
            return moved.objects
    return (moved.uncovered or []) if attempt.surrogate.leaves_followers else []


def _moves_past_its_ends(fcurve: Any) -> bool:
    return fcurve.extrapolation == "LINEAR" or any(not each.mute for each in fcurve.modifiers)


class _Tally:
    """Collects the distances that the playback finds, for each attempt and each of its nodes."""

    def __init__(
        self,
        sets: Sequence[PointSet],
        times: Floats,
        bounds: Mapping[Attempt, Bound],
        movers: Mapping[Any, list[Attempt]],
        loosest: Mapping[Any, Bound],
    ) -> None:
        self._sets = sets
        self._times = times
        self._bounds = bounds
        self._movers = movers
        self._loosest = loosest
        self._distances = np.zeros((len(sets), len(times)))
        self._errors = {a: np.zeros((len(a.request.clip.skeleton), len(times))) for a in bounds}
        self._shown = {each: _moved(each).placement.shown_at(times) for each in bounds}
        self._owners = {
            (attempt, number): _owners(_moved(attempt), points)
            for number, points in enumerate(sets)
            for attempt in movers[points.object]
        }

    def add(self, number: int, frame: int, distances: Floats) -> None:
        """Take the distance of each point of one set, on one frame."""
        obj = self._sets[number].object
        self._distances[number, frame] = distances.max(initial=0)
        owners = {each: self._owners[each, number] for each in self._movers[obj]}
        owners = {a: own for a, own in owners.items() if len(own) == len(distances)}
        errors = distances / self._limits(obj, frame, owners)
        for attempt in self._movers[obj]:
            column = self._errors[attempt][:, frame]
            if attempt in owners:
                np.maximum.at(column, owners[attempt], errors)
            else:
                np.maximum.at(column, attempt.request.moves[obj], errors.max(initial=0))

    def _limits(self, obj: Any, frame: int, owners: Mapping[Attempt, Ints]) -> Floats | float:
        """One limit for all the points, or one for each where nodes have limits of their own."""
        common = self._loosest[obj].tolerance
        for attempt in self._movers[obj]:
            bound = self._bounds[attempt]
            limits = bound.node_tolerances
            if attempt.limits:
                limits = limits * attempt.limits.local_at(self._shown[attempt][[frame]])[:, 0]
            if (limits != bound.tolerance).any():
                limits = np.where(limits == bound.tolerance, common, limits)
                if attempt in owners:
                    return limits[owners[attempt]]
                return float(limits[attempt.request.moves[obj]].max())
        return common

    def finding(self, attempt: Attempt) -> Finding:
        """What the playback has shown of one attempt, on the frames of its own clip."""
        moves, placement = attempt.request.moves, _moved(attempt).placement
        rows = [number for number, each in enumerate(self._sets) if each.object in moves]
        distances, errors = self._distances[rows], self._errors[attempt]
        row, frame = np.unravel_index(distances.argmax(), distances.shape)
        to_mm = 1000 * attempt.request.clip.metres_per_unit
        tolerance = max(bound.tolerance for obj, bound in self._loosest.items() if obj in moves)
        # Several strips may play it on one frame, and where none does, it holds its nearest pose.
        while_playing = errors[:, nearest(self._times, placement.scene_times)]
        return Finding(
            times=np.concatenate([placement.clip_times, self._shown[attempt]]),
            relative_errors=np.hstack([while_playing, errors]),
            max_error_mm=float(distances[row, frame]) * to_mm,
            worst_bone=self._sets[rows[row]].object.name,
            worst_frame=round(float(self._shown[attempt][frame]), 2),
            tolerance_mm=tolerance * to_mm,
        )


def _owners(moved: MovedObjects, points: PointSet) -> Ints:
    """The node that each point belongs to. It is empty where that is not known."""
    obj = points.object
    if points.kind == JOINTS and obj == moved.source.binding.object:
        nodes = {name: node for node, name in enumerate(moved.source.clip.skeleton.names)}
        bones = obj.pose.bones.keys() if obj.pose else []
        return np.array([*(nodes[name] for name in bones), 0])[points.bones]
    return moved.owners.get((obj, points.kind), np.zeros(0, np.int64))
