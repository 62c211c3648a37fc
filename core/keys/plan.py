"""Decides, before any fitting, what each curve must keep, and cuts a long take into windows."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Ints, Mask, following, preceding
from ..jobs import Job
from ..measure.bound import Bound
from ..measure.effects import ChannelEffects
from ..measure.meter import split_times
from ..measure.scope import at_rest, discrete_channels, stops_of
from ..motion import stretches
from ..motion.clip import Clip, nearest
from ..motion.curve import ON_KEY, Curve
from ..motion.curve_chain import CurveChain
from ..motion.loops import seam_signs
from ..settings import Settings
from .effort import EFFORTS
from .freedom import Freedom, always_free, ever_free, free_segments, free_stretches
from .hand_keys import in_dense_runs, keyed_by_hand, lock_for_handle_types
from .landmarks import Landmarks, find_landmarks, gathered, limbs_of
from .locks import Locks
from .resampling import between_frames
from .sources import posable_channels
from .sync import sync_groups

# One channel's hold is kept exactly from this length on. Shorter ones are rounding in a capture.
HOLD_SECONDS = 0.25
SHORTEST_WINDOW = 400  # Samples, however many channels there are.


@dataclass(frozen=True, eq=False)
class Plan:
    """All that the fit of one window needs. Nothing in it is changed by another window."""

    bound: Bound  # Its clip is the window.
    locks: Locks
    joins: tuple[bool, bool]  # Whether another window comes before, and after.
    sensitivities: Floats  # (channels, nodes)
    max_deviations: Floats  # (channels,): how far each curve may leave its source
    free: Freedom  # Nothing outside these stretches may change.
    kept_frames: Floats
    groups: Ints  # (channels,): the first of the channels with which each shares its key times
    by_hand: Mask  # (channels,): those that an animator keyed
    kind: str  # What new keys get: "aligned", "auto" or "free" handles, or "linear" segments.
    whole_frames: bool  # Whether new keys must lie on whole frames, whatever that costs.
    landmarks: Landmarks
    baked: Landmarks  # Where curves had keys before they were baked.
    limbs: Ints | None  # (channels,): each one's limb, if landmarks get their keys first
    # For Whole Poses, the channels that are fitted on the poses, and those only keyed on them.
    posed: Mask
    still: Mask
    counts_poses: bool  # Whether the aim is a number of poses.

    @property
    def automatic(self) -> bool:
        return self.kind == "auto"

    @property
    def whole_poses(self) -> bool:
        return bool(self.posed.any())

    def with_modifiers(self, values: Floats, times: Floats) -> Floats:
        """Adds to `values` (channels, times) what the source's modifiers and easing add."""
        for channel, source in enumerate(self.bound.clip.curves or ()):
            if source.player:
                values[channel] += source.at(times) - source.keyed_at(times)
        return values


