"""Joins the clips of objects that are parented to each other into one, and parts the result.

They are then fitted as the bones of a rig are. That is as quick as one clip, and a child takes up
its parent's error.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..jobs import Job
from ..motion.clip import Channel, Clip, merge_times
from ..motion.curve import Curve
from ..motion.skeleton import Skeleton
from ..report import Result

TOGETHER_NOTE = (
    "The {count} actions of this hierarchy of objects were fitted together and make up for each "
    "other, so keep or revert them together"
)


def joined_clip(clips: Sequence[Clip], nodes: Sequence[int], skeleton: Skeleton) -> Job[Clip]:
    """One clip with the channels of all, in order. Each clip moves one of the `nodes`."""
    channels: list[Channel] = []
    curves: list[Curve] = []
    kept: dict[int, str] = {}
    for clip, node in zip(clips, nodes, strict=True):
        kept |= {len(channels) + channel: why for channel, why in clip.kept.items()}
        channels += [replace(channel, node=node) for channel in clip.channels]
        curves += clip.as_curves()
    times = np.concatenate([clip.times for clip in clips])
    times = merge_times(np.arange(round(times.min()), round(times.max()) + 1.0), times)
    values = []
    for clip in clips:
        values.append(clip.at(times))
        yield None
    return replace(
        clips[0],
        skeleton=skeleton,
        channels=tuple(channels),
        times=times,
        values=np.vstack(values),
        curves=tuple(curves),
        kept=kept,
        warnings=tuple(dict.fromkeys(text for clip in clips for text in clip.warnings)),
    )


def parted_results(result: Result, clips: Sequence[Clip]) -> Job[list[Result]]:
    """One result for each of the clips that were joined. The errors are those of them all."""
    joined, report = result.clip, result.report
    results = []
    first = 0
    for source in clips:
        clip = source.with_curves(joined.as_curves()[first : first + len(source.channels)])
        moved = joined.skeleton.moved_by[:, joined.nodes[first]]
        frames = source.whole_frames.astype(np.int64) - report.first_frame
        own = replace(
            report,
            name=source.name,
            frames=len(frames),
            first_frame=int(source.whole_frames[0]),
            seconds=report.seconds / len(clips),
            keys_before=source.key_count,
            keys_after=clip.key_count,
            errors_mm=report.errors_mm[moved].max(axis=0)[None, frames],
            relative_errors=report.relative_errors[moved].max(axis=0)[None, frames],
            notes=(*(() if first else report.notes), TOGETHER_NOTE.format(count=len(clips))),
        )
        results.append(Result(clip, own))
        first += len(source.channels)
        yield None
    return results
