"""Prepares the curves that a fit starts from, and falls back on wherever it fails."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..jobs import Job, part
from ..measure.bound import Bound
from ..measure.effects import ChannelEffects, measure_effects
from ..measure.meter import measure_clip
from ..measure.scope import exact_channels
from ..measure.unflip import unflipped_curves
from ..motion.clip import Clip
from ..motion.curve import BEZIER, Curve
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
    ends = np.array([curve.times[-1] for curve in curves])
    last = np.flatnonzero(ends == ends.max())
    if np.isin(last, idle).all():
        idle = idle[idle != last[0]]
    curves = list(curves)
    for channel in idle.tolist():
        if clip.slots[channel] >= 0 or not _leaves_rest(curves[channel]):
            curves[channel] = curves[channel].select(slice(1))
    return curves


def at_rest(values: Floats) -> Mask:
    """Return which values of a property mean off or fully on."""
    return (values == 0) | (values == 1)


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


def rewritten(clip: Clip, settings: Settings, curves: list[Curve], free: Freedom) -> list[Curve]:
    """Return the curves with only such keys as the result may have."""
    if not rewrites_keys(settings):
        return curves
    curves = list(curves)
    frames = clip.whole_frames
    posable = posable_channels(clip, ever_free(free)) if settings.poses else None
    for channel in np.flatnonzero(ever_free(free)).tolist():
        curve, own = curves[channel], free[channel]
        if posable is not None and posable[channel] and not curve.is_flat:
            curve = baked(curve, frames, own)
        elif settings.whole_frames or settings.poses:
            curve = on_whole_frames(curve, frames, own)
        if settings.curve_kind == "linear":
            curve = straightened(curve, frames if settings.whole_frames else clip.times, own)
        curves[channel] = curve
    return curves


def rewrites_keys(settings: Settings) -> bool:
    """Return whether the fit may start from other keys than the source's."""
    return bool(settings.whole_frames or settings.poses or settings.curve_kind == "linear")