def make_plans(
    bound: Bound, settings: Settings, curves: list[Curve], effects: ChannelEffects
) -> Job[list[Plan]]:
    """Return a plan for each window. `curves` are the clip's, as `tidy_source` gives them."""
    clip = bound.clip
    free = free_stretches(bound, settings)
    moving = effects.moving & np.array([len(curve) > 1 for curve in curves])
    fitted = ever_free(free) & ~discrete_channels(clip)
    sync = settings.sync
    if settings.poses:
        fitted = posable_channels(clip, fitted)
        moving &= fitted
        sync = "pose"
    still = ever_free(free) & np.array([_is_still(curve) for curve in curves])
    groups = sync_groups(clip, sync, moving)
    by_hand = keyed_by_hand(bound.original) & (not settings.poses)
    yield None

    landmarks, baked = find_landmarks(bound, curves, replace(effects, moving=moving & fitted))
    limbs = None
    if settings.extremes:
        limbs = limbs_of(clip, moving)
        landmarks = gathered(landmarks.only(landmarks.is_main), limbs, clip.fps)
    yield None

    longest = EFFORTS[settings.effort].window // max(int(moving.sum()), 1)
    # A join of two windows would be a pose in a place that nothing chose.
    windows = split_times(
        bound, len(clip.times) if settings.poses else max(longest, SHORTEST_WINDOW)
    )
    kept_frames = clip.times[nearest(clip.times, np.array(settings.keep_frames, float))]
    stops = stops_of(clip, effects.moving)
    shortest_hold = max(HOLD_SECONDS * clip.fps, 2.0)
    end_slopes = _end_slopes(clip, curves)
    plans = []
    for start, end in windows:
        yield None
        source = CurveChain.of(curves, start - shortest_hold, end + shortest_hold)
        hand_keys = by_hand[source.numbers] & ~in_dense_runs(source)
        locks = Locks.of(source, np.inf if settings.poses else shortest_hold, hand_keys)
        locks.needed[~ever_free(free)[source.numbers] | np.isin(source.times, kept_frames)] = True
        if settings.poses:
            locks.needed[moving[source.numbers]] = True
            locks.lock(~moving[source.numbers])
        else:
            locks.lock(~fitted[source.numbers] | _exact_segments(clip, source))
            locks.lock(locks.reaching_into(stops))
        _lock_for_kind(locks, settings.curve_kind)
        _fix_end_slopes(locks, curves, end_slopes)
        _keep_outside(locks, free)
        if settings.whole_frames or settings.poses:
            # The fit has no sample on a key that stays between frames. It ends on the next frame.
            between = between_frames(source.times)
            locks.lock(between | following(between))
        if len(windows) > 1:
            _keep_to_window(locks, start, end)
        plan = Plan(
            bound=bound if len(windows) == 1 else _window_of(bound, start, end),
            locks=locks,
            joins=(bool(start > clip.times[0]), bool(end < clip.times[-1])),
            sensitivities=effects.sensitivities,
            max_deviations=effects.max_deviations,
            free=free,
            kept_frames=kept_frames,
            groups=groups,
            by_hand=by_hand,
            kind=settings.curve_kind,
            whole_frames=bool(settings.whole_frames or settings.poses),
            landmarks=landmarks,
            baked=baked,
            limbs=limbs,
            posed=moving & (sync == "pose"),
            still=still & ~moving & (sync == "pose"),
            counts_poses=bool(settings.poses),
        )
        plans.append(plan)
    return plans


def _is_still(curve: Curve) -> bool:
    return curve.is_flat and not (
        curve.extrapolates and (curve.slope(0, -1) or curve.slope(len(curve) - 1, 1))
    )


def _lock_for_kind(locks: Locks, kind: str) -> None:
    source = locks.source
    if kind in ("aligned", "auto"):
        locks.keeps_types[:] = locks.by_hand
        lock_for_handle_types(locks)
    if kind == "linear":  # The outermost segments say where a curve extrapolates to.
        outermost = ~preceding(source.leads_on) | ~following(source.leads_on)
        locks.lock(outermost & source.extrapolates[source.numbers])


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


def _exact_segments(clip: Clip, source: CurveChain) -> Mask:
    """A scale of zero hides something, and a renderer skips a shape key only while it is off."""
    hidden = (clip.props == "scale")[source.numbers] & (source.values == 0)
    rests = (clip.slots < 0)[source.numbers] & source.flat & at_rest(source.values)
    return hidden | following(hidden) | rests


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


def _keep_outside(locks: Locks, free: Freedom) -> None:
    """Leave all that is not wholly inside a free stretch, and meet it without a kink."""
    source = locks.source
    for channel in np.flatnonzero(ever_free(free) & ~always_free(free)).tolist():
        keys = np.arange(source.starts[channel], source.starts[channel + 1])
        segments = free_segments(source.times[keys], free[channel])
        into = np.append(False, segments)
        out = np.append(segments, False)
        locks.locked[keys[~out]] = True
        locks.needed[keys[~(into & out)]] = True
        inside = stretches.covers(free[channel], source.times[keys])
        for key in keys[1:][(inside & ~into)[1:]].tolist():
            locks.slopes[key] = source.whole.slope(key, -1)
        for key in keys[:-1][(inside & ~out)[:-1]].tolist():
            locks.slopes[key] = source.whole.slope(key, 1)


def _keep_to_window(locks: Locks, start: float, end: float) -> None:
    """Both windows keep a key on their join, unless it lies inside a hold."""
    times = locks.source.times
    on_join = (np.abs(times - start) <= ON_KEY) | (np.abs(times - end) <= ON_KEY)
    locks.needed[on_join & ~(locks.locked & preceding(locks.locked))] = True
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
