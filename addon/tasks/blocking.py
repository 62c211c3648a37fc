"""Finds an action's key poses, marks them, and makes a stepped action of them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...core.jobs import Job, part
from ...core.keys.classic.poses import find_key_poses
from ...core.measure.meter import measure_clip
from ...core.motion.curve import CONSTANT, Curve
from ...core.motion.splicing import with_modifiers
from ...core.report import Result, make_report
from ...core.settings import Settings
from ..scene import compat
from ..scene.bindings import Binding
from ..scene.clips import Source, read_source
from ..scene.isolation import restore_scene
from ..scene.keyframes import write_samples
from . import records
from .comparison import bound_of
from .outcomes import Outcome
from .results import Draft, discard, make_draft, summary


@dataclass(frozen=True)
class KeyPoses:
    source: Any  # The action that they were found in.
    frames: list[int]
    draft: Draft | None


def find_poses(playing: Binding, scene: Any, count: int, block: bool) -> Job[KeyPoses]:
    binding = yield from records.from_source(playing)
    source = yield from read_source(binding, scene)
    frames = yield from part(find_key_poses(source.clip, count), 0, 0.5 if block else 1)
    draft = (yield from part(_block(source, frames, scene), 0.5, 1)) if block else None
    return KeyPoses(source.binding.action, frames, draft)


def mark_poses(action: Any, frames: list[int]) -> None:
    for marker in [m for m in action.pose_markers if m.name.startswith(records.KEY_POSE)]:
        action.pose_markers.remove(marker)
    for number, frame in enumerate(frames, 1):
        action.pose_markers.new(f"{records.KEY_POSE}{number}").frame = frame


def _stepped(curve: Curve, times: np.ndarray) -> Curve:
    steps = Curve.linear(times, curve.keyed_at(times))
    steps = replace(steps, interpolation=np.full(len(times), CONSTANT, np.uint8))
    return with_modifiers(steps, curve)


def _block(source: Source, frames: list[int], scene: Any) -> Job[Draft]:
    clip, settings, times = source.clip, Settings(contacts=False), np.array(frames, float)
    curves = tuple(
        curve if channel in clip.kept else _stepped(curve, times)
        for channel, curve in enumerate(clip.as_curves())
    )
    blocked = clip.with_curves(curves)
    try:
        bound = yield from bound_of(source, scene, settings)
        measurement = yield from measure_clip(bound, blocked)
    finally:
        restore_scene()
    report = replace(
        make_report(records.BLOCKING, bound, measurement, bounded=False),
        keys_before=clip.key_count + source.other_keys,
        keys_after=blocked.key_count + source.other_keys,
    )
    figures = summary([Outcome(source, settings, Result(blocked, report), "")])

    action = source.binding.action.copy()
    try:
        records.forget(action)
        fcurves = compat.fcurves(action, source.binding.slot)
        for channel, (path, index) in enumerate(source.addresses):
            if channel not in clip.kept and (fcurve := fcurves.find(path, index=index)):
                write_samples(fcurve, times, curves[channel].values, CONSTANT)
        return (yield from make_draft(action, source.binding.action, figures))
    except BaseException:
        discard([action])
        raise
