"""Turns fitted curves into the keys that the file will hold."""

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Floats, Ints, Mask
from ...formats.fbx.curves import Clock, Keys, as_curve, as_keys
from ...formats.fbx.nodes import ROTATION
from ...formats.fbx.takes import StoredCurve, Track, still_values
from ...motion.clip import Clip, nearest
from ...motion.curve import BEZIER, CONSTANT, LINEAR, ON_KEY, Curve
from .blends import RotationBlend, key_times, on_lines
from .clips import Binding, TakeClip

# Radians. A rotation that differs from its source by more has been written with other numbers.
REWRITTEN_FROM = 0.1


@dataclass(frozen=True, eq=False)
class Delivery:
    """What a take becomes."""

    keys: dict[StoredCurve, Keys]  # For the curves that change.
    curves: tuple[Curve, ...]  # All the clip's channels, as they are read back from the file.


def deliver(
    source: TakeClip, result: Clip, steps: Floats, max_detours: dict[Binding, Floats]
) -> Delivery:
    """Round the result's curves as they will be stored, and leave those that would gain keys.

    Each channel's values become multiples of about its entry in `steps`, or stay where that is
    zero. A rotation in `max_detours` gets keys until no reader's blend is farther from the Euler
    angles than those radians, which are given for each of the clip's samples.
    """
    keys: dict[StoredCurve, Keys] = {}
    curves = list(source.clip.as_curves())
    for binding in source.bindings:
        fitted = list(result.as_curves()[binding.rows])
        if all(map(Curve.same_keys, fitted, curves[binding.rows])):
            continue
        fitted = [_with_ends(*pair) for pair in zip(fitted, curves[binding.rows], strict=True)]
        if binding in max_detours:
            fitted = _for_all_readers(source, binding, fitted, max_detours[binding])
        own = _track_keys(source, binding, fitted, steps[binding.rows])
        keys |= own
        for axis, stored in enumerate(binding.track.curves):
            if stored in own:
                read_back = as_curve(own[stored], source.rig.scene.clock)
                curves[binding.rows.start + axis] = binding.curve_to_channel(read_back, axis)
    return Delivery(keys, tuple(curves))


def _with_ends(fitted: Curve, source: Curve) -> Curve:
    """A constant curve keeps both of its ends, from which some readers take a take's length."""
    if fitted.same_keys(source) and not source.is_flat:
        return source
    if not fitted.is_flat:
        kinds = fitted.interpolation.copy()
        kinds[:-1][fitted.flat & (kinds[:-1] == BEZIER)] = LINEAR
        return replace(fitted, interpolation=kinds)
    ends = np.unique(source.times[[0, -1]])
    return Curve.linear(ends, np.full(len(ends), fitted.values[0]))


def _for_all_readers(
    source: TakeClip, binding: Binding, fitted: list[Curve], max_detours: Floats
) -> list[Curve]:
    """Add keys that change nothing for the SDK, so that other readers play the same."""
    sources = source.clip.as_curves()[binding.rows]
    # Older releases of three.js need the same times on all axes of a rotation, if the source has.
    in_step = all(np.array_equal(curve.times, sources[0].times) for curve in sources)
    in_step &= binding.track.name == ROTATION
    moving = [c for c in fitted if not c.is_flat and (in_step or c not in sources)]
    if not moving:
        return fitted
    # three.js holds an axis of a translation or a scale wherever only another has a key.
    wanted = [key_times(moving if binding.track.name == ROTATION else fitted)]
    for curve, original in zip(fitted, sources, strict=True):
        # These readers make a step into a ramp, which must be no longer than the source's.
        jumps = curve.times[1:][(curve.interpolation[:-1] == CONSTANT) & ~curve.flat]
        wanted.append(original.times[np.maximum(nearest(original.times, jumps) - 1, 0)])
    times = np.unique(np.concatenate(wanted))
    if binding.track.name == ROTATION:
        nodes = source.rig.scene.nodes
        blend = RotationBlend.of(nodes, nodes.numbers[binding.track.target.id])
        times = _without_detours(blend, fitted, times, source.clip.times, max_detours)
    return [c.with_keys_at(times) if in_step or c in moving else c for c in fitted]


