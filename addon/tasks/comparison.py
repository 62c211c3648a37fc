"""Plays an original and its result side by side, for the overlay."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...core.arrays import Floats, Ints
from ...core.errors import KinepackError
from ...core.jobs import Job, part
from ...core.measure.body import TAIL
from ...core.measure.bound import Bound, make_bound
from ...core.measure.meter import measure_clip
from ...core.measure.sticks import stick_figure
from ...core.motion.clip import nearest
from ...core.settings import Settings
from ..scene.bindings import Binding
from ..scene.characters import read_character
from ..scene.clips import Source, read_source
from ..scene.evaluator import restore_scene
from . import records
from .compression import with_bone_tolerances

FRAMES_AT_ONCE = 200


@dataclass(frozen=True, eq=False)
class Comparison:
    """Holds no Blender data, only names, so undo cannot invalidate it."""

    object_name: str
    result_name: str
    result_checksums: tuple[str, str]
    first_frame: int
    original: Floats  # (frames, joints, 3), in world space
    result: Floats
    sticks: Ints  # (sticks, 2): the joints that each line joins
    joint_nodes: Ints  # (joints,)
    relative_errors: Floats  # (frames, nodes): error as a share of its limit
    errors_mm: Floats  # (frames,): the largest


def bound_of(source: Source, scene: Any, settings: Settings) -> Job[Bound]:
    """The bound may pose the rig, so the caller ends with `restore_scene`."""
    settings = with_bone_tolerances(settings, source)
    character = read_character(source, scene, settings, {})
    return (yield from make_bound(source.clip, settings, character))


def compare(take: Binding, result: Any, scene: Any) -> Job[Comparison]:
    try:
        source = yield from read_source(take, scene)
        other = yield from read_source(replace(take, action=result), scene)
        if other.addresses != source.addresses:
            raise KinepackError(f"{result.name}: it no longer has the curves of its original")
        bound = yield from bound_of(source, scene, records.measured_with(result))
        measurement = yield from part(measure_clip(bound, other.clip), 0, 0.7)
        pairs, nodes, sticks = stick_figure(bound.body)
        frames, poses = source.clip.whole_frames, []
        joints = bound.body.only(bound.body.kinds <= TAIL)
        for clip in (source.clip, other.clip):
            parts = []
            for times in np.array_split(frames, len(frames) // FRAMES_AT_ONCE + 1):
                points = yield from joints.points(clip.at(times), times)
                parts.append(points[:, pairs].mean(axis=2).T.astype(np.float32))
                yield None
            poses.append(np.concatenate(parts))
    finally:
        restore_scene()
    on_frames = nearest(measurement.times, frames)
    errors = measurement.distances[:, on_frames].max(axis=0) * source.clip.metres_per_unit * 1000
    relative_errors = measurement.relative_errors[:, on_frames].T
    if "tolerance_mm" not in records.report_of(result):  # Aimed at a size, so nothing is a limit.
        relative_errors = measurement.shares_of_worst[:, on_frames].T
    return Comparison(
        take.object.name,
        result.name,
        records.checksums(result),
        int(frames[0]),
        poses[0],
        poses[1],
        sticks,
        nodes,
        relative_errors,
        errors,
    )
