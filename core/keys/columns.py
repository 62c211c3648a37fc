"""Finishes fitted curves for the Dope Sheet: whole poses, key types, and what the rows show."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..motion import stretches
from ..motion.clip import Clip, merge_times
from ..motion.curve import (
    ALIGNED,
    AUTO_CLAMPED,
    BEZIER,
    BREAKDOWN,
    CONSTANT,
    EXTREME,
    KEYFRAME,
    LINEAR,
    Curve,
)
from ..motion.splicing import with_modifiers
from .freedom import Freedom, free_segments, free_times
from .plan import Plan
from .sync import sync_groups, with_keys_in


def pose_frames(curves: Sequence[Curve], posed: Mask, free: Freedom) -> Floats:
    """Return the frames on which one of the `posed` curves has a key that it was free to choose."""
    times = [own for own, chosen in zip(free_times(curves, free), posed, strict=True) if chosen]
    return merge_times(np.zeros(0), np.concatenate([np.zeros(0), *times]))


def with_whole_poses(curves: list[Curve], plan: Plan, frames: Floats) -> list[Curve]:
    """Return the curves with each still one keyed on every pose, so that an edit stays local."""
    curves = list(curves)
    for channel in np.flatnonzero(plan.still).tolist() if len(frames) else ():
        curve, free = curves[channel], plan.free[channel]
        if stretches.is_always(free):
            curves[channel] = _level(curve, frames, plan.kind)
        else:
            curves[channel] = with_keys_in(curve, frames, free)
    return curves


def _level(curve: Curve, frames: Floats, kind: str) -> Curve:
    """Return a curve that holds its first value, with keys of this kind on the frames."""
    keys = np.stack([frames, np.full(len(frames), curve.values[0])], axis=1)
    thirds = np.diff(frames, prepend=frames[0] - 1, append=frames[-1] + 1)[:, None] * [1 / 3, 0]
    left = (keys - thirds[:-1]).astype(np.float32)
    right = (keys + thirds[1:]).astype(np.float32)
    interpolation = np.full(len(frames), LINEAR if kind == "linear" else BEZIER, np.uint8)
    if curve.interpolation[0] == CONSTANT:  # A switch must go on stepping.
        interpolation[:] = CONSTANT
    types = np.full((len(frames), 2), ALIGNED if kind in ("aligned", "free") else AUTO_CLAMPED)
    keys = keys.astype(np.float32).astype(float)
    return Curve(keys, left, right, interpolation, handle_types=types.astype(np.uint8))


def stepped(curves: list[Curve], source: Clip, posed: Mask, free: Freedom) -> list[Curve]:
    """Return the curves as a blocking: each pose has the source's values, and holds to the next."""
    curves = list(curves)
    for channel in np.flatnonzero(posed).tolist():
        curve, original = curves[channel], source.as_curves()[channel]
        inside = stretches.covers(free[channel], curve.times)
        shifts = np.zeros((len(curve), 2))
        shifts[inside, 1] = (original.keyed_at(curve.times) - curve.values)[inside]
        held = np.append(free_segments(curve.times, free[channel]), inside[-1])
        curve = replace(
            curve,
            keys=(curve.keys + shifts).astype(np.float32).astype(float),
            left=curve.left + shifts,
            right=curve.right + shifts,
            interpolation=np.where(held, CONSTANT, curve.interpolation).astype(np.uint8),
        )
        curves[channel] = with_modifiers(curve, original)
    return curves


def with_key_types(curves: list[Curve], plan: Plan) -> list[Curve]:
    """Return the curves with extremes and breakdowns marked. Curves keyed together agree.

    The ends, contacts, kept frames and baked poses stay plain keys, and so do keys set by hand.
    """
    landmarks = plan.landmarks
    groups = plan.groups.copy()
    if plan.whole_poses:  # Each bone tells of its own extremes.
        groups = sync_groups(plan.bound.clip, "bone", np.ones(len(groups), bool))
    owners = groups[landmarks.channels]
    curves = list(curves)
    for channel, curve in enumerate(curves):
        if len(curve) <= 2 or not len(plan.free[channel]):
            continue
        own = owners == groups[channel]
        contacts = landmarks.frames[(own | plan.whole_poses) & ~landmarks.is_extreme]
        poses = plan.baked.frames[
            (groups[plan.baked.channels] == groups[channel]) | plan.whole_poses
        ]
        plain = np.isin(curve.times, np.concatenate([contacts, poses, plan.kept_frames]))
        types = np.where(plain | plan.counts_poses, KEYFRAME, BREAKDOWN)
        types[np.isin(curve.times, landmarks.frames[own & landmarks.is_extreme])] = EXTREME
        types[[0, -1]] = KEYFRAME
        types[~stretches.surrounds(plan.free[channel], curve.times)] = KEYFRAME
        if plan.by_hand[channel] and curve.origins is not None:
            types[curve.origins >= 0] = KEYFRAME
        curves[channel] = replace(curve, key_types=types.astype(np.uint8))
    return curves


def row_figures(clip: Clip) -> tuple[int, str, int]:
    """Return the number of keyed frames, the busiest row's name, and that row's keyed frames."""
    curves = clip.as_curves()
    rows: Ints = sync_groups(clip, "bone", np.ones(len(curves), bool))
    times = np.concatenate([curve.times for curve in curves]).round(3)
    frames, places = np.unique(times, return_inverse=True)
    diamonds = np.unique(np.repeat(rows, [len(curve) for curve in curves]) * len(frames) + places)
    counts = np.bincount(diamonds // len(frames))
    busiest = int(counts.argmax())
    return len(frames), clip.skeleton.names[clip.nodes[busiest]], int(counts[busiest])