def _without_detours(
    blend: RotationBlend, curves: list[Curve], times: Floats, frames: Floats, max_detours: Floats
) -> Floats:
    """Return the `times`, with more of the `frames` wherever a segment's blends are too far apart.

    Halving a segment quarters its detour.
    """
    while True:
        knots = np.union1d(times, key_times(curves))
        excess = blend.detours(knots, on_lines(curves, knots), frames) / max_detours
        excess[np.abs(times[nearest(times, frames)] - frames) <= 2 * ON_KEY] = 0
        over = np.flatnonzero(excess > 1)
        if not len(over):
            return times
        over = over[np.argsort(-excess[over], kind="stable")]
        worst = np.unique(np.searchsorted(times, frames[over]), return_index=True)[1]
        times = np.union1d(times, frames[over[worst]])


def _track_keys(
    source: TakeClip, binding: Binding, fitted: list[Curve], steps: Floats
) -> dict[StoredCurve, Keys]:
    """Return the keys of those axes of a track that have changed and have not gained keys."""
    track, clip = binding.track, source.clip
    still = still_values(track.target, track.name, len(fitted))
    clock = source.rig.scene.clock
    keys = {}
    is_whole = True
    for axis, (stored, curve) in enumerate(zip(track.curves, fitted, strict=True)):
        original = clip.as_curves()[binding.rows.start + axis]
        if stored is None or len(curve) > len(original) or curve.same_keys(original):
            is_whole = False
            continue
        own = as_keys(binding.curve_from_channel(curve, axis), clock)
        # A value that is the source's but for the fit's 32 bits becomes the source's.
        closest = nearest(original.times, curve.times)
        slack = np.spacing(np.abs(curve.keys).astype(np.float32)) + np.array([2 * ON_KEY, 0])
        same_time, same_value = (np.abs(original.keys[closest] - curve.keys) <= slack).T
        own = replace(
            own,
            ticks=_ticks(curve.times, track, clock),
            values=np.where(
                same_time & same_value & ~_in_holds(own), stored.keys.values[closest], own.values
            ),
            extrapolations=stored.keys.extrapolations,
        )
        keys[stored] = _rounded(own, steps[axis] / binding.factor, still[axis], source)
    if track.name == ROTATION and keys and not is_whole:
        changes = np.array([curve.at(clip.times) for curve in fitted]) - clip.values[binding.rows]
        if np.abs(changes).max() > REWRITTEN_FROM:  # Then no axis is right without the others.
            return {}
    return keys


def _ticks(frames: Floats, track: Track, clock: Clock) -> Ints:
    """Return the ticks of frames. Where any axis had a key, all get its very tick.

    Programs round ticks in different ways, and three.js tells keys apart that differ by one.
    """
    ticks = np.unique(np.concatenate([stored.keys.ticks for stored in track.keyed]))
    known = clock.frames(ticks)
    closest = nearest(known, frames)
    slack = 2 * ON_KEY + np.spacing(np.abs(frames).astype(np.float32))
    return np.where(np.abs(known[closest] - frames) <= slack, ticks[closest], clock.ticks(frames))


def _in_holds(keys: Keys) -> Mask:
    """Return the keys that start or end a hold. Their values must stay equal."""
    holds = np.diff(keys.values) == 0
    return np.append(False, holds) | np.append(holds, False)


def _rounded(keys: Keys, step: float, still: float, source: TakeClip) -> Keys:
    """Values that end in zero bits deflate well. A constant near `still` becomes just that."""
    if not np.ptp(keys.values) and abs(keys.values[0] - still) <= step:
        return replace(keys, values=np.full(len(keys), still, "<f4"))
    if not step or not np.ptp(keys.values):
        return keys
    is_exact = _in_holds(keys)
    is_exact[[0, -1]] = True  # A loop must close as it did.
    values = np.where(is_exact, keys.values, _to_power_of_two(keys.values, step))
    seconds = np.diff(keys.ticks) / source.rig.scene.clock.ticks_per_second
    # A slope moves its curve by at most a sixth of its change times the segment's length.
    longest = np.maximum(np.append(seconds, 0), np.append(0, seconds))
    slope_steps = 3 * step / np.maximum(longest, 1e-6)
    data = keys.data.copy()
    data[:, 0] = _to_power_of_two(data[:, 0], slope_steps)
    data[:-1, 1] = _to_power_of_two(data[:-1, 1], slope_steps[1:])
    return replace(keys, values=values.astype("<f4"), data=data)


def _to_power_of_two(values: Floats, steps: Floats | float) -> Floats:
    """Round to multiples of the largest power of two that is not over the step."""
    unit = 2.0 ** np.floor(np.log2(steps))
    return np.round(values / unit) * unit + 0.0
