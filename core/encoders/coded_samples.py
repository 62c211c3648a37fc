"""Decides what of a clip goes into blocks, and what is stored as it is."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints, Mask, runs
from ..kpk.layout import MAX_BLOCK_VALUES, Layout, Loop, regular_times
from ..measure.scope import STOP_SECONDS
from ..motion.clip import Clip, merge_times
from ..motion.curve import BEZIER, CONSTANT, LINEAR, Curve
from ..motion.loops import seam_signs
from .repeats import repeated_frames, with_gaps_filled

# A block's errors gather on its first and last samples, so a loop is coded past its end: by an
# eighth of its samples, within these counts.
LOOP_OVERLAP = 3, 8
# A step is a jump, and gets a cut, when it moves the bones by this share of the skeleton in all
# and is this many times the steps on both sides.
JUMP_SHARE, JUMP_FACTOR = 0.1, 5
JUMPING_CHANNELS = 0.2  # The least share of the channels that take part in it.


@dataclass(frozen=True, eq=False)
class CodedSamples:
    """The samples that blocks are made of."""

    clip: Clip
    layout: Layout  # With no blocks yet.
    values: Floats  # (all channels, sequence): fixed channels as they will decode
    times: Floats  # (sequence,): the clip's time that each stands for

    @cached_property
    def jumps(self) -> Ints:
        """The samples that come right after a jump."""
        coded = self.layout.coded
        steps = rough_reach(self.clip)[coded] @ np.abs(np.diff(self.values[coded]))
        around = np.pad(steps, 1)
        jumps = (steps > JUMP_SHARE) & (steps > JUMP_FACTOR * np.maximum(around[:-2], around[2:]))
        # A single wrong frame is two jumps side by side.
        around = np.pad(steps, 2)
        pair = np.minimum(steps, around[3:-1])
        lone = (pair > JUMP_SHARE) & (pair > JUMP_FACTOR * np.maximum(around[1:-3], around[4:]))
        found = np.flatnonzero((jumps | lone | np.roll(lone, 1)) & (len(steps) > 3))
        # Every channel pays for a cut, so a jump of a few is better left to the transform.
        own, beside = (
            np.abs(np.diff(self.values[coded])).take(found + k, axis=1, mode="clip")
            for k in (0, np.array([[-2], [2]]))
        )
        jumping = (own > 2 * beside.min(axis=1)) & (own > 0.01 * own.max(axis=0, initial=0))
        return found[jumping.sum(axis=0) >= JUMPING_CHANNELS * len(coded)] + 1

    def blocks(self, longest: int, overlap: int, end_at_jumps: bool) -> Iterator[tuple[int, int]]:
        """Even stretches that overlap, except where they meet at a jump."""
        longest = max(min(longest, MAX_BLOCK_VALUES // max(len(self.layout.coded), 1)), 2)
        overlap = min(overlap, longest // 4)
        edges = [0, *(self.jumps.tolist() if end_at_jumps else ()), len(self.times)]
        for start, end in itertools.pairwise(edges) if len(self.layout.coded) else ():
            span = end - start - overlap
            count = max(-(-span // (longest - overlap)), 1)
            for number in range(count):
                if end_at_jumps:  # Slices: all of full length but the last.
                    first = start + number * (longest - overlap)
                    yield first, min(first + longest, end)
                else:
                    yield (
                        start + span * number // count,
                        start + span * (number + 1) // count + overlap,
                    )


def rough_reach(clip: Clip) -> Floats:
    """(channels,): about the share of the skeleton's size that a unit of each channel moves."""
    skeleton = clip.skeleton
    lengths = np.linalg.norm(skeleton.rest[:, :3, 3], axis=1)
    reach = np.linalg.norm(skeleton.tails, axis=1) * (skeleton.up == "Y")
    for node in range(len(skeleton) - 1, -1, -1):
        if (parent := skeleton.parents[node]) >= 0:
            reach[parent] = max(reach[parent], reach[node] + lengths[node])
    size = 2 * reach.max() or 1.0
    return np.where(clip.props == "location", 1, reach[clip.nodes] * (clip.slots >= 0)) / size


