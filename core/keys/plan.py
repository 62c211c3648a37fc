"""Decides, before any fitting, what each curve must keep, and cuts a long take into windows."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..jobs import Job
from ..measure.bound import Bound
from ..measure.effects import ChannelEffects
from ..measure.meter import split_times
from ..measure.scope import changeable_channels, discrete_channels, stops_of
from ..motion.clip import Clip, nearest
from ..motion.curve import ON_KEY, Curve
from ..motion.curve_chain import CurveChain
from ..motion.loops import seam_signs
from ..settings import Settings
from .effort import EFFORTS
from .hand_keys import keyed_by_hand, lock_for_handle_types
from .locks import Locks
from .straightening import straightened
from .sync import sync_groups

# One channel's hold is kept exactly from this length on. Shorter ones are rounding in a capture.
HOLD_SECONDS = 0.25
SHORTEST_WINDOW = 400  # Samples, however many channels there are.


@dataclass(frozen=True, eq=False)
class Plan:
    """All that the fit of one window needs. Nothing in it is shared with another window."""

    bound: Bound  # Its clip is the window.
    locks: Locks
    sensitivities: Floats  # (channels, nodes)
    max_deviations: Floats  # (channels,): how far each curve may leave its source
    kept_frames: Floats
    groups: Ints  # (channels,): the first of the channels with which each shares its key times
    frame_range: tuple[float, float]  # Nothing outside it may change.
    joins: tuple[bool, bool]  # Whether another window comes before, and after.
    kind: str  # What new keys get: "aligned", "auto" or "free" handles, or "linear" segments.

    @property
    def automatic(self) -> bool:
        return self.kind == "auto"

    def with_modifiers(self, values: Floats, times: Floats) -> Floats:
        """Adds to `values` (channels, times) what the source's modifiers and easing add."""
        for channel, source in enumerate(self.bound.clip.curves or ()):
            if source.player:
                values[channel] += source.at(times) - source.keyed_at(times)
        return values


def make_plans(
    bound: Bound, settings: Settings, curves: list[Curve], effects: ChannelEffects, tidy: bool
) -> Job[list[Plan]]:
    """`curves` are the clip's, with any flips taken out. With `tidy`, idle ones get one key."""
    clip, curves = bound.clip, list(curves)
    if tidy:
        for channel in _but_for_the_last_frame(effects.idle, curves):
            if clip.slots[channel] >= 0 or not _leaves_rest(curves[channel]):
                curves[channel] = curves[channel].select(slice(1))
    frame_range = settings.frame_range or (-np.inf, np.inf)
    if settings.curve_kind == "linear":
        for channel in np.flatnonzero(changeable_channels(clip, settings)).tolist():
            curves[channel] = straightened(curves[channel], clip.times, frame_range)
    moving = effects.moving & np.array([len(curve) > 1 for curve in curves])
    longest = EFFORTS[settings.effort].window // max(int(moving.sum()), 1)
    windows = split_times(bound, max(longest, SHORTEST_WINDOW))
    kept_frames = clip.times[nearest(clip.times, np.array(settings.keep_frames, float))]
    yield None
    stops, discrete = stops_of(clip, effects.moving), discrete_channels(clip)
    frozen, groups = ~changeable_channels(clip, settings), sync_groups(clip, settings.sync, moving)
    shortest_hold, (first, last) = max(HOLD_SECONDS * clip.fps, 2.0), clip.times[[0, -1]]
    kind = settings.curve_kind
    end_slopes = _end_slopes(clip, curves)

    plans = []
    for start, end in windows:
        yield None
        source = CurveChain.of(curves, start - shortest_hold, end + shortest_hold)
        locks = Locks.of(source, shortest_hold, keyed_by_hand(source))
        locks.needed[frozen[source.numbers] | np.isin(source.times, kept_frames)] = True
        locks.lock((frozen | discrete)[source.numbers] | _exact_segments(clip, source))
        locks.lock(locks.reaching_into(stops))
        if kind in ("aligned", "auto"):
            locks.keeps_types[:] = locks.by_hand
            lock_for_handle_types(locks)
        if kind == "linear":  # The outermost segments say where a curve extrapolates to.
            outermost = ~np.roll(source.leads_on, 1) | ~np.roll(source.leads_on, -1)
            locks.lock(outermost & source.extrapolates[source.numbers])
        _fix_end_slopes(locks, curves, end_slopes)
        if settings.frame_range:
            _keep_outside(locks, *frame_range)
        if len(windows) > 1:
            _keep_to_window(locks, start, end)
        plans.append(
            Plan(
                bound if len(windows) == 1 else _window_of(bound, start, end),
                locks,
                effects.sensitivities,
                effects.max_deviations,
                kept_frames,
                groups,
                frame_range,
                (bool(start > first), bool(end < last)),
                kind,
            )
        )
    return plans


