"""Plays an original and its result side by side, for the overlay."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...core.arrays import Floats, Ints
from ...core.errors import KinepackError
from ...core.jobs import Job, part
from ...core.measure.body import TAIL, Body
from ...core.measure.bound import Bound, make_bound
from ...core.measure.meter import measure_clip
from ...core.measure.sticks import stick_figure
from ...core.motion.clip import Clip, nearest
from ...core.settings import Settings
from ..scene.bindings import Binding
from ..scene.characters import read_moved_objects
from ..scene.clips import Source, read_source
from ..scene.isolation import restore_scene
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


@dataclass(frozen=True, eq=False)
class StickFigure:
    """A character's joints, and where they are in the original."""

    body: Body  # Without the skin.
    pairs: Ints  # (joints, 2): each joint is the middle of two of the body's points
    nodes: Ints  # (joints,)
    sticks: Ints
    original: Floats

    @classmethod
    def of(cls, body: Body) -> Job["StickFigure"]:
        figure = cls(body.only(body.kinds <= TAIL), *stick_figure(body), np.zeros(0))
        return replace(figure, original=(yield from figure.play(body.clip)))

    def play(self, clip: Clip) -> Job[Floats]:
        """(frames, joints, 3)."""
        frames, parts = self.body.clip.whole_frames, []
        for times in np.array_split(frames, len(frames) // FRAMES_AT_ONCE + 1):
            points = yield from self.body.points(clip.at(times), times)
            parts.append(points[:, self.pairs].mean(axis=2).T.astype(np.float32))
            yield None
        return np.concatenate(parts)


def bound_of(source: Source, scene: Any, settings: Settings) -> Job[Bound]:
    """The bound may pose the rig, so the caller ends with `restore_scene`."""
    settings = with_bone_tolerances(settings, source)
    moved = yield from read_moved_objects(source, scene, settings, {})
    return (yield from make_bound(source.clip, settings, moved.character))


def comparison_of(
    binding: Binding,
    result: Any,
    figure: StickFigure,
    joints: Floats,
    relative_errors: Floats,
    errors_mm: Floats,
) -> Comparison:
    """`joints` are those of the `result` action."""
    return Comparison(
        binding.object.name,
        result.name,
        records.checksums(result),
        int(figure.body.clip.whole_frames[0]),
        figure.original,
        joints,
        figure.sticks,
        figure.nodes,
        relative_errors,
        errors_mm,
    )


def compare(binding: Binding, result: Any, scene: Any) -> Job[Comparison]:
    try:
        source = yield from read_source(binding, scene)
        other = yield from read_source(replace(binding, action=result), scene)
        if other.addresses != source.addresses:
            raise KinepackError(f"{result.name}: it no longer has the curves of its original")
        bound = yield from bound_of(source, scene, records.measured_with(result))
        measurement = yield from part(measure_clip(bound, other.clip), 0, 0.7)
        figure = yield from StickFigure.of(bound.body)
        joints = yield from figure.play(other.clip)
    finally:
        restore_scene()
    on_frames = nearest(measurement.times, source.clip.whole_frames)
    errors = measurement.distances[:, on_frames].max(axis=0) * source.clip.metres_per_unit * 1000
    relative_errors = measurement.relative_errors
    if "tolerance_mm" not in records.report_of(result):  # Aimed at a size, so nothing is a limit.
        relative_errors = measurement.shares_of_worst
    return comparison_of(binding, result, figure, joints, relative_errors[:, on_frames].T, errors)
