"""The fit of one window of an action, around the keys that must stay."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..jobs import Job
from ..measure.meter import ErrorMeter, Measurement, bend_allowance
from ..motion.clip import nearest
from ..motion.curve import ON_KEY
from ..motion.curve_chain import CurveChain
from .landmarks import contact_ends, extremes
from .locks import FittedKeys
from .overshoot import MOST_DEVIATION, Overshoot, overshoot_limits
from .plan import Plan, guide_slopes
from .solver import Solver
from .spline import Knots
from .sync import in_step, share_flags
from .tracks import AUTOMATIC, BARRED, FIXED_SLOPE, FIXED_VALUE, KEYED, OFF_FRAME, Tracks

# The fit leaves this share of each limit for the rounding of keys to 32 bits.
HEADROOM = 0.002
CLOSEST_KEYS = 0.02  # Frames. Blender merges keys that are closer when they are edited.
# The share of its price that a key is spared on an extreme or the end of a contact, and where an
# animator put one.
LANDMARK_DISCOUNT, HAND_KEY_DISCOUNT = 0.2, 0.4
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
        self.aligned_samples = np.zeros(len(meter.times), bool)  # No automatic handles on these.
        self.watched_points = plan.bound.body.outline.copy()
        # Curves are fitted about their first value, so that a far origin costs no precision.
        self._origins = plan.bound.clip.values[channels, :1]
        targets = source.at(meter.times)
        self._all_targets = targets[channels] - self._origins
        self._all_values = plan.with_modifiers(targets, meter.times)
        self._all_before = source.keys_before(meter.times)[channels]
        self._overshoot_limits = overshoot_limits(plan.bound.clip)[channels, None]
        self._max_deviations = np.minimum(
            plan.max_deviations[channels, None], MOST_DEVIATION * self._overshoot_limits
        )

    def prepare(self) -> Job[None]:
        """Lay out the watched samples and points, under the present locks."""
        plan, meter, watched = self.plan, self.meter, self.watched_samples
        times, between, whole = meter.times[watched], meter.between[watched], meter.whole[watched]
        self.body = plan.bound.body.only(self.watched_points)
        self.limits = plan.bound.limits(self.body, times, between) * (1 - HEADROOM)
        self._values = self._all_values.compress(watched, 1)
        self._source = yield from self.body.points(self._values.astype(plan.bound.dtype), times)
        if between.any():
            before = np.cumsum(whole)[between] - 1
            self.limits[:, between] += bend_allowance(self._source.compress(whole, 2), before)
        self.deviation_limits = self._max_deviations * np.where(between, 1e3, 1)
        yield None

        target = self._all_targets.compress(watched, 1)
        self._before = self._all_before.compress(watched, 1)
        guide = guide_slopes(times, target)
        flags = self._flags(times, guide)
        leaders = self._share_keys(flags) if self.synced else None
        tracks = Tracks(
            times, target, guide, flags, plan.kind == "linear", leaders, broken=plan.kind == "free"
        )
        preferred = self._preferred.compress(watched, 1)
        self.tracks = replace(tracks, preferred=preferred) if preferred.any() else tracks
        self.overshoot = Overshoot.of(
            self.tracks, whole, self._overshoot_limits, self._max_deviations
        )

    def _flags(self, times: Floats, guide: Floats) -> Ints:
        """Also sets the `guide` where a slope is fixed."""
        plan, meter, watched = self.plan, self.meter, self.watched_samples
        kinds = np.where(meter.whole[watched], 0, OFF_FRAME)
        close = np.diff(times) < CLOSEST_KEYS
        crowded = np.append(False, close) | np.append(close, False)
        kinds[meter.between[watched] | (crowded & (kinds > 0))] = BARRED
        kinds[np.isin(times, plan.kept_frames)] = KEYED | FIXED_VALUE
        flags = np.tile(kinds.astype(np.uint8), (len(guide), 1))
        if plan.automatic:
            flags[self._may_be_automatic(guide)] |= AUTOMATIC
        self.locks.mark(self.channels, self._before, times, flags, guide)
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

    @cached_property
    def _preferred(self) -> Floats:
        """(channels, all samples): the discounts for keys, alike within a group."""
        plan, whole, source = self.plan, self.meter.whole, self.locks.source
        discounts = np.zeros((len(plan.groups), len(whole)))
        groups = plan.groups[self.channels]
        if whole.any():
            values, most = self._all_targets.compress(whole, 1), plan.max_deviations[self.channels]
            landmarks = extremes(plan.bound, self.channels, values, most)
            landmarks |= contact_ends(plan.bound, self.channels, self.meter.times[whole])
            rows, frames = np.nonzero(landmarks)
            discounts[groups[rows], np.flatnonzero(whole)[frames]] = LANDMARK_DISCOUNT
        discounts[self.keyed_samples(source, self.locks.by_hand)] = HAND_KEY_DISCOUNT
        return discounts[groups]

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
            none, nothing = np.zeros(0, int), np.zeros(0)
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
        still = self.locks.locked & np.roll(self.locks.locked, 1)
        kept |= still & keyed[plan.groups[source.numbers], self._samples_of(source.times)]
        curves = self.locks.reduced(fitted, kept, plan.kind)
        joins = np.where(plan.joins, self.meter.times[[0, -1]], (-np.inf, np.inf))
        return in_step(curves, plan.groups, plan.bound.clip, plan.frame_range, joins)

    def play(self, curves: CurveChain, times: Floats) -> Floats:
        """(all channels, times): what Blender will make of these curves."""
        return self.plan.with_modifiers(curves.at(times), times)

    def read(self, curves: CurveChain) -> Job[Measurement]:
        values = self.play(curves, self.meter.times)
        yield None
        return (yield from self.meter.read(values))