def _window_of(bound: Bound, start: float, end: float) -> Bound:
    """With no more of the clip than the window needs, so that it is cheap to send to a worker."""
    clip = bound.clip
    first, last = np.searchsorted(clip.times, (start, end))
    samples = slice(first, last + 1)
    curves = clip.curves and tuple(
        curve if curve.player else curve.select(curve.keys_around(start, end))
        for curve in clip.curves
    )
    window = replace(clip, times=clip.times[samples], values=clip.values[:, samples], curves=curves)
    contacts = bound.contacts
    if contacts is not None:
        contacts = contacts[:, :, nearest(clip.whole_frames, window.whole_frames)]
    return replace(bound, body=replace(bound.body, clip=window), contacts=contacts)


def _but_for_the_last_frame(idle: Ints, curves: list[Curve]) -> Ints:
    """An idle curve keeps only its first key, but the action must not get shorter."""
    ends = np.array([curve.times[-1] for curve in curves])
    last = np.flatnonzero(ends == ends.max())
    return idle[idle != last[0]] if np.isin(last, idle).all() else idle


def _at_rest(values: Floats) -> Mask:
    return (values == 0) | (values == 1)


def _leaves_rest(curve: Curve) -> bool:
    """Whether it rests somewhere, but not on its first value."""
    values = curve.values[:-1]
    return bool((curve.flat & _at_rest(values) & (values != curve.values[0])).any())


def _exact_segments(clip: Clip, source: CurveChain) -> Mask:
    """A scale of zero hides something, and a renderer skips a shape key only while it is off."""
    hidden = (clip.props == "scale")[source.numbers] & (source.values == 0)
    rests = (clip.slots < 0)[source.numbers] & source.flat & _at_rest(source.values)
    return hidden | np.roll(hidden, -1) | rests


def _end_slopes(clip: Clip, curves: list[Curve]) -> Floats:
    """(channels, 2): the slopes that first and last keys must have, or NaN.

    A curve that extrapolates keeps its own. A cycle gets the same on both sides of its seam.
    """
    slopes = np.full((len(curves), 2), np.nan)
    signs = seam_signs(clip, np.array([(curve.keys[0, 1], curve.keys[-1, 1]) for curve in curves]))
    for channel, curve in enumerate(curves):
        last = len(curve) - 1
        if curve.extrapolates:
            slopes[channel] = curve.slope(0, -1), curve.slope(last, 1)
        elif signs is not None and last:
            out, into = curve.slope(0, 1), signs[channel] * curve.slope(last, -1)
            slope = (out + into) / 2 if out and into else 0
            slopes[channel] = slope, signs[channel] * slope
    return slopes


def _fix_end_slopes(locks: Locks, curves: list[Curve], slopes: Floats) -> None:
    source = locks.source
    at_start = source.origins[source.firsts] == 0
    at_end = source.origins[source.lasts] == np.array([len(curve) - 1 for curve in curves])
    locks.slopes[source.firsts[at_start]] = slopes[at_start, 0]
    locks.slopes[source.lasts[at_end]] = slopes[at_end, 1]
    # A straight curve carries on along the line through its two outermost keys.
    firsts, lasts = source.firsts[source.extrapolates], source.lasts[source.extrapolates]
    locks.needed[np.minimum(firsts + 1, lasts)] = locks.needed[np.maximum(lasts - 1, firsts)] = True


def _keep_outside(locks: Locks, start: float, end: float) -> None:
    """Leave all that is not wholly inside the range, and meet it without a kink."""
    source = locks.source
    inside = (source.times >= start - ON_KEY) & (source.times <= end + ON_KEY)
    segments = inside & np.roll(inside, -1) & source.leads_on
    locks.lock(~segments)
    locks.needed[~(segments & np.roll(segments, 1))] = True
    for side, edges in (
        (-1, inside & np.roll(~inside & source.leads_on, 1)),
        (1, inside & ~segments & source.leads_on),
    ):
        for key in np.flatnonzero(edges).tolist():
            locks.slopes[key] = source.whole.slope(key, side)


def _keep_to_window(locks: Locks, start: float, end: float) -> None:
    """Both windows keep a key on their join, unless it lies inside a hold."""
    times = locks.source.times
    on_join = (np.abs(times - start) <= ON_KEY) | (np.abs(times - end) <= ON_KEY)
    locks.needed[on_join & ~(locks.locked & np.roll(locks.locked, 1))] = True
    locks.lock(locks.reaching_into([(-np.inf, start), (end, np.inf)]))


def guide_slopes(times: Floats, values: Floats) -> Floats:
    """Slopes (channels, samples) that follow the values but do not overshoot at a jump."""
    steps = np.diff(values) / np.diff(times)
    if steps.shape[1] < 2:
        return np.repeat(steps, 2, axis=1)
    steps = np.hstack([steps[:, 1:2], steps, steps[:, -2:-1]])
    before, after = steps[:, :-1], steps[:, 1:]
    size = np.minimum(np.abs(before + after) / 2, 2 * np.minimum(np.abs(before), np.abs(after)))
    return np.where(before * after > 0, np.sign(before) * size, 0)
