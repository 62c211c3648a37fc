"""Keys for many channels at once, and the steps that improve them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..jobs import Job
from ..measure.body import Body
from ..measure.jacobian import JointTree
from ..measure.meter import relative_errors_of
from ..measure.quadratic import Quadratic
from ..motion.clip import nearest
from ..motion.kinematics import Poses
from .automatic import AutomaticSystem, with_automatic_slopes
from .edits import Editor
from .joint import minimise
from .overshoot import Overshoot
from .spline import Knots, LeastSquares, Weights
from .tracks import KEYED, Tracks

NEAR_OVERSHOOT = 0.8  # The share of its limit from which an overshoot is drawn back.
STEADY_TURN = 0.2  # Radians that a rotation may be off before the joints' axes count as moved.
CORNER_COST = 20  # A dense curve starts with a key wherever a second difference costs more keys.


@dataclass(frozen=True, eq=False)
class State:
    """How the present keys play. A relative error is a distance over its limit."""

    offsets: Floats  # (channels, samples): from the source curves
    points: Floats  # (3, points, samples)
    poses: Poses | None
    errors: Floats  # (3, points, samples)
    relative_errors: Floats  # (points, samples)
    deviations: Floats  # (channels, samples): the curves' own relative errors
    # (channels, samples): how many times its usual weight a curve's error needs where it overshoots
    overshoot_weights: Floats | None = None

    @cached_property
    def failing(self) -> Mask:
        """(samples,)."""
        return (self.relative_errors > 1).any(axis=0) | (self.deviations > 1).any(axis=0)


class Solver:
    """A subclass sets the rest in `prepare`."""

    body: Body
    tracks: Tracks
    knots: Knots
    limits: Floats  # (points, samples)
    deviation_limits: Floats  # (channels, samples)
    watched_samples: Mask  # (all samples,): those that the fit works on
    watched_points: Mask  # (all points,)
    _values: Floats  # (all the clip's channels, samples): the source's
    _source: Floats  # (3, points, samples)

    def __init__(self, channels: Ints, sensitivities: Floats) -> None:
        self.channels, self.sensitivities = channels, sensitivities[channels]
        self.keys: Floats = np.zeros((0, 2))  # Values and slopes.
        self.rng = np.random.default_rng(0)
        self.usual_weights: Floats | None = None
        self.overshoot: Overshoot | None = None
        self._tree: JointTree | None = None
        self._weighed: Floats | None = None  # The limits, and so the layout, that the tree is for.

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
        relative_errors = relative_errors_of(errors, self.limits)
        yield None
        deviations, weights = np.abs(offsets) / self.deviation_limits, None
        if self.overshoot is not None and offsets.any():
            beyond = self.overshoot.relative(self.knots, offsets)
            weights = self.overshoot.tightness * (beyond > np.maximum(deviations, NEAR_OVERSHOOT))
            deviations = np.maximum(deviations, beyond)
        return State(offsets, points, poses, errors, relative_errors, deviations, weights)

    def weigh(self, state: State, stiffness: Floats, forces: Floats, pull: Floats) -> None:
        """Set the weights of squared errors: the points' (points, samples), and the curves' own.

        `forces` are the weights that pull each point to its source. Any `stiffness` beyond them
        only resists change. The joints' axes are found once for each layout, unless the
        limits are so loose that they move.
        """
        if self._weighed is not self.limits or self._loose:
            self._tree, self._weighed = None, self.limits
            self._scales = 1 / self.limits**2, 1 / self.deviation_limits**2
        scale, pull = self._scales[0], pull * self._scales[1]
        self.quadratic = Quadratic(
            self.body,
            self.channels,
            self.sensitivities,
            state.poses,
            state.points,
            stiffness * scale,
            pull,
            self.tracks.times,
            self._tree,
        )
        self._tree = getattr(self.quadratic.jacobian, "tree", None)
        if self.usual_weights is None:
            self.usual_weights = self.quadratic.stiffness.mean(axis=1, keepdims=True)
        self.weights = Weights(self.tracks, self.quadratic.stiffness, self.usual_weights)
        self._gradient = self.quadratic.gradient(state.errors * (forces * scale), state.offsets)

    def by_tree(self, state: State) -> tuple[Mask, Ints]:
        """Return which samples fail in each tree of the skeleton, and each channel's tree.

        The channels of one tree cannot make up for the errors of another.
        """
        clip = self.body.clip
        roots = np.flatnonzero(clip.skeleton.parents < 0)
        if len(roots) == 1 or self.body.character.evaluate:
            return state.failing[None], np.zeros(len(self.channels), np.int64)
        trees = clip.skeleton.moved_by[:, roots].argmax(axis=1)
        rows = trees[clip.nodes[self.channels]]
        failing = np.zeros((len(roots), len(state.failing)), bool)
        for owners, errors in (
            (trees[self.body.owners], state.relative_errors),
            (rows, state.deviations),
        ):
            over, samples = np.nonzero(errors > 1)
            failing[owners[over], samples] = True
        return failing, rows

    @property
    def _loose(self) -> bool:
        turns = self.body.clip.props[self.channels] == "rotation"
        return bool((self.deviation_limits[turns, 0] > STEADY_TURN).any())

    def prepare(self) -> Job[None]:
        raise NotImplementedError

    def refresh(self) -> Job[None]:
        """Prepare again, and carry the keys over to what is now watched."""
        raise NotImplementedError

    def source_times(self) -> list[Floats]:
        """Where the source has its keys, for each channel."""
        raise NotImplementedError

    def first_editor(self, prices: Floats, spacing: int) -> Editor:
        """Return an editor of plenty of keys, for fitting each channel to its own source."""
        tracks = self.tracks
        keyed = np.zeros(tracks.target.shape, bool)
        keyed[:, ::spacing] = True
        bends = np.diff(np.diff(tracks.target) / np.diff(tracks.times))
        keyed[:, 1:-1] |= bends**2 * self.weights.all[:, 1:-1] > CORNER_COST
        for row, times in enumerate(self.source_times()):
            if len(times) * 2 < len(tracks.times):  # Keyed by hand: those are the best places.
                keyed[row] = False
                keyed[row, nearest(tracks.times, times)] = True
        keyed = tracks.shared(keyed * 1.0) > 0
        if tracks.preferred is not None:
            keyed |= tracks.preferred > 0
        at = np.union1d(tracks.nearest_open[keyed.ravel()], np.flatnonzero(tracks.flags & KEYED))
        system = LeastSquares(Knots(tracks, at), self.weights)
        return Editor(system, tracks.target * self.weights.fitted, self.weights, prices, self.rng)

    def begin(self, system: LeastSquares) -> None:
        """Take the system's key times, and fit each channel by itself."""
        self.knots = system.knots
        keys = system.fit(self.knots.right_sides(self.tracks.target * self.weights.fitted))
        if self.tracks.automatic:
            keys = AutomaticSystem(system, keys).conformed(keys)
        self.keys = self.obeying_handles(keys)

    def obeying_handles(self, keys: Floats) -> Floats:
        """With the slopes that Blender will give to automatic handles."""
        return with_automatic_slopes(self.knots, keys) if self.tracks.automatic else keys

    def editor(self, steps: int, prices: Floats) -> tuple[Editor, Floats]:
        """Refit under the present weights. Returns an editor, and each channel's misses."""
        system = LeastSquares(self.knots, self.weights)
        self._refit(system, steps)
        self._spline = self.knots.spread(self.keys)
        misses = -self._gradient / self.weights.all
        weighted_goal = (self._spline + misses) * self.weights.fitted
        return Editor(system, weighted_goal, self.weights, prices, self.rng), misses

    def adopt(self, editor: Editor, steps: int) -> Job[None]:
        """Take over an editor's key times, and refit all channels together."""
        system, knots = editor.system, editor.knots
        if knots is not self.knots:
            keys = self.knots.sample(self.keys, self.rows(knots.at), knots.times)
            lost = (self._spline - knots.spread(keys)) * self.weights.fitted
            keys += system.solve(knots.gather(lost) * knots.free) * knots.free
            if self.tracks.automatic:
                keys = AutomaticSystem(system, keys).conformed(keys)
            self._gradient += self.quadratic.times(knots.spread(keys) - self._spline)
            self.knots, self.keys = knots, keys
            yield None
        self._refit(system, steps)

    def add_keys(self, editor: Editor, steps: int) -> Job[None]:
        """As `adopt`, for an editor that only inserted keys, which changes no spline."""
        if editor.knots is not self.knots and not self.tracks.automatic:
            self.keys = self.knots.sample(self.keys, self.rows(editor.at), editor.knots.times)
            self.knots = editor.knots
        yield from self.adopt(editor, steps)

    def refit(self, steps: int) -> None:
        """Fit the values and slopes under the present weights."""
        self._refit(LeastSquares(self.knots, self.weights), steps)

    def _refit(self, system: LeastSquares, steps: int) -> None:
        if not self.tracks.automatic:
            self.keys, self._gradient = minimise(
                self.quadratic, system, self.keys, self._gradient, steps
            )
            return
        ruled = AutomaticSystem(system, self.keys)
        keys, self._gradient = minimise(self.quadratic, ruled, self.keys, self._gradient, steps)
        self.keys = with_automatic_slopes(self.knots, keys)
        self._gradient += self.quadratic.times(self.knots.spread(self.keys - keys))

    def rows(self, at: Ints) -> Ints:
        return at // len(self.tracks.times)
