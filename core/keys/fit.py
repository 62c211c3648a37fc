"""The fit of one window of an action, around the keys that must stay."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints, Mask, preceding
from ..jobs import Job
from ..measure.meter import ErrorMeter, Measurement, bend_allowance
from ..motion.clip import nearest
from ..motion.curve import ON_KEY
from ..motion.curve_chain import CurveChain
from .effort import Effort
from .landmarks import Landmarks
from .locks import FittedKeys
from .overshoot import MOST_DEVIATION, Overshoot, overshoot_limits
from .plan import Plan, guide_slopes
from .solver import Solver, State
from .spline import Knots
from .sync import in_step, share_flags
from .tracks import AUTOMATIC, BARRED, FIXED_SLOPE, FIXED_VALUE, KEYED, LOCKED, OFF_FRAME, Tracks

# The fit leaves this share of each limit for the rounding of keys to 32 bits.
HEADROOM = 0.002
CLOSEST_KEYS = 0.02  # Frames. Blender merges keys that are closer when they are edited.
# The share of its price that a key is spared on an extreme or the end of a contact, and where an
# animator put one.
LANDMARK_DISCOUNT, HAND_KEY_DISCOUNT = 0.2, 0.4
LIMB_DISCOUNT = 0.5  # The same on the landmarks of its limb, where those get their keys first,
POSE_DISCOUNT = 0.6  # and for a whole pose on a contact or on the body's largest extreme.
# Tolerances per frame. Levelling a quicker end puts the half frame beside it over its limit.
FASTEST_LEVEL_END = 6


class Fit(Solver):
    """Works on the window's frames and source key times, and on the body's outline.

    Half frames and inner vertices rarely decide anything, so they join only once watched.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan, self.locks = plan, plan.locks.copy()
        self.meter = meter = ErrorMeter.on_frames(plan.bound)
        source = self.locks.source
        counts = self.keyed_samples(source, self.locks.needed).sum(axis=1)[plan.groups]
        self.locks.lock((counts <= 2)[source.numbers])  # No fit has fewer keys.
        channels = np.flatnonzero(self.locks.open_channels)
        channels = channels[np.argsort(plan.groups[channels], kind="stable")]
        super().__init__(channels, plan.sensitivities)
        self.synced = bool((plan.groups != np.arange(len(plan.groups))).any())
        self.watched_samples = ~meter.between
        self.aligned_samples = np.zeros(len(meter.times), bool)  # No automatic or level handles.
        # Whether errors are taken from the keys in 32 bits, which is slower than from the splines.
        self.plays_as_stored = False
        self.watched_points = plan.bound.body.outline.copy()
        # Curves are fitted about their first value, so that a far origin costs no precision.
        self._origins = plan.bound.clip.values[channels, :1]
        targets = source.at(meter.times)
        self._all_targets = targets[channels] - self._origins
        self._all_values = plan.with_modifiers(targets, meter.times)
        self._all_before = source.keys_before(meter.times)[channels]
        self._overshoot_limits = overshoot_limits(plan.bound.clip)[channels, None]

    def prepare(self) -> Job[None]:
        """Lay out the watched samples and points, under the present locks."""
        plan, meter, watched = self.plan, self.meter, self.watched_samples
        times, between, whole = meter.times[watched], meter.between[watched], meter.whole[watched]
        self.body = plan.bound.body.only(self.watched_points)
        self.limits = plan.bound.limits(self.body, times, between) * (1 - HEADROOM)
        self._values = self._all_values.compress(watched, 1)
        # Errors count from the original, whose idle curves still move. Between frames it may be
        # in the middle of a flip, so there the curves without flips are the better goal.
        original = meter.source_values.compress(watched, 1)
        if not plan.bound.reference:
            original[:, between] = self._values[:, between]
        self._source = yield from self.body.points(original.astype(plan.bound.dtype), times)
        if between.any():
            before = np.cumsum(whole)[between] - 1
            self.limits[:, between] += bend_allowance(self._source.compress(whole, 2), before)
        max_deviations = np.minimum(
            plan.max_deviations[self.channels, None], MOST_DEVIATION * self._overshoot_limits
        )
        self.deviation_limits = max_deviations * np.where(between, 1e3, 1)
        yield None

        target = self._all_targets.compress(watched, 1)
        self._before = self._all_before.compress(watched, 1)
        guide = guide_slopes(times, target)
        flags = self._flags(times, guide)
        leaders = self._share_keys(flags) if self.synced else None
        tracks = Tracks(
            times, target, guide, flags, plan.kind == "linear", leaders, broken=plan.kind == "free"
        )
        if tracks.broken and len(times) > 2:
            bends = np.diff(np.diff(target) / np.diff(times))
            tracks = replace(tracks, corners=np.pad(bends**2, ((0, 0), (1, 1)), "edge"))
        preferred = self._preferred.compress(watched, 1)
        self.tracks = replace(tracks, preferred=preferred) if preferred.any() else tracks
        self.overshoot = Overshoot.of(self.tracks, whole, self._overshoot_limits, max_deviations)

    def _flags(self, times: Floats, guide: Floats) -> Ints:
        """Also sets the `guide` where a slope is fixed."""
        plan, meter, watched = self.plan, self.meter, self.watched_samples
        kinds = np.where(meter.whole[watched], 0, BARRED if plan.whole_frames else OFF_FRAME)
        close = np.diff(times) < CLOSEST_KEYS
        crowded = np.append(False, close) | np.append(close, False)
        kinds[meter.between[watched] | (crowded & (kinds > 0))] = BARRED
        kinds[np.isin(times, plan.kept_frames)] = (
            KEYED if plan.counts_poses else KEYED | FIXED_VALUE
        )
        flags = np.tile(kinds.astype(np.uint8), (len(guide), 1))
        if plan.automatic:
            flags[self._may_be_automatic(guide)] |= AUTOMATIC
        self.locks.mark(self.channels, self._before, times, flags, guide)
        if plan.limbs is not None:
            self._key_landmarks(times, flags, guide)
        if close.any():
            keyed = flags & KEYED > 0
            flags[:, 1:][close & keyed[:, :-1]] |= BARRED
            flags[:, :-1][close & keyed[:, 1:]] |= BARRED
        for end, joined in zip((0, -1), plan.joins, strict=True):
            if joined:  # Both windows must agree on the key that they share.
                around = times[end] + np.array([-1.0, 0.0, 1.0])
                nearby = self.locks.source.at(around)[self.channels]
                guide[:, end] = guide_slopes(around, nearby)[:, 1]
                flags[:, end] = flags[:, end] & (0xFF ^ AUTOMATIC) | FIXED_SLOPE
        return flags

    def _may_be_automatic(self, slopes: Floats) -> Mask:
        """(channels, samples). Not an end at full speed, since Blender would level its handles."""
        allowed = np.tile(~self.aligned_samples[self.watched_samples], (len(slopes), 1))
        levers = (self.sensitivities / self.plan.bound.node_tolerances).max(axis=1, keepdims=True)
        allowed[:, [0, -1]] &= np.abs(slopes[:, [0, -1]]) * levers < FASTEST_LEVEL_END
        return allowed

    def _share_keys(self, flags: Ints) -> Ints:
        """Make the flags agree within each group. Returns each row's leader."""
        groups = self.plan.groups[self.channels]
        keyed = self.keyed_samples(self.locks.source, self.locks.kept())
        flags[keyed[groups].compress(self.watched_samples, 1)] |= KEYED
        leaders = np.searchsorted(groups, groups)
        share_flags(flags, leaders)
        return leaders

    def _key_landmarks(self, times: Floats, flags: Ints, guide: Floats) -> None:
        """Level the handles on extremes. Demand a key on each landmark, unless poses are whole."""
        plan = self.plan
        landmarks = plan.landmarks.only(self._in_window(plan.landmarks))
        rows = self._rows_of[landmarks.channels]
        samples = nearest(times, landmarks.frames)
        own = flags[rows, samples]
        possible = own & (BARRED | LOCKED | FIXED_SLOPE) == 0
        if not plan.whole_poses:
            flags[rows[possible], samples[possible]] |= KEYED
        level = possible & landmarks.is_extreme & (own & AUTOMATIC == 0)
        level &= ~self.aligned_samples[self.watched_samples][samples]
        flags[rows[level], samples[level]] |= FIXED_SLOPE
        guide[rows[level], samples[level]] = 0

    def _in_window(self, landmarks: Landmarks) -> Mask:
        start, end = self.meter.times[[0, -1]]
        inside = (landmarks.frames > start) & (landmarks.frames < end)
        return inside & (self._rows_of[landmarks.channels] >= 0)

    @cached_property
    def _rows_of(self) -> Ints:
        """(all channels,): the row of each one that is fitted, or else -1."""
        rows = np.full(len(self.plan.groups), -1)
        rows[self.channels] = np.arange(len(self.channels))
        return rows

    @cached_property
    def _preferred(self) -> Floats:
        """(channels, all samples): the discounts for keys, alike within a group."""
        plan = self.plan
        landmarks = plan.landmarks.only(self._in_window(plan.landmarks))
        samples = nearest(self.meter.times, landmarks.frames)
        discounts = np.zeros((len(plan.groups), len(self.meter.times)))
        if plan.limbs is None:
            discounts[plan.groups[landmarks.channels], samples] = LANDMARK_DISCOUNT
        elif plan.whole_poses:
            discounts[plan.groups[plan.posed][0]] = _pose_discounts(
                landmarks, samples, discounts.shape[1]
            )
        else:
            by_limb = np.zeros((plan.limbs.max() + 1, len(self.meter.times)))
            by_limb[plan.limbs[landmarks.channels], samples] = LIMB_DISCOUNT
            discounts = by_limb[plan.limbs]
        by_hand = self.keyed_samples(self.locks.source, self.locks.by_hand)
        baked = plan.baked.only(self._in_window(plan.baked))
        by_hand[plan.groups[baked.channels], nearest(self.meter.times, baked.frames)] = True
        discounts[by_hand] = np.maximum(discounts[by_hand], HAND_KEY_DISCOUNT)
        return discounts[plan.groups[self.channels]]

    def release_handles(self, samples: Mask) -> Job[None]:
        """Let keys on these of the watched samples have handles that are not automatic or level."""
        self.aligned_samples[self.watched_samples] |= samples
        on_samples = self._samples_of(self.locks.source.times)
        released = np.append(self.aligned_samples, False)[on_samples]
        self.locks.keeps_types[released] = False
        yield from self.refresh()

    def adapted(self, effort: Effort) -> Effort:
        """Return the effort for keys that are as dense and as widely shared as the present ones."""
        groups = len(np.unique(self.plan.groups[self.channels]))
        return effort.adapted(
            self.tracks.target.size / len(self.knots), len(self.channels) / groups
        )

    def rescale(self, factor: float) -> Job[None]:
        """Multiply all limits, where the aim is a number of keys and no tolerance."""
        plan = self.plan
        bound = replace(plan.bound, node_tolerances=factor * plan.bound.node_tolerances)
        self.plan = replace(plan, bound=bound, max_deviations=factor * plan.max_deviations)
        self.meter = ErrorMeter.on_frames(bound)
        self.usual_weights = None
        yield from self.refresh()

    def _samples_of(self, times: Floats) -> Ints:
        """The sample that each time is on, or else one past the last."""
        samples = np.searchsorted(self.meter.times, times - ON_KEY)
        on_sample = self.meter.times.take(samples, mode="clip") <= times + ON_KEY
        return np.where(on_sample, samples, len(self.meter.times))

    def keyed_samples(self, curves: CurveChain, keys: Mask | slice = slice(None)) -> Mask:
        """(all channels, all samples): where a group has one of these keys, in its first's row."""
        keyed = np.zeros((len(self.plan.groups), len(self.meter.times) + 1), bool)
        keyed[self.plan.groups[curves.numbers[keys]], self._samples_of(curves.times[keys])] = True
        return keyed[:, :-1]

    def state(self) -> Job[State]:
        if not self.plays_as_stored:
            return (yield from super().state())
        played = self.curves().at(self.tracks.times)[self.channels] - self._origins
        return (yield from self._state(played - self.tracks.target))

    def refresh(self, exactly: bool = False) -> Job[None]:
        """Carry the keys over to more samples or more locks, changing as little as can be.

        With `exactly`, automatic handles stay too, though Blender's rule may no longer give them.
        """
        old, keys = self.knots, self.keys
        yield from self.prepare()
        times, flags = self.tracks.times, self.tracks.flags
        keyed = np.zeros(flags.shape, bool)
        rows, samples = np.divmod(old.at, len(old.tracks.times))
        keyed[rows, nearest(times, old.tracks.times)[samples]] = True
        # A key that is newly pinned to the source gets a key on each side to contain the change.
        pinned = flags & KEYED > 0
        fresh = pinned & (flags & FIXED_VALUE > 0)
        fresh[keyed] &= old.flags & FIXED_VALUE == 0
        frames = np.flatnonzero(self.meter.whole[self.watched_samples])
        keyed[:, frames[1:]] |= fresh[:, frames[:-1]]
        keyed[:, frames[:-1]] |= fresh[:, frames[1:]]
        keyed = self.tracks.shared(keyed * 1.0) > 0
        self.knots = knots = Knots(
            self.tracks, np.flatnonzero(pinned | (keyed & (flags & BARRED == 0)))
        )
        carried = old.sample(keys, self.rows(knots.at), knots.times)
        keys = np.where(knots.free > 0, carried, knots.prior)
        self.keys = keys if exactly else self.obeying_handles(keys)

    def source_times(self) -> list[Floats]:
        source = self.locks.source
        return [source.times[source.starts[c] : source.starts[c + 1]] for c in self.channels]

    def _fitted_keys(self) -> FittedKeys:
        if not len(self.channels):
            none, nothing = np.zeros(0, np.int64), np.zeros(0)
            return FittedKeys(none, none, nothing, nothing, np.zeros((0, 2)), none)
        knots, rows = self.knots, self.rows(self.knots.at)
        values, slopes = self.keys[:, 0] + self._origins[rows, 0], self.keys[:, [-1, 1]]
        before = self._before.take(knots.at)
        return FittedKeys(self.channels[rows], before, knots.times, values, slopes, knots.flags)

    def curves(self) -> CurveChain:
        """All channels' curves, valid within the window."""
        plan, source = self.plan, self.locks.source
        fitted, kept = self._fitted_keys(), self.locks.kept()
        if not self.synced:
            return self.locks.reduced(fitted, kept, plan.kind)
        # A curve that stands still keeps those of its source's keys on which its group has one.
        keyed = np.pad(self.keyed_samples(source, kept), ((0, 0), (0, 1)))
        keyed[plan.groups[fitted.channels], self._samples_of(fitted.times)] = True
        still = self.locks.locked & preceding(self.locks.locked)
        kept |= still & keyed[plan.groups[source.numbers], self._samples_of(source.times)]
        curves = self.locks.reduced(fitted, kept, plan.kind)
        joins = np.where(plan.joins, self.meter.times[[0, -1]], (-np.inf, np.inf))
        return in_step(curves, plan.groups, plan.bound.clip, plan.free, joins)

    def play(self, curves: CurveChain, times: Floats) -> Floats:
        """(all channels, times): what Blender will make of these curves."""
        return self.plan.with_modifiers(curves.at(times), times)

    def read(self, curves: CurveChain) -> Job[Measurement]:
        values = self.play(curves, self.meter.times)
        yield None
        return (yield from self.meter.read(values))


def _pose_discounts(landmarks: Landmarks, samples: Ints, count: int) -> Floats:
    """Return (samples,): the discounts for whole poses, by how much of the body turns around."""
    sizes = np.bincount(samples, landmarks.sizes, count)
    discounts = POSE_DISCOUNT * np.sqrt(sizes / max(sizes.max(), 1e-30))
    discounts[samples[~landmarks.is_extreme]] = POSE_DISCOUNT
    return discounts
