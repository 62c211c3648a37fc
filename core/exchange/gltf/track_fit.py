"""The `Solver` of `keys` for glTF tracks. It plays slerp, on some of the samples and points."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Ints, norms
from ...formats.gltf.tracks import CUBIC, LINEAR, Track, single, slerp, stored_turns
from ...jobs import Job
from ...keys.plan import guide_slopes
from ...keys.solver import Solver, State
from ...keys.spline import Knots
from ...keys.tracks import BARRED, FIXED_VALUE, KEYED, Tracks
from ...measure.sensitivity import deviation_limits, measure_sensitivities
from .check import PlaybackCheck
from .sampled import SampledAnimation

HEADROOM = 0.02  # Of each limit: for what lies between samples, and for 32 bits.
# Between two frames' quaternions. Beyond it slerp is too far from a line to fit, so both stay.
WIDEST_STEP = 0.7
CLOSEST_KEYS = 1e-3  # Frames. Times are stored in 32 bits.
# One track's frames (keys,), and its values, leaving slopes and arriving slopes, which together are
# (3, components, keys). Lines have no third row.
Keys = tuple[Floats, Floats]


@dataclass(frozen=True, eq=False)
class FreeTracks:
    """The tracks that are fitted, and what all windows of their animation share."""

    tracks: list[Track]  # All of the animation's. The others are as they will be stored.
    rows: dict[int, slice]  # By a free track's number: where it lies among the `channels`.
    straight: bool  # Whether they become lines, and not splines.
    channels: Ints
    sensitivities: Floats  # (all channels, nodes)
    max_deviations: Floats  # (channels,)
    widest_turns: dict[int, float]  # By straight rotation: the angle from which a gap is wide.

    @classmethod
    def of(
        cls, check: PlaybackCheck, tracks: list[Track], free: list[int], straight: bool
    ) -> Job["FreeTracks"]:
        owners = check.sampled.owners
        channels = np.flatnonzero(np.isin(owners, free))
        rows = {n: slice(*np.searchsorted(owners[channels], (n, n + 1))) for n in free}
        sensitivities = np.zeros((len(owners), len(check.bound.clip.skeleton)))
        sensitivities[channels] = yield from measure_sensitivities(check.bound, channels)
        deviations = deviation_limits(check.bound, sensitivities)[channels]
        turning = [n for n in free if straight and tracks[n].path == "rotation"]
        widest_turns = {n: check.widest_turn(tracks[n]) for n in turning}
        return cls(tracks, rows, straight, channels, sensitivities, deviations, widest_turns)

    def as_tracks(self, sampled: SampledAnimation, windows: list[list[Keys]]) -> list[Track]:
        """Return all of the animation's tracks, with the windows' keys in the free ones."""
        tracks = list(self.tracks)
        for number, parts in zip(self.rows, zip(*windows, strict=True), strict=True):
            node, path = tracks[number].node, tracks[number].path
            matrix, origin = sampled.scene.conversion(node, path)
            frames = np.concatenate([frames for frames, _ in parts])
            keys = np.linalg.inv(matrix) @ np.concatenate([keys for _, keys in parts], axis=2)
            times = single(sampled.seconds[np.searchsorted(sampled.clip.times, frames)])
            # Two windows share a key, which arrives as in the first and leaves as in the second.
            times, firsts, counts = np.unique(times, return_index=True, return_counts=True)
            values = keys[0][:, firsts] + origin
            slopes = np.array([keys[-1][:, firsts], keys[1][:, firsts + counts - 1]])
            slopes *= sampled.clip.fps
            if path == "rotation":  # The specification asks for keys of unit length.
                slopes /= norms(values)
                values = stored_turns(values)
            if self.straight:
                tracks[number] = Track(node, path, LINEAR, times, single(values))
            else:
                tracks[number] = Track(node, path, CUBIC, times, single(values), single(slopes))
        return tracks


class TrackFit(Solver):
    """The fit of one window. Its ends are the source's, so windows and loops join."""

    def __init__(self, free: FreeTracks, check: PlaybackCheck) -> None:
        super().__init__(free.channels, free.sensitivities)
        sampled = check.sampled
        self.free = free
        self.check = check
        self.watched_points = check.bound.body.outline.copy()
        self.watched_samples = sampled.frames_and_middles()
        # (nodes, all samples): the share of each limit that the fit may use.
        self.shares = np.full((len(check.reaches), len(sampled.seconds)), 1 - HEADROOM)
        # (channels, all samples): the flags, and where not even the last resort may put a key.
        self.flags = np.zeros((len(self.channels), len(sampled.seconds)), np.uint8)
        self.in_wide_gaps = np.zeros(self.flags.shape, bool)
        self._set_flags()

        starts = [rows.start for n, rows in free.rows.items() if free.tracks[n].path == "rotation"]
        self._turns = np.array(starts, np.int64) + np.arange(4)[:, None]  # (4, rotations): rows
        self._origins = sampled.clip.values[self.channels, :1]
        self._all_values: Floats | None = None

    def _set_flags(self) -> None:
        sampled, flags = self.check.sampled, self.flags
        frames = np.flatnonzero(~sampled.between)
        crowded = frames[1:][np.diff(sampled.clip.times[frames]) < CLOSEST_KEYS]
        flags[:, sampled.between] = BARRED
        flags[:, crowded] = BARRED
        last = len(sampled.seconds) - 1
        for number in self.free.widest_turns:
            rows = self.free.rows[number]
            gaps = self.check.wide_gaps(self.free.tracks[number])
            for start, end in np.searchsorted(sampled.seconds, gaps):
                if end > 0 and start < last:
                    self.in_wide_gaps[rows, start + 1 : end] = True
                    flags[rows, start + 1 : end] = BARRED
                    flags[rows, [start, min(end, last)]] = KEYED
            turns = sampled.clip.values[np.ix_(self.channels[rows], frames)]
            steps = np.flatnonzero(norms(np.diff(turns)) > WIDEST_STEP)
            flags[rows, frames[np.union1d(steps, steps + 1)]] = KEYED | FIXED_VALUE
        flags[:, [0, -1]] = KEYED | FIXED_VALUE

    def prepare(self) -> Job[None]:
        """Lay out the watched samples and points."""
        free, bound, sampled = self.free, self.check.bound, self.check.sampled
        if self._all_values is None:
            self._all_values = yield from sampled.played(free.tracks)
        samples = self.watched_samples
        times = sampled.clip.times[samples]
        source = sampled.clip.values[:, samples]
        self.body = bound.body.only(self.watched_points)
        self._values = self._all_values[:, samples]
        self._source = yield from self.body.points(source.astype(bound.dtype), times)
        limits = self.check.limits(self.body.kinds, self.body.owners, samples)
        self.limits = (limits * self.shares[:, samples][self.body.owners]).astype(bound.dtype)
        self.deviation_limits = np.repeat(free.max_deviations[:, None], len(times), axis=1)
        target = np.ascontiguousarray(source[self.channels])
        owners = sampled.owners[self.channels]
        self.tracks = Tracks(
            times,
            target - self._origins,
            guide_slopes(times, target),
            np.ascontiguousarray(self.flags[:, samples]),
            straight=free.straight,
            leaders=np.searchsorted(owners, owners),
            broken=not free.straight,  # glTF stores both of a key's slopes anyway.
        )

    def refresh(self) -> Job[None]:
        """Carry the keys over to more samples, points or demanded keys."""
        old = self.knots
        yield from self.prepare()
        keyed = self.tracks.flags & KEYED > 0
        old_rows = old.at // len(old.tracks.times)
        keyed[old_rows, np.searchsorted(self.tracks.times, old.times)] = True
        self.knots = knots = Knots(self.tracks, np.flatnonzero(keyed))
        carried = old.sample(self.keys, self.rows(knots.at), knots.times)
        self.keys = np.where(knots.free > 0, carried, knots.prior)

    def source_times(self) -> list[Floats]:
        seconds, frames = self.check.sampled.seconds, self.check.sampled.clip.times
        found = []
        for number in self.free.rows:
            track = self.free.tracks[number]
            inside = (track.times >= seconds[0]) & (track.times <= seconds[-1])
            found += [np.interp(track.times[inside], seconds, frames)] * len(track.values)
        return found

    def state(self) -> Job[State]:
        values = self.knots.spread(self.keys) + self._origins
        if self._turns.size:
            values[self._turns] = self._played_rotations()
        return (yield from self._state(values - self._values[self.channels]))

    def _played_rotations(self) -> Floats:
        """Return (4, rotations, samples), as they play once their keys are of unit length.

        A rotation ignores a quaternion's length, but the fit needs to see the keys' own. So the
        result is scaled back to that.
        """
        knots = self.knots
        keys = self._absolute_keys()
        before = np.repeat(np.arange(len(knots)), knots.counts)
        before = before.reshape(self.tracks.target.shape)[self._turns]
        shares = (self.tracks.times - knots.times[before[0]]) / knots.gaps[before[0]]
        first = keys[:, 0].take(before)
        second = keys[:, 0].take(before + 1, mode="clip")
        lengths = norms(first) * (1 - shares) + norms(second) * shares
        if self.free.straight:
            return slerp(first, second, shares) * lengths
        key_lengths = np.ones(len(keys))
        key_lengths[before] = norms(first)
        return knots.spread(keys / key_lengths[:, None])[self._turns] * lengths

    def _absolute_keys(self) -> Floats:
        keys = self.keys.copy()
        keys[:, 0] += self._origins[self.rows(self.knots.at), 0]
        return keys

    def fitted(self) -> list[Keys]:
        """Return the keys of each free track."""
        rows = self.rows(self.knots.at)
        keys = self._absolute_keys().T
        found = []
        for own in self.free.rows.values():
            start, middle, end = np.searchsorted(rows, (own.start, own.start + 1, own.stop))
            shape = len(keys), own.stop - own.start, -1
            found.append((self.knots.times[start:middle], keys[:, start:end].reshape(shape)))
        return found
