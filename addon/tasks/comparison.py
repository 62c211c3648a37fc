"""Plays a reference and its result side by side, for the overlay and for figures after an edit."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...core.arrays import Floats, Ints
from ...core.errors import KinepackError
from ...core.jobs import Job, part
from ...core.measure.body import TAIL, Body
from ...core.measure.sticks import stick_figure
from ...core.motion.clip import Clip
from ...core.pipeline.loop import measure
from ...core.report import Report
from ..scene.bindings import Binding
from ..scene.clips import Source, read_source
from ..scene.player import BlenderPlayer
from . import checksums, records, reports
from .references import read_references

FRAMES_AT_ONCE = 200


@dataclass(frozen=True, eq=False)
class Comparison:
    """Holds no Blender data, only names, so undo cannot invalidate it."""

    object_name: str
    result_name: str
    result_checksum: str
    first_frame: int
    original: Floats  # (frames, joints, 3), in world space
    result: Floats
    sticks: Ints  # (sticks, 2): the joints that each line joins
    joint_nodes: Ints  # (joints,)
    relative_errors: Floats  # (frames, nodes): error as a share of its limit
    errors_mm: Floats  # (frames,): the largest
    figures: dict[str, Any]  # As in a report.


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


def comparison_of(
    source: Source, result: Any, figure: StickFigure, joints: Floats, report: Report
) -> Comparison:
    """Put together what the overlay draws. `joints` are those of the `result` action."""
    return Comparison(
        source.binding.object.name,
        result.name,
        checksums.curves_checksum(result),
        int(figure.body.clip.whole_frames[0]),
        figure.original,
        joints,
        figure.sticks,
        figure.nodes,
        report.relative_errors.T,
        report.errors_mm.max(axis=0),
        reports.figures_of(report, source),
    )


def compare(binding: Binding, scene: Any) -> Job[Comparison]:
    """Measure a binding's result as it is now, edits included, against its reference.

    An action that has only been cleaned up is its own reference, so it is set beside its original.
    """
    with ExitStack() as scratch, BlenderPlayer(scene) as player:
        reference = (yield from read_references([binding], scratch))[binding]
        result = reference.result
        if records.report_of(result).get("method") == records.CLEANING:
            reference = replace(reference, content=None)
        source = yield from read_source(reference.bind(binding), scene)
        other = yield from read_source(replace(source.binding, content=result), scene)
        if other.addresses != source.addresses:
            raise KinepackError(f"{result.name}: it no longer has the curves of its original")
        request = yield from player.request(source, reports.measured_with(result))
        measured = yield from part(measure(request, other.clip, player), 0, 0.7)
        bound = yield from measured.bound()
        figure = yield from StickFigure.of(bound.body)
        joints = yield from figure.play(other.clip)
    report = replace(measured.result.report, keys_after=other.clip.key_count + other.other_keys)
    if "tolerance_mm" not in records.report_of(result):  # Aimed at a size, so nothing is a limit.
        report = replace(report, relative_errors=report.errors_mm / (report.max_error_mm or 1))
    return comparison_of(source, result, figure, joints, report)
