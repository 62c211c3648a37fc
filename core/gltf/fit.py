"""Fits keys that a property's components share, as splines or as lines with slerp."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Ints, Mask, norms, runs
from ..jobs import Job, part
from ..keys import search
from ..keys.effort import Effort
from ..keys.plan import guide_slopes
from ..keys.repair import settle
from ..keys.solver import Solver, State
from ..keys.spline import BARRED, FIXED_SLOPE, FIXED_VALUE, KEYED, Knots, Tracks
from ..measure.bound import Bound
from ..measure.meter import ErrorMeter
from .tracks import slerp, unit

MOST_NEW_POINTS = 200
WATCH_PASSES = 6
# Between two frames' quaternions. Beyond it slerp is too far from a line to fit, so both stay.
WIDEST_STEP = 0.7
CLOSEST_KEYS = 1e-3  # Frames. Times are stored in 32 bits.


@dataclass(frozen=True, eq=False)
class Problem:
    bound: Bound
    channels: Ints  # Those that are fitted, property by property.
    leaders: Ints  # (channels,): the first of each one's property
    sensitivities: Floats  # (all channels, nodes)
    max_deviations: Floats  # (channels,)
    key_times: list[Floats]  # The source's, for each channel.
    between: Mask  # (samples,): those that are only measured, and take no key
    share: float  # Of each limit. The rest is kept for rounding and for morph targets.


class GameFit(Solver):
    """One window. Its ends are the source's, so windows and loops join."""

    def __init__(self, problem: Problem, window: slice, straight: bool) -> None:
        super().__init__(problem.channels, problem.sensitivities)
        clip = problem.bound.clip
        self._problem, self._values = problem, clip.values[:, window]
        self._meter = ErrorMeter.on_samples(problem.bound, window)
        self._watched = problem.bound.body.outline.copy()
        times, target = clip.times[window], self._values[self.channels]
        flags = np.zeros(target.shape, np.uint8)
        barred = problem.between[window] | (np.diff(times, prepend=-np.inf) < CLOSEST_KEYS)
        flags[:, barred] = BARRED
        flags[:, [0, -1]] = KEYED | FIXED_VALUE
        firsts = np.unique(problem.leaders[clip.props[self.channels] == "rotation"])
        self._turns = firsts + np.arange(4)[:, None]  # (4, rotations): their rows
        if straight:
            frames = np.flatnonzero(~barred)
            turns, gaps = np.nonzero(norms(np.diff(target[self._turns][..., frames])) > WIDEST_STEP)
            for ends in (frames[gaps], frames[gaps + 1]):
                flags[self._turns[:, turns], ends] = KEYED | FIXED_VALUE
        self._origins = target[:, :1]
        guide = guide_slopes(times, target)
        self.tracks = Tracks(times, target - self._origins, guide, flags, straight, problem.leaders)
        self.deviation_limits = np.repeat(problem.max_deviations[:, None], len(times), axis=1)

    def prepare(self) -> Job[None]:
        bound, times = self._problem.bound, self.tracks.times
        self.body = bound.body.only(self._watched)
        self.limits = bound.limits(self.body, times) * self._problem.share
        self._source = yield from self.body.points(self._values.astype(bound.dtype), times)

    def source_times(self) -> list[Floats]:
        first, last = self.tracks.times[[0, -1]]
        return [times[(times >= first) & (times <= last)] for times in self._problem.key_times]

    def played(self) -> Floats:
        """(channels, samples), as an engine plays the keys."""
        knots = self.knots
        values = knots.spread(self.keys) + self._origins
        if self.tracks.straight and self._turns.size:
            keys = np.repeat(np.arange(len(knots)), knots.counts).reshape(values.shape)[self._turns]
            shares = (self.tracks.times - knots.times[keys[0]]) / knots.gaps[keys[0]]
            first, second = (
                self.keys[:, 0].take(k, mode="clip") + self._origins[self._turns]
                for k in (keys, keys + 1)
            )
            # A rotation ignores a quaternion's length, but the fit needs to see the keys' own.
            lengths = norms(first) * (1 - shares) + norms(second) * shares
            values[self._turns] = unit(slerp(first, second, shares)) * lengths
        return values

    def state(self) -> Job[State]:
        return (yield from self._state(self.played() - self._values[self.channels]))

    def run(self, effort: Effort) -> Job[None]:
        multipliers = yield from search.begin(self, effort)
        yield from part(search.search(self, multipliers, effort, range(effort.rounds)), 0, 0.8)
        for _ in range(WATCH_PASSES):
            settled = yield from settle(self, multipliers, effort)
            point_errors = (yield from self._relative_errors())[0]
            if not settled or point_errors.max() <= 1:
                break
            new = np.argsort(-np.where(self._watched, 0, point_errors), kind="stable")[
                :MOST_NEW_POINTS
            ]
            before, self._watched[new[point_errors[new] > 0.9]] = self._watched.copy(), True
            yield from self.prepare()
            weights = np.full(self.limits.shape, effort.least_weight, self.limits.dtype)
            weights[before[self._watched]] = multipliers.points
            multipliers.points = weights
        while self._pin((yield from self._relative_errors())[1] > 1):
            yield None

    def _relative_errors(self) -> Job[tuple[Floats, Floats]]:
        """The largest of each of all the points, and of each sample."""
        values, share = self._values.copy(), self._problem.share
        values[self.channels] = self.played()
        measurement = yield from self._meter.read(values)
        return measurement.point_errors / share, measurement.relative_errors.max(axis=0) / share

    def _pin(self, failing: Mask) -> bool:
        """The last resort: the source's values, on every channel, where the bound is broken."""
        old, flags = self.knots, self.tracks.flags.copy()
        for start, end in runs(failing):
            flags[:, max(start - 1, 0) : end + 1] = KEYED | FIXED_VALUE | FIXED_SLOPE
        if np.array_equal(flags, self.tracks.flags):
            return False
        self.tracks = replace(self.tracks, flags=flags)
        self.knots = knots = Knots(self.tracks, np.union1d(old.at, np.flatnonzero(flags & KEYED)))
        carried = old.sample(self.keys, self.rows(knots.at), knots.times)
        self.keys = np.where(knots.free > 0, carried, knots.prior)
        return True

    def fitted(self) -> list[tuple[Floats, Floats]]:
        """For each property: its keys' frames, and values and slopes (2, components, keys)."""
        rows, found = self.rows(self.knots.at), list[tuple[Floats, Floats]]()
        keys = (self.keys + self._origins[rows] * [1, 0]).T
        for leader, width in zip(
            *np.unique(self._problem.leaders, return_counts=True), strict=True
        ):
            start, middle, end = np.searchsorted(rows, (leader, leader + 1, leader + width))
            found.append((self.knots.times[start:middle], keys[:, start:end].reshape(2, width, -1)))
        return found
