"""The joint fit of one window: its keys, and the steps that improve them."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints, Mask, norms
from ..jobs import Job
from ..measure.gauge import Gauge, bend_allowance
from ..measure.quadratic import Quadratic
from ..motion.clip import nearest
from ..motion.curve import Curve
from ..motion.kinematics import Poses
from .edits import Editor
from .joint import minimise
from .plan import Plan, guide_slopes
from .spline import BARRED, FIXED_SLOPE, FIXED_VALUE, KEYED, Knots, LeastSquares, Tracks, Weights

# The fit leaves this share of each limit for the rounding of keys to 32 bits.
HEADROOM = 0.002
NO_KEYS = (np.zeros(0), np.zeros((0, 2)))
CLOSEST_KEYS = 0.02  # Frames. Blender merges keys that are closer when they are edited.
FIRST_SPACING = 4  # Samples between the keys that a dense curve starts from,
CORNER_COST = 20  # but for corners: where a second difference costs more keys than this.


@dataclass(frozen=True, eq=False)
class State:
    """How the present keys play. A load is a distance over its limit."""

    offsets: Floats  # (channels, samples): from the source curves
    points: Floats  # (3, points, samples)
    poses: Poses | None
    errors: Floats  # (3, points, samples)
    loads: Floats  # (points, samples)
    strays: Floats  # (channels, samples): the curves' own loads

    @property
    def failing(self) -> Mask:
        """(samples,)."""
        return (self.loads > 1).any(axis=0) | (self.strays > 1).any(axis=0)


class Fit:
    """Works on the window's frames and source key times, and on the body's outline.

    Half frames and inner vertices rarely decide anything, so they join only once watched.
    """

    knots: Knots

    def __init__(self, plan: Plan, gauge: Gauge) -> None:
        self.plan, self.gauge = plan, gauge
        self.start, self.end = gauge.times[[0, -1]]
        self.locks = [lock.window(self.start, self.end) for lock in plan.locks]
        self.channels = np.flatnonzero([not lock.locked.all() for lock in self.locks])
        self.watched_samples = ~gauge.between
        self.watched_points = plan.bound.body.outline.copy()
        self.rng = np.random.default_rng(0)
        self.keys: Floats = np.zeros((0, 2))
        self._usual: Floats | None = None
        # Curves are fitted about their first value, so that a far origin costs no precision.
        self._origins = plan.bound.clip.values[self.channels, 0][:, None]
        sources = [lock.source for lock in self.locks]
        targets = np.array([source.keyed_at(gauge.times) for source in sources])
        self._all_values = plan.with_modifiers(targets.copy(), gauge.times)
        self._all_targets = targets[self.channels] - self._origins

    def prepare(self) -> Job[None]:
        """Lay out the watched samples and points, under the present locks."""
        plan, gauge = self.plan, self.gauge
        times, between = gauge.times[self.watched_samples], gauge.between[self.watched_samples]
        self.body = plan.bound.body.only(self.watched_points)
        self.limits = plan.bound.limits(self.body, times, between) * (1 - HEADROOM)
        self._values = self._all_values[:, self.watched_samples]
        self._source = yield from self.body.points(self._values.astype(plan.bound.dtype), times)
        whole = gauge.whole[self.watched_samples]
        if between.any():
            before = np.cumsum(whole)[between] - 1
            self.limits[:, between] += bend_allowance(self._source[:, :, whole], before)
        self.stray_limits = plan.strays[self.channels, None] * np.where(between, 1e3, 1)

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
        self.tracks = Tracks(times, target, guide, flags)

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
        fresh = pinned.copy()
        fresh[keyed] &= old.flags & FIXED_VALUE == 0
        frames = np.flatnonzero(~self.gauge.between[self.watched_samples])
        keyed[:, frames[1:]] |= fresh[:, frames[:-1]]
        keyed[:, frames[:-1]] |= fresh[:, frames[1:]]
        self.knots = knots = Knots(
            self.tracks, np.flatnonzero(pinned | (keyed & (flags & BARRED == 0)))
        )
        carried = old.sample(keys, self.rows(knots.at), knots.times)
        self.keys = np.where(knots.free > 0, carried, knots.prior)

    def source_state(self) -> Job[State]:
        return (yield from self._state(np.zeros(self.tracks.target.shape)))

    def state(self) -> Job[State]:
        return (yield from self._state(self.knots.offsets(self.keys)))

    def _state(self, offsets: Floats) -> Job[State]:
        values = self._values.copy()
        values[self.channels] += offsets
        points, poses = yield from self.body.pose(
            values.astype(self._source.dtype), self.tracks.times
        )
        errors = points - self._source
        loads = np.nan_to_num(norms(errors) / self.limits, copy=False, nan=1e3, posinf=1e3)
        yield None
        return State(offsets, points, poses, errors, loads, np.abs(offsets) / self.stray_limits)

    def weigh(self, state: State, stiffness: Floats, forces: Floats, pull: Floats) -> None:
        """Set the weights of squared loads: the points' (points, samples), and the curves' own.

        `forces` are the weights that pull each point to its source. Any `stiffness` beyond them
        only resists change.
        """
        scale, levers = 1 / self.limits**2, self.plan.levers[self.channels]
        pull = pull / self.stray_limits**2
        self.quadratic = Quadratic(
            self.body, self.channels, levers, state.poses, state.points, stiffness * scale, pull
        )
        if self._usual is None:
            self._usual = self.quadratic.stiffness.mean(axis=1, keepdims=True)
        self.weights = Weights(self.tracks, self.quadratic.stiffness, self._usual)
        self._gradient = self.quadratic.gradient(state.errors * (forces * scale), state.offsets)

    def first_editor(self) -> Editor:
        """An editor of plenty of keys, for fitting each channel to its own source."""
        tracks = self.tracks
        keyed = np.zeros(tracks.target.shape, bool)
        keyed[:, ::FIRST_SPACING] = True
        bends = np.diff(np.diff(tracks.target) / np.diff(tracks.times))
        keyed[:, 1:-1] |= bends**2 * self.weights.all[:, 1:-1] > CORNER_COST
        for row, channel in enumerate(self.channels):
            times = self.locks[channel].source.times
            if len(times) * 2 < len(tracks.times):  # Keyed by hand: those are the best places.
                keyed[row] = False
                keyed[row, nearest(tracks.times, times)] = True
        at = np.flatnonzero((keyed & (tracks.flags & BARRED == 0)) | (tracks.flags & KEYED > 0))
        system = LeastSquares(Knots(tracks, at), self.weights)
        return Editor(system, tracks.target, self.weights, self.rng)

    def begin(self, editor: Editor) -> None:
        self.knots = editor.system.knots
        self.keys = editor.system.fit(self.knots.loads(self.tracks.target * self.weights.fitted))

    def editor(self, steps: int) -> tuple[Editor, Floats]:
        """Refit under the present weights. Returns an editor, and each channel's misses."""
        system = LeastSquares(self.knots, self.weights)
        self.keys, self._gradient = minimise(
            self.quadratic, system, self.keys, self._gradient, steps
        )
        self._spline = self.knots.spread(self.keys)
        misses = -self._gradient / self.weights.all
        return Editor(system, self._spline + misses, self.weights, self.rng), misses

    def adopt(self, editor: Editor, steps: int) -> None:
        """Take over an editor's key times, and refit all channels together."""
        system, knots = editor.system, editor.system.knots
        if knots is not self.knots:
            keys = self.knots.sample(self.keys, self.rows(knots.at), knots.times)
            lost = (self._spline - knots.spread(keys)) * self.weights.fitted
            keys += system.solve(knots.gather(lost) * knots.free) * knots.free
            self._gradient += self.quadratic.times(knots.spread(keys) - self._spline)
            self.knots, self.keys = knots, keys
        self.keys, _ = minimise(self.quadratic, system, self.keys, self._gradient, steps)

    def rows(self, at: Ints) -> Ints:
        return at // len(self.tracks.times)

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
        return [
            lock.reduced(*fitted.get(channel, NO_KEYS)) for channel, lock in enumerate(self.locks)
        ]