def make_coded_samples(
    clip: Clip,
    curves: list[Curve],
    exact: Mask,
    idle: Ints,
    method: int,
    sampled: bool = False,
    repeats: bool = False,
) -> CodedSamples:
    """`curves` are the clip's own, tidied. `idle` channels are stored as one value.

    A `sampled` clip already has these curves' values, at just the times to code. With `repeats`,
    even single frames that repeat the one before are left out.
    """
    constant = np.ptp(clip.values, axis=1) == 0
    constant[idle] = True
    fixed: dict[int, float | Curve] = {}
    for channel in np.flatnonzero(constant | exact).tolist():
        own = curves[channel].values if channel in idle else clip.values[channel]
        # Zero and one cost no bytes, so noise around either becomes just that.
        value = next(
            (x for x in (0.0, 1.0) if own.min() <= x <= own.max()), float(np.float32(own[0]))
        )
        fixed[channel] = value if constant[channel] else storable(clip, clip.as_curves()[channel])
    coded = np.flatnonzero(~(constant | exact))

    times = clip.times if sampled else sample_times(clip, curves)
    values = clip.values.copy() if sampled else np.array([curve.at(times) for curve in curves])
    for channel, stored in fixed.items():
        values[channel] = stored.at(times) if isinstance(stored, Curve) else stored
    layout = Layout(method, clip.fps, clip.metres_per_unit, times, fixed, coded)
    layout, samples = _with_holds(layout, clip, values[coded], repeats)
    if len(samples) < len(times):
        values = values[:, samples]
    if len(layout.dropped):
        values[coded] = with_gaps_filled(values[coded], np.searchsorted(samples, layout.dropped))

    signs = seam_signs(clip, values[:, [0, -1]]) if len(coded) and len(samples) > 2 else None
    if signs is not None:
        overlap = min(int(np.clip(round(len(samples) / 8), *LOOP_OVERLAP)), len(samples) - 1)
        travels = values[:, -1] - signs * values[:, 0]
        travels[np.abs(travels) < 3e-7 * np.abs(values).max(axis=1)] = 0  # 32-bit rounding.
        travels = travels.astype(np.float32).astype(float)
        beyond = values[:, :overlap].copy()
        beyond[coded] = beyond[coded] * signs[coded, None] + travels[coded, None]
        values, samples = (
            np.hstack([values[:, :-1], beyond]),
            np.append(samples[:-1], samples[:overlap]),
        )
        layout = replace(layout, loop=Loop(overlap, signs[coded], travels[coded]))
    return CodedSamples(clip, layout, np.ascontiguousarray(values), times[samples])


def _with_holds(layout: Layout, clip: Clip, coded: Floats, repeats: bool) -> tuple[Layout, Ints]:
    """From the `coded` channels' samples. Also returns the samples that no hold leaves out."""
    times, shortest = layout.times, max(STOP_SECONDS * clip.fps, 2.0) - 1e-3
    still = runs((coded[:, 1:] == coded[:, :-1]).all(axis=0)) if len(coded) else []
    holds = [(start, end - start) for start, end in still if times[end] - times[start] >= shortest]
    if repeats:
        brief = [(start, end) for start, end in still if times[end] - times[start] < shortest]
        pauses, dropped = repeated_frames(coded, rough_reach(clip)[layout.coded], brief)
        holds, layout = sorted(holds + pauses), replace(layout, dropped=dropped)
    held = np.zeros(len(times), bool)
    for start, count in holds:
        held[start + 1 : start + 1 + count] = True
    return replace(layout, holds=np.array(holds, np.int64).reshape(-1, 2)), np.flatnonzero(~held)


def storable(clip: Clip, curve: Curve) -> Curve:
    """In 32 bits; as its samples if the keys alone do not say it all."""
    if curve.player or (curve.interpolation > BEZIER).any():
        values = curve.at(clip.times)
        curve = Curve.linear(clip.times, values)
        if (values == np.round(values)).all():
            curve = replace(curve, interpolation=np.full(len(curve), CONSTANT, np.uint8))
    keys, left, right = (
        p.astype(np.float32).astype(float) for p in (curve.keys, curve.left, curve.right)
    )
    return Curve(keys, left, right, curve.interpolation, curve.extrapolates)


def sample_times(clip: Clip, curves: list[Curve]) -> Floats:
    """The keys' own even spacing, if they have one that is not the frames'; else all samples."""
    moving = [curves[channel] for channel in np.flatnonzero(np.ptp(clip.values, axis=1))]
    straight = all(
        ((curve.interpolation[:-1] <= LINEAR) | curve.flat).all()
        and not (curve.extrapolates or curve.player)
        for curve in moving
    )
    if clip.curves is None or not moving or not straight:
        return clip.times
    keyed = merge_times(np.zeros(0), np.concatenate([curve.times for curve in moving]))
    step = float(f"{np.ptp(keyed) / max(len(keyed) - 1, 1):.7g}")
    even = regular_times(float(f"{keyed[0]:.6g}"), step, len(keyed))
    covers = (round(even[0]), round(even[-1])) == (round(clip.times[0]), round(clip.times[-1]))
    return even if covers and np.allclose(even, keyed, rtol=3e-7, atol=2e-5) else clip.times
