"""Prepares the curves that a fit starts from, and falls back on wherever it fails."""

import operator
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..jobs import Job, part
from ..measure.bound import Bound
from ..measure.effects import ChannelEffects, measure_effects
from ..measure.meter import measure_clip
from ..measure.scope import at_rest, exact_channels
from ..measure.unflip import unflipped_curves
from ..motion.clip import Clip, merge_times
from ..motion.curve import BEZIER, Curve
from ..motion.splicing import with_modifiers
from ..settings import Settings
from .freedom import Freedom, always_free, ever_free
from .resampling import baked, on_whole_frames, straightened


def sampled_for(clip: Clip, settings: Settings) -> Clip:
    """Return the clip with a sample on each frame where the settings want it measured."""
    if not (settings.whole_frames or settings.poses):
        return clip.on_all_frames()
    frames = np.arange(np.floor(clip.times[0] + 1e-4), np.ceil(clip.times[-1] - 1e-4) + 1)
    if np.array_equal(frames, clip.times):
        return clip
    return replace(clip, times=frames, values=clip.at(frames), curves=clip.as_curves())


def with_outer_half_frames(clip: Clip) -> Clip:
    """Return the clip with a sample on a half frame that lies between an end and a whole frame.

    The meter finds only those that have a whole frame on either side.
    """
    start, end = clip.times[[0, -1]]
    halves = np.array([np.ceil(start) - 0.5, np.floor(end) + 0.5])
    times = merge_times(clip.times, halves[(halves > start) & (halves < end)])
    if len(times) == len(clip.times):
        return clip
    return replace(clip, times=times, values=clip.at(times), curves=clip.as_curves())


def without_flips(bound: Bound, free: Freedom) -> Job[list[Curve]]:
    """Return the curves, with flips taken out of the rotations that may change everywhere."""
    clip = bound.clip
    partly = ever_free(free) & ~always_free(free) & (clip.props == "rotation")
    whole = always_free(free) & ~np.isin(clip.nodes, clip.nodes[partly])
    return (yield from unflipped_curves(bound, whole))


def tidy_source(
    bound: Bound, settings: Settings, free: Freedom
) -> Job[tuple[list[Curve], ChannelEffects]]:
    """Return the curves without flips and with idle ones cut to a key, if that keeps the bound."""
    source = bound.clip.as_curves()
    curves = yield from without_flips(bound, free)
    effects = yield from measure_effects(bound, curves, ever_free(free))
    curves = with_idle_cut(bound.clip, curves, effects.idle, free)
    changed = any(
        new is not old and not old.is_flat for new, old in zip(curves, source, strict=True)
    )
    if changed and settings.aim == "tolerance":
        # Both steps go by estimates, and a driver or a constraint can belie them.
        measuring = measure_clip(bound, replace(bound.clip, curves=tuple(curves)))
        if not (yield from part(measuring, 0, 0)).holds:
            curves = list(source)
    return curves, effects


def with_idle_cut(clip: Clip, curves: list[Curve], idle: Ints, free: Freedom) -> list[Curve]:
    """Return the curves with each idle one cut to its first key. The action gets no shorter."""
    idle = idle[always_free(free)[idle]]
    ends = np.array([curve.keys[-1, 0] for curve in curves])
    last = np.flatnonzero(ends == ends.max())
    if np.isin(last, idle).all():
        idle = idle[idle != last[0]]
    curves = list(curves)
    for channel in idle.tolist():
        if clip.slots[channel] >= 0 or not _leaves_rest(curves[channel]):
            curves[channel] = curves[channel].select(slice(1))
    return curves


def _leaves_rest(curve: Curve) -> bool:
    """Return whether the curve rests somewhere, but not on its first value."""
    values = curve.values[:-1]
    return bool((curve.flat & at_rest(values) & (values != curve.values[0])).any())


def posable_channels(clip: Clip, changeable: Mask) -> Mask:
    """Return the channels that a number of poses can play. Switches and easing keep their keys."""
    posable = ~exact_channels(replace(clip, curves=None), changeable)
    for channel, curve in enumerate(clip.curves or ()):
        posable[channel] &= not (curve.player and (curve.interpolation > BEZIER).any())
    return posable


def with_allowed_keys(bound: Bound, settings: Settings, free: Freedom) -> Bound:
    """Return the bound for a clip that has only such keys as the result may have.

    With whole frames, what the original does between them is no part of the motion to keep.
    """
    if not rewrites_keys(settings):
        return bound
    original, start = bound.original, bound.clip
    frames = start.whole_frames
    every = ever_free(free)
    if settings.whole_frames or settings.poses:
        start = _rewritten(start, on_whole_frames, frames, free, every)
        original = start
        if bound.reference:
            original = _rewritten(bound.reference, on_whole_frames, frames, free, every)
    if settings.poses:
        moving = np.array([not curve.is_flat for curve in start.as_curves()])
        start = _rewritten(start, baked, frames, free, posable_channels(start, every) & moving)
    if settings.curve_kind == "linear":
        start = _rewritten(start, straightened, start.times, free, every)
    reference = None if start is original else original
    return replace(bound, body=replace(bound.body, clip=start), reference=reference)


def _rewritten(
    clip: Clip,
    rewrite: Callable[[Curve, Floats, Floats], Curve],
    times: Floats,
    free: Freedom,
    chosen: Mask,
) -> Clip:
    """Return the clip with the chosen curves rewritten. Its samples stay as they are."""
    if clip.curves is None and np.array_equal(clip.times, times):
        return clip
    source = clip.as_curves()
    curves = list(source)
    for channel in np.flatnonzero(chosen).tolist():
        curve = rewrite(source[channel], times, free[channel])
        if curve is not source[channel]:
            curves[channel] = with_modifiers(curve, source[channel])
    return clip if all(map(operator.is_, curves, source)) else replace(clip, curves=tuple(curves))


def rewrites_keys(settings: Settings) -> bool:
    """Return whether the fit may start from other keys than the source's."""
    return bool(settings.whole_frames or settings.poses or settings.curve_kind == "linear")
