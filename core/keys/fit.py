"""The fit of one window of an action, around the keys that must stay."""

import numpy as np

from ..arrays import Floats, Ints
from ..jobs import Job
from ..measure.meter import ErrorMeter, bend_allowance
from ..motion.clip import nearest
from ..motion.curve import ON_KEY, Curve
from .plan import Plan, guide_slopes
from .solver import Solver
from .spline import BARRED, FIXED_SLOPE, FIXED_VALUE, KEYED, Knots, Tracks
from .sync import members_of, share_flags

# The fit leaves this share of each limit for the rounding of keys to 32 bits.
HEADROOM = 0.002
NO_KEYS = (np.zeros(0), np.zeros((0, 2)))
CLOSEST_KEYS = 0.02  # Frames. Blender merges keys that are closer when they are edited.


class Fit(Solver):
    """Works on the window's frames and source key times, and on the body's outline.

    Half frames and inner vertices rarely decide anything, so they join only once watched.
    """

    def __init__(self, plan: Plan, meter: ErrorMeter) -> None:
        self.plan, self.meter = plan, meter
        self.start, self.end = meter.times[[0, -1]]
        self.locks = [lock.window(self.start, self.end) for lock in plan.locks]
        channels = np.flatnonzero([not lock.locked.all() for lock in self.locks])
        channels = channels[np.argsort(plan.groups[channels], kind="stable")]
        super().__init__(channels, plan.sensitivities)
        self.synced = members_of(plan.groups)
        self.watched_samples = ~meter.between
        self.watched_points = plan.bound.body.outline.copy()
        # Curves are fitted about their first value, so that a far origin costs no precision.
        self._origins = plan.bound.clip.values[self.channels, 0][:, None]
        sources = [lock.source for lock in self.locks]
        targets = np.array([source.keyed_at(meter.times) for source in sources])
        self._all_values = plan.with_modifiers(targets.copy(), meter.times)
        self._all_targets = targets[self.channels] - self._origins

    def prepare(self) -> Job[None]:
        """Lay out the watched samples and points, under the present locks."""
        plan, meter = self.plan, self.meter
        times, between = meter.times[self.watched_samples], meter.between[self.watched_samples]
        self.body = plan.bound.body.only(self.watched_points)
        self.limits = plan.bound.limits(self.body, times, between) * (1 - HEADROOM)
        self._values = self._all_values[:, self.watched_samples]
        self._source = yield from self.body.points(self._values.astype(plan.bound.dtype), times)
        whole = meter.whole[self.watched_samples]
        if between.any():
            before = np.cumsum(whole)[between] - 1
            self.limits[:, between] += bend_allowance(self._source[:, :, whole], before)
        self.deviation_limits = plan.max_deviations[self.channels, None] * np.where(between, 1e3, 1)

        locks = [self.locks[channel] for channel in self.channels]
        target = np.ascontiguousarray(self._all_targets[:, self.watched_samples])
        guide, flags = guide_slopes(times, target), np.zeros(target.shape, np.uint8)
        flags[:, between | (np.diff(times, prepend=-np.inf) < CLOSEST_KEYS)] = BARRED
        flags[:, np.isin(times, plan.kept_frames)] = KEYED | FIXED_VALUE
        for row, lock in enumerate(locks):
            lock.mark(times, flags[row], guide[row])
        for end, time in ((0, self.start), (-1, self.end)):
            if plan.bound.clip.times[0] < time < plan.bound.clip.times[-1]:
                flags[:, end] |= FIXED_SLOPE  # Both windows must agree on the key that they share.
                around = time + np.array([-1.0, 0.0, 1.0])
                nearby = np.array([plan.locks[c].source.keyed_at(around) for c in self.channels])
                guide[:, end] = guide_slopes(around, nearby)[:, 1]
        leaders = self._share_keys(times, flags) if self.synced else None
        self.tracks = Tracks(times, target, guide, flags, leaders=leaders)

    def _share_keys(self, times: Floats, flags: Ints) -> Ints:
        """Make the flags agree within each group. Returns each row's leader."""
        groups = self.plan.groups[self.channels]
        for members in self.synced:
            kept = np.concatenate([self.locks[channel].kept_times() for channel in members])
            samples = nearest(times, kept)
            samples = samples[np.abs(times[samples] - kept) <= ON_KEY]
            flags[np.ix_(groups == members[0], samples)] |= KEYED
        leaders = np.searchsorted(groups, groups)
        share_flags(flags, leaders)
        return leaders

    def refresh(self) -> Job[None]:
        """Carry the keys over to more samples or more locks, changing as little as can be."""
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
        frames = np.flatnonzero(~self.meter.between[self.watched_samples])
        keyed[:, frames[1:]] |= fresh[:, frames[:-1]]
        keyed[:, frames[:-1]] |= fresh[:, frames[1:]]
        keyed = self.tracks.shared(keyed * 1.0) > 0
        self.knots = knots = Knots(
            self.tracks, np.flatnonzero(pinned | (keyed & (flags & BARRED == 0)))
        )
        carried = old.sample(keys, self.rows(knots.at), knots.times)
        self.keys = np.where(knots.free > 0, carried, knots.prior)

    def source_times(self) -> list[Floats]:
        return [self.locks[channel].source.times for channel in self.channels]

    def fitted_keys(self) -> dict[int, tuple[Floats, Floats]]:
        """For each channel, its keys' times and their values and slopes (keys, 2)."""
        if not len(self.channels):
            return {}
        edges = np.searchsorted(self.rows(self.knots.at), np.arange(len(self.channels) + 1))
        return {
            channel: (self.knots.times[a:b], self.keys[a:b] + np.array([self._origins[row, 0], 0]))
            for row, (channel, a, b) in enumerate(
                zip(self.channels.tolist(), edges[:-1], edges[1:], strict=True)
            )
        }

    def curves(self) -> list[Curve]:
        """All channels' curves, valid within the window."""
        fitted = self.fitted_keys()
        return self.plan.in_step(
            [lock.reduced(*fitted.get(c, NO_KEYS)) for c, lock in enumerate(self.locks)]
        )
