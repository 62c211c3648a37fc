"""The last word: Blender plays the scene with the sources, and then with all results together."""

from collections.abc import Sequence
from typing import Any

import bpy
import numpy as np

from ...core.arrays import Floats
from ...core.jobs import Job
from ...core.measure.bound import Bound
from ...core.motion.clip import merge_times, nearest
from ..scene.dependencies import Dependencies, is_animated
from ..scene.isolation import restore_scene, time_stretch
from ..scene.placements import frames_between
from ..scene.playback import Differences, compare_playback, scene_playing
from ..scene.points import JOINTS, PointSet, point_sets
from .fitting import Fitting
from .outcomes import write_in_steps
from .sharing import by_object, nodes_moving


def check_scene(
    fittings: Sequence[Fitting], fresh: Sequence[Fitting], scene: Any, dependencies: Dependencies
) -> Job[None]:
    """Measures what the `fresh` results move, and tells all that have a part in it."""
    restore_scene()
    movers = by_object([f for f in fittings if f.changed and f.moved.placement.plays])
    touched = {obj for fitting in fresh for obj in fitting.moved.objects}
    doubtful = set()
    for fitting in fittings:
        if fitting.changed and fitting.moved.placement.plays:
            beyond = _beyond_its_own_check(fitting, scene, dependencies)
            doubtful.update(fitting.moved.objects if beyond else fitting.uncovered)
            yield None
    objects = [
        obj for obj, own in movers.items() if obj in touched and (len(own) > 1 or obj in doubtful)
    ]
    involved = list(dict.fromkeys(fitting for obj in objects for fitting in movers[obj]))
    if not involved:
        return
    bounds = {}
    for fitting in involved:
        bounds[fitting] = yield from fitting.bound()
    # Where the tolerances differ, as relative ones do, an object is held to the largest.
    loosest = {obj: max((bounds[f] for f in movers[obj]), key=_tolerance) for obj in objects}
    played = np.concatenate([fitting.moved.placement.scene_times for fitting in involved])
    times = merge_times(_scene_frames(scene), played)

    restore_scene()
    copies = yield from write_in_steps([fitting.outcome() for fitting in involved])
    try:
        bindings = [fitting.source.binding for fitting in involved]
        source = scene_playing({b: b.action for b in bindings}, objects, scene, dependencies)
        result = scene_playing(
            {b: copies[b.action] for b in bindings}, objects, scene, dependencies
        )
        sets = []
        for shell in {bound.shell for bound in loosest.values()}:
            found = point_sets(objects, shell, source.at(times[0]))
            sets += [each for each in found if loosest[each.object].shell == shell]
            yield None
        limits = [_limits(each, loosest[each.object], movers[each.object], bounds) for each in sets]
        differences = yield from compare_playback(source, result, sets, limits, times)
    finally:
        restore_scene()
        bpy.data.batch_remove(list(copies.values()))
    for fitting in involved:
        tolerance = max(loosest[obj].tolerance for obj in fitting.moved.objects if obj in loosest)
        _report_back(fitting, sets, differences, times, tolerance, time_stretch(scene))
        yield None


def _tolerance(bound: Bound) -> float:
    return bound.tolerance


def _scene_frames(scene: Any) -> Floats:
    stretch = time_stretch(scene)
    return frames_between(scene.frame_start * stretch, scene.frame_end * stretch, scene)


def _beyond_its_own_check(fitting: Fitting, scene: Any, dependencies: Dependencies) -> bool:
    """Whether the scene plays an action that moves things alone in a way not yet measured."""
    placement, binding = fitting.moved.placement, fitting.source.binding
    posed_by_blender = fitting.is_posed_by_blender
    if placement.is_blended or placement.is_retimed or (placement.in_strip and posed_by_blender):
        return True
    grows = any(map(_grows_past_its_ends, binding.fcurves))
    if placement.in_strip and grows:  # A strip may play more than the action's keys.
        return True
    frames = _scene_frames(scene)
    if frames[0] >= placement.scene_times.min() and frames[-1] <= placement.scene_times.max():
        return False
    # Before and after the action, an error at its end can grow, or be carried on to other poses.
    others = dependencies.leaders(fitting.moved.objects) - {binding.owner}
    return grows or (posed_by_blender and any(map(is_animated, others)))


def _grows_past_its_ends(fcurve: Any) -> bool:
    cycles = (m for m in fcurve.modifiers if m.type == "CYCLES")
    offsets = any("REPEAT_OFFSET" in (m.mode_before, m.mode_after) for m in cycles)
    return offsets or fcurve.extrapolation == "LINEAR"


def _limits(
    points: PointSet, loosest: Bound, movers: Sequence[Fitting], bounds: dict[Fitting, Bound]
) -> Floats:
    """One for all the points, or one for each where a rig's bones have tolerances of their own."""
    for fitting in movers:
        bound, obj = bounds[fitting], points.object
        owners = fitting.moved.owners.get((obj, points.kind))
        if points.kind == JOINTS and obj == fitting.source.binding.object:
            nodes = {name: node for node, name in enumerate(bound.clip.skeleton.names)}
            bones = obj.pose.bones.keys() if obj.pose else []
            owners = np.array([*(nodes[name] for name in bones), 0])[points.bones]
        if owners is not None and (bound.node_tolerances != bound.tolerance).any():
            own = bound.node_tolerances[owners]
            return np.where(own == bound.tolerance, loosest.tolerance, own)
    return np.array([loosest.tolerance])


def _report_back(
    fitting: Fitting,
    sets: Sequence[PointSet],
    differences: Differences,
    times: Floats,
    tolerance: float,
    stretch: float,
) -> None:
    """Puts the scene's figures in its report, and gives it the errors on its own frames."""
    objects, report = set(fitting.moved.objects), fitting.result.report
    rows = [number for number, each in enumerate(sets) if each.object in objects]
    to_mm = 1000 * fitting.clip.metres_per_unit
    distances = differences.distances[rows] * to_mm
    row, frame = np.unravel_index(distances.argmax(), distances.shape)
    if distances[row, frame] > report.max_error_mm:
        fitting.restate(
            max_error_mm=float(distances[row, frame]),
            worst_bone=sets[rows[row]].object.name,
            worst_frame=float(round(times[frame] / stretch)),
        )
    errors = np.zeros((len(fitting.clip.skeleton), len(times)))
    if fitting.bounded:
        fitting.restate(tolerance_mm=tolerance * to_mm)
        for number in rows:
            nodes = nodes_moving(fitting, sets[number].object)
            errors[nodes] = np.maximum(errors[nodes], differences.relative_errors[number])
    else:  # There is no limit, but a flip that was taken out must not spoil a blend.
        errors[:] = distances.max(axis=0) / max(report.max_error_mm, tolerance * to_mm)
    placement = fitting.moved.placement
    fitting.add_errors(placement.action_times, errors[:, nearest(times, placement.scene_times)])
    # On the frames where it does not play, it holds the pose of the nearest on which it does.
    order = np.argsort(placement.scene_times)
    held = order[nearest(placement.scene_times[order], times)]
    fitting.add_errors(placement.action_times[held], errors)
