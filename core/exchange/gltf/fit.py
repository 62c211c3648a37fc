"""Fits keys that a property's components share, as lines or as splines, stored as floats.

Objective: the fewest keys. Constraint: every point stays within its limit, whether an engine blends
rotations by slerp or by components. Method: the `Solver` of `keys`, which is least-squares spline
fitting with free knots, under iteratively reweighted errors. It plays slerp on a few samples and
points. Whatever a `PlaybackCheck` then finds over its limit joins the fit or gets a tighter limit.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Floats, Ints, Mask, norms, runs
from ...formats.gltf.storage import with_shared_times
from ...formats.gltf.tracks import CUBIC, LINEAR, Track, single, slerp, stored_turns, unit
from ...jobs import Job, part
from ...keys import search
from ...keys.effort import Effort
from ...keys.plan import guide_slopes
from ...keys.settling import settle
from ...keys.solver import Solver, State
from ...keys.spline import Knots
from ...keys.tracks import BARRED, FIXED_SLOPE, FIXED_VALUE, KEYED, Tracks
from ...measure.meter import Measurement
from ...measure.sensitivity import deviation_limits, measure_sensitivities
from .check import PlaybackCheck

HEADROOM = 0.02  # Of each limit: for what lies between samples, and for 32 bits.
MOST_NEW_POINTS = 200
WATCH_PASSES = 8
# Between two frames' quaternions. Beyond it slerp is too far from a line to fit, so both stay.
WIDEST_STEP = 0.7
CLOSEST_KEYS = 1e-3  # Frames. Times are stored in 32 bits.
Keys = tuple[Floats, Floats]  # Frames, and values and slopes (2, components, keys).


@dataclass(frozen=True, eq=False)
class _Problem:
    tracks: list[
        Track
    ]  # All the animation's. Those that are not fitted are as they will be stored.
    free: list[int]  # Those that are fitted.
    straight: bool  # Lines, and not splines.
    channels: Ints  # Of the free tracks.
    leaders: Ints  # (channels,): the first of each one's track
    sensitivities: Floats  # (all channels, nodes)
    max_deviations: Floats  # (channels,)
    widest_turns: dict[int, float]  # By rotation track: the angle from which a gap is wide.

    def rows(self, number: int) -> slice:
        start = sum(len(self.tracks[n].values) for n in self.free if n < number)
        return slice(start, start + len(self.tracks[number].values))


def fit_tracks(
    check: PlaybackCheck, tracks: list[Track], free: list[int], effort: Effort, straight: bool
) -> Job[tuple[list[Track], Measurement]]:
    """The `free` tracks are still the source's, and the others are as they will be stored."""
    sampled, owners = check.sampled, check.sampled.owners
    channels = np.flatnonzero(np.isin(owners, free))
    sensitivities = np.zeros((len(owners), len(sampled.scene.skeleton)))
    sensitivities[channels] = yield from measure_sensitivities(check.bound, channels)
    turning = [n for n in free if straight and tracks[n].path == "rotation"]
    widest = {number: check.widest_turn(tracks[number]) for number in turning}
    leaders = np.searchsorted(owners[channels], owners[channels])
    deviations = deviation_limits(check.bound, sensitivities)[channels]
    problem = _Problem(tracks, free, straight, channels, leaders, sensitivities, deviations, widest)

    frames = np.flatnonzero(~sampled.between)
    size = len(channels) * int(sampled.frames_and_middles().sum())
    count = min(-(-size // effort.window), len(frames) // 8 + 1)
    cuts, windows = frames[np.linspace(0, len(frames) - 1, count + 1).astype(int)], []
    for number, (start, end) in enumerate(itertools.pairwise(cuts)):
        fit = GameFit(problem, check.within(slice(start, end + 1)))
        measurement = yield from part(fit.run(effort), number / count, (number + 1) / count)
        windows.append(fit.fitted())
    fitted = _as_tracks(problem, check, windows)

    movable = [n in free and check.takes_any_key(track) for n, track in enumerate(tracks)]
    shared = yield from with_shared_times(fitted, movable)
    if count > 1 or any(new is not old for new, old in zip(shared, fitted, strict=True)):
        if (checked := (yield from check.measure(shared))).holds:
            return shared, checked
        if count > 1:
            measurement = yield from check.measure(fitted)
    return fitted, measurement


class GameFit(Solver):
    """One window. Its ends are the source's, so windows and loops join."""

    def __init__(self, problem: _Problem, check: PlaybackCheck) -> None:
        super().__init__(problem.channels, problem.sensitivities)
        self._problem, self._check, sampled = problem, check, check.sampled
        self._watched_points = check.bound.body.outline.copy()
        # The frames, and the middle of each gap in which splines or quick turns may go wide.
        self._watched_samples = sampled.frames_and_middles()
        self._shares = np.full((len(check.reaches), len(sampled.seconds)), 1 - HEADROOM)

        starts = [problem.rows(number).start for number in problem.widest_turns]
        self._turns = np.array(starts, int) + np.arange(4)[:, None]  # (4, rotations): their rows
        self._origins = sampled.clip.values[self.channels, :1]
        self._all_values: Floats | None = None
        self._flags, self._in_wide_gaps = self._first_flags()

    def _first_flags(self) -> tuple[Ints, Mask]:
        """(channels, all samples): the flags, and where not even the last resort may put a key."""
        problem, sampled = self._problem, self._check.sampled
        times, seconds = sampled.clip.times, sampled.seconds
        target = sampled.clip.values[self.channels]
        flags, inside = np.zeros(target.shape, np.uint8), np.zeros(target.shape, bool)
        frames = np.flatnonzero(~sampled.between)
        flags[:, sampled.between] = flags[:, frames[1:][np.diff(times[frames]) < CLOSEST_KEYS]] = (
            BARRED
        )
        for number in problem.widest_turns:
            rows = problem.rows(number)
            for start, end in np.searchsorted(
                seconds, self._check.wide_gaps(problem.tracks[number])
            ):
                if end > 0 and start < len(seconds) - 1:
                    flags[rows, start + 1 : end], inside[rows, start + 1 : end] = BARRED, True
                    flags[rows, [start, min(end, len(seconds) - 1)]] = KEYED
            steps = np.flatnonzero(norms(np.diff(target[rows, frames])) > WIDEST_STEP)
            flags[rows, frames[np.union1d(steps, steps + 1)]] = KEYED | FIXED_VALUE
        flags[:, [0, -1]] = KEYED | FIXED_VALUE
        return flags, inside

    def prepare(self) -> Job[None]:
        """Lay out the watched samples and points."""
        problem, bound, sampled = self._problem, self._check.bound, self._check.sampled
        if self._all_values is None:
            self._all_values = yield from sampled.played(problem.tracks)
        samples = self._watched_samples
        times, source = sampled.clip.times[samples], sampled.clip.values[:, samples]
        self._values, self.body = (
            self._all_values[:, samples],
            bound.body.only(self._watched_points),
        )
        self._source = yield from self.body.points(source.astype(bound.dtype), times)
        limits = self._check.limits(self.body.kinds, self.body.owners, samples)
        self.limits = (limits * self._shares[:, samples][self.body.owners]).astype(bound.dtype)
        self.deviation_limits = np.repeat(problem.max_deviations[:, None], len(times), axis=1)
        target = np.ascontiguousarray(source[self.channels])
        flags, guide = np.ascontiguousarray(self._flags[:, samples]), guide_slopes(times, target)
        self.tracks = Tracks(
            times, target - self._origins, guide, flags, problem.straight, problem.leaders
        )

    def source_times(self) -> list[Floats]:
        sampled, found = self._check.sampled, []
        for track in (self._problem.tracks[number] for number in self._problem.free):
            inside = (track.times >= sampled.seconds[0]) & (track.times <= sampled.seconds[-1])
            times = np.interp(track.times[inside], sampled.seconds, sampled.clip.times)
            found += [times] * len(track.values)
        return found

    def state(self) -> Job[State]:
        knots = self.knots
        values = knots.spread(self.keys) + self._origins
        if self._turns.size:
            keys = np.repeat(np.arange(len(knots)), knots.counts).reshape(values.shape)[self._turns]
            shares = (self.tracks.times - knots.times[keys[0]]) / knots.gaps[keys[0]]
            first, second = (
                self.keys[:, 0].take(k, mode="clip") + self._origins[self._turns]
                for k in (keys, keys + 1)
            )
            # A rotation ignores a quaternion's length, but the fit needs to see the keys' own.
            lengths = norms(first) * (1 - shares) + norms(second) * shares
            values[self._turns] = slerp(first, second, shares) * lengths
        return (yield from self._state(values - self._values[self.channels]))

    def run(self, effort: Effort) -> Job[Measurement]:
        """Returns the check of the final keys, which may still be over the bound."""
        multipliers = yield from search.begin(self, effort)
        yield from part(search.search(self, multipliers, effort, range(effort.rounds)), 0, 0.8)
        for _ in range(WATCH_PASSES):
            while self._split_wide_gaps():
                yield from self._lay_out_again(self._watched_samples)
            settled = yield from settle(self, multipliers, effort)
            measurement = yield from self._measure()
            if measurement.holds or not settled:
                break
            yield from self._watch(measurement, multipliers, effort)
        while not measurement.holds:
            before = self._watched_samples.copy()
            if not self._pin(measurement.relative_errors.max(axis=0) > 1):
                break
            yield from self._lay_out_again(before)
            measurement = yield from self._measure()
        return measurement

    def _measure(self) -> Job[Measurement]:
        return (
            yield from self._check.measure(_as_tracks(self._problem, self._check, [self.fitted()]))
        )

    def _split_wide_gaps(self) -> bool:
        """Demands a key amid each wide gap that has room for one. Returns whether there was any."""
        samples, split = np.flatnonzero(self._watched_samples), False
        fitted = dict(zip(self._problem.free, self.fitted(), strict=True))
        for number, widest in self._problem.widest_turns.items():
            (frames, keys), rows = fitted[number], self._problem.rows(number)
            places = samples[np.searchsorted(self.tracks.times, frames)]
            chords = norms(np.diff(unit(keys[0])))
            for gap in np.flatnonzero(chords > 2 * np.sin(min(widest, 2.0) / 4)):
                start, end = places[gap : gap + 2]
                room = start + 1 + np.flatnonzero(self._flags[rows.start, start + 1 : end] == 0)
                if len(room):
                    self._flags[rows, room[len(room) // 2]], split = KEYED, True
        return split

    def _watch(
        self, measurement: Measurement, multipliers: search.Multipliers, effort: Effort
    ) -> Job[None]:
        """Brings in the samples and points that fail. Where they are in already, tightens."""
        errors, old_samples = measurement.relative_errors, self._watched_samples.copy()
        old_points, state = self._watched_points.copy(), (yield from self.state())
        point_errors = np.where(old_points, 0, measurement.point_errors)
        worst = np.argsort(-point_errors, kind="stable")[:MOST_NEW_POINTS]
        self._watched_points[worst[point_errors[worst] > 0.9]] = True
        self._watched_samples |= errors.max(axis=0) > 1 - HEADROOM

        shares, failing = self._shares[:, old_samples], errors[:, old_samples] > 1
        failing[self._check.bound.body.owners[point_errors > 1 - HEADROOM]] = False
        seen = self.body.largest_per_node(state.relative_errors) * shares
        room = seen - (errors[:, old_samples] - 1) - HEADROOM
        self._shares[:, old_samples] = np.where(failing, np.maximum(room, shares / 2), shares)
        yield from self._lay_out_again(old_samples)

        columns = np.cumsum(old_samples[self._watched_samples]) - 1
        weights = np.full(self.limits.shape, effort.least_weight, self.limits.dtype)
        weights[old_points[self._watched_points]] = multipliers.points[:, columns]
        multipliers.points, multipliers.curves = weights, multipliers.curves[:, columns]

    def _pin(self, failing: Mask) -> bool:
        """The last resort: the source's values, on every channel, where the bound is broken.

        Returns whether that changes anything.
        """
        pinned, frames = (
            np.zeros(self._flags.shape, bool),
            np.flatnonzero(~self._check.sampled.between),
        )
        for start, end in runs(failing):
            after_start, after_end = np.searchsorted(frames, (start, end)).tolist()
            first, last = frames[np.clip([after_start - 1, after_end], 0, len(frames) - 1)]
            pinned[:, first : last + 1] = True
        if self._problem.straight:
            pinned &= ~self._check.sampled.between
        for row in np.flatnonzero((pinned & self._in_wide_gaps).any(axis=1)):
            for start, end in runs(self._in_wide_gaps[row]):
                if pinned[row, start:end].any():
                    pinned[row, start:end], pinned[row, [start - 1, end]] = False, True
        flags = np.where(pinned, KEYED | FIXED_VALUE | FIXED_SLOPE, self._flags).astype(np.uint8)
        changed, self._flags = not np.array_equal(flags, self._flags), flags
        self._watched_samples |= pinned.any(axis=0)
        return changed

    def _lay_out_again(self, old_samples: Mask) -> Job[None]:
        """Carries the keys over to more samples, points or demanded keys."""
        old, keys = self.knots, self.keys
        yield from self.prepare()
        keyed, (rows, samples) = self.tracks.flags & KEYED > 0, np.divmod(old.at, old_samples.sum())
        keyed[rows, np.flatnonzero(old_samples[self._watched_samples])[samples]] = True
        self.knots = knots = Knots(self.tracks, np.flatnonzero(keyed))
        carried = old.sample(keys, self.rows(knots.at), knots.times)
        self.keys = np.where(knots.free > 0, carried, knots.prior)

    def fitted(self) -> list[Keys]:
        """For each free track."""
        rows, found = self.rows(self.knots.at), list[Keys]()
        keys = (self.keys + self._origins[rows] * [1, 0]).T
        leaders, widths = np.unique(self._problem.leaders, return_counts=True)
        for leader, width in zip(leaders, widths, strict=True):
            start, middle, end = np.searchsorted(rows, (leader, leader + 1, leader + width))
            found.append((self.knots.times[start:middle], keys[:, start:end].reshape(2, width, -1)))
        return found


def _as_tracks(problem: _Problem, check: PlaybackCheck, windows: list[list[Keys]]) -> list[Track]:
    """Two windows share a key, which takes its slope in from the first and out from the second."""
    sampled, tracks = check.sampled, list(problem.tracks)
    for number, parts in zip(problem.free, zip(*windows, strict=True), strict=True):
        node, path = tracks[number].node, tracks[number].path
        matrix, origin = sampled.scene.conversion(node, path)
        frames = np.concatenate([frames for frames, _ in parts])
        values, slopes = np.linalg.inv(matrix) @ np.concatenate([keys for _, keys in parts], axis=2)
        times = single(sampled.seconds[np.searchsorted(sampled.clip.times, frames)])
        times, firsts, counts = np.unique(times, return_index=True, return_counts=True)
        values = values[:, firsts] + origin
        slopes = np.array([slopes[:, firsts], slopes[:, firsts + counts - 1]]) * sampled.clip.fps
        if path == "rotation":  # The specification asks for keys of unit length.
            values, slopes = stored_turns(values), slopes / norms(values)
        tracks[number] = Track(node, path, CUBIC, times, single(values), single(slopes))
        if problem.straight:
            tracks[number] = replace(tracks[number], interpolation=LINEAR, slopes=None)
    return tracks
