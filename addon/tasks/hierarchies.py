"""Fits the keys of objects that are parented to each other together, as those of bones are.

That is as quick as one action, and a child takes up its parent's error.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...core.jobs import Job, part
from ...core.methods import compress_job
from ...core.report import Result
from ..scene.dependencies import Dependencies
from ..scene.hierarchies import find_hierarchies, read_hierarchy
from .outcomes import Outcome, Reading, make_outcome

TOGETHER_NOTE = (
    "The {count} actions of this hierarchy of objects were fitted together and make up for each "
    "other, so keep or revert them together"
)


def compress_hierarchies(
    readings: Sequence[Reading], scene: Any, dependencies: Dependencies
) -> Job[list[Outcome]]:
    """Of those among the actions that can be done in this way. Its progress is a share of all."""
    by_binding, outcomes = {each.source.binding: each for each in readings}, list[Outcome]()
    sources = [each.source for each in readings]
    for group in (yield from find_hierarchies(sources, scene, dependencies)):
        members = [by_binding[source.binding] for source in group]
        if not _alike(members):
            continue
        joined = yield from read_hierarchy(group, scene, dependencies)
        if joined is None:
            continue
        clip, character = joined
        start, end = len(outcomes) / len(readings), (len(outcomes) + len(group)) / len(readings)
        result = yield from part(compress_job(clip, members[0].settings, character), start, end)
        first = 0
        for member in members:
            outcomes.append(make_outcome(member, _part_of(result, member, first, len(members))))
            first += len(member.source.clip.channels)
            yield None
    return outcomes


def _alike(members: Sequence[Reading]) -> bool:
    """Whether they all ask for keys at the same tolerance, on all their curves."""
    settings = members[0].settings
    return (
        (settings.method, settings.aim) == ("keys", "tolerance")
        and settings.only_channels is None
        and settings.only_bones is None
        and all(member.settings == settings for member in members)
    )


def _part_of(result: Result, member: Reading, first: int, count: int) -> Result:
    """For one of `count` members, whose channels start at `first`. The figures are those of all."""
    source, report, skeleton = member.source.clip, result.report, result.clip.skeleton
    clip = source.with_curves(result.clip.as_curves()[first : first + len(source.channels)])
    moved = skeleton.moved_by[:, result.clip.nodes[first]]
    frames = source.whole_frames.astype(np.int64) - report.first_frame
    report = replace(
        report,
        name=source.name,
        frames=len(frames),
        first_frame=int(source.whole_frames[0]),
        seconds=report.seconds / count,
        keys_before=source.key_count,
        keys_after=clip.key_count,
        errors_mm=report.errors_mm[moved].max(axis=0)[None, frames],
        relative_errors=report.relative_errors[moved].max(axis=0)[None, frames],
        notes=(*(() if first else report.notes), TOGETHER_NOTE.format(count=count)),
    )
    return Result(clip, report)
