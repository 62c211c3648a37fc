"""Removes, moves and inserts keys, many at a time, each channel by itself."""

import numpy as np

from ..arrays import Floats, Ints, Mask
from .blocks import apply, dot, inverse, product, transposed
from .spline import BARRED, KEYED, Knots, LeastSquares, Weights, slope_pulls


class Appraisal:
    """The best fit of some keys to a goal, and what single edits would do to its squared error.

    An edit changes the spline between two keys. The rest of the channel adapts, and is accounted
    for exactly by the stiffness and the force with which it acts on those two.
    """

    def __init__(self, system: LeastSquares, weights: Weights, weighted_goal: Floats) -> None:
        self.knots, self._weights, self._weighted_goal = system.knots, weights, weighted_goal
        right_sides, self._gram = self.knots.right_sides(weighted_goal), system.gram
        self._keys = system.fit(right_sides).T
        ends = np.vstack([self._keys, np.roll(self._keys, -1, axis=1)])
        self._forces = right_sides - apply(self._gram, ends)
        self._errors = -dot(ends, right_sides + self._forces)  # Per segment, less a constant.
        self._pull_errors = (system.pull * (self._keys.T - self.knots.prior) ** 2).sum(axis=1)
        self._from_left, self._from_right = system.sweeps()

    def _surroundings(self, first: Ints, last: Ints) -> tuple[Floats, Floats, Floats, Floats]:
        """The stiffness (2, 2, n) at both ends, then their keys (4, n) and the forces on them."""
        left = self._from_left.take(first, 2) - self._gram[:2, :2].take(first, 2)
        right = self._from_right.take(last, 2) - self._gram[2:, 2:].take(last - 1, 2)
        keys = np.vstack([self._keys.take(first, 1), self._keys.take(last, 1)])
        forces = np.vstack([self._forces[:2].take(first, 1), self._forces[2:].take(last - 1, 1)])
        return left, right, keys, -forces

    def _error(self, first: Ints, last: Ints) -> Floats:
        second = self._errors[first + 1] + self._pull_errors[first + 1]
        return self._errors[first] + second * (last > first + 1)

    def removal_costs(self, which: Ints) -> Floats:
        """Taking a key out is the constraint that it lies on the cubic between its neighbours.

        The cost is that constraint's miss, weighed by the miss's covariance under the fit.
        """
        before, after, gaps = which - 1, which + 1, self.knots.gaps
        gap = gaps[before] + gaps[which]
        u = gaps[before] / gap
        v = 1 - u
        share, tilt = u * u * (3 - 2 * u), 6 * u * v / gap
        left = np.array([[1 - share, gap * u * v * v], [-tilt, v * (1 - 3 * u)]])
        right = np.array([[share, -gap * u * u * v], [tilt, u * (1 - 3 * v)]])
        if self.knots.tracks.straight:
            left, right = np.zeros((2, *left.shape))
            left[0, 0], right[0, 0] = v, u
        keys = self._keys
        miss = keys.take(which, 1) - apply(left, keys.take(before, 1))
        miss -= apply(right, keys.take(after, 1))
        miss[1] *= not self.knots.tracks.straight

        into, onward = self._gram[:2, 2:].take(before, 2), self._gram[:2, 2:].take(which, 2)
        before_give = inverse(self._from_left.take(before, 2))
        after_give = inverse(self._from_right.take(after, 2))
        held = product(product(onward, after_give), transposed(onward))
        own_give = inverse(self._from_left.take(which, 2) - held)
        left_give, right_give = product(left, before_give), product(right, after_give)
        sensitivity = product(left_give, into) + product(right_give, transposed(onward))
        sensitivity += np.eye(2)[:, :, None]
        covariance = product(product(sensitivity, own_give), transposed(sensitivity))
        covariance += product(left_give, transposed(left)) + product(right_give, transposed(right))
        return self.knots.shared(dot(miss, apply(inverse(covariance), miss)), which)

    def best_places(self, first: Ints, last: Ints, trials: list[Ints]) -> tuple[Ints, Floats]:
        """For one key between keys `first` and `last`: the best trial place, and its gain."""
        at, tracks = self.knots.at, self.knots.tracks
        left, right, ends, outside = self._surroundings(first, last)
        moving = last[0] > first[0] + 1
        middle = first + 1 if moving else first + 1 + np.arange(len(first))
        errors = []
        for places in trials:
            trial_at = at.copy() if moving else np.insert(at, first + 1, places)
            trial_at[middle] = places
            trial = Knots(tracks, trial_at)
            gram, right_sides = (
                trial.gram(self._weights.fitted),
                trial.right_sides(self._weighted_goal),
            )
            new = np.stack([tracks.target.ravel()[places], tracks.guide.ravel()[places]])
            error, force = np.zeros(len(places)), np.zeros((2, len(places)))
            stiffness, at_keys = np.zeros((2, 2, len(places))), self._weights.all.take(places)
            stiffness[0, 0] = at_keys * 1e-9
            stiffness[1, 1] = self._weights.slopes.take(places) * slope_pulls(
                trial.gaps[middle], trial.gaps[middle - 1]
            )
            for segment, far, near, outer, keys in (
                (middle - 1, slice(0, 2), slice(2, 4), left, np.vstack([ends[:2], new])),
                (middle, slice(2, 4), slice(0, 2), right, np.vstack([new, ends[2:]])),
            ):
                block, right_side = gram.take(segment, 2), right_sides.take(segment, 1)
                forces = right_side - apply(block, keys)
                give, far_force = inverse(block[far, far] + outer), forces[far] + outside[far]
                shift = apply(give, far_force)
                error -= dot(keys, right_side + forces) + dot(far_force, shift)
                force += forces[near] - apply(block[near, far], shift)
                stiffness += block[near, near]
                stiffness -= product(product(block[near, far], give), block[far, near])
            errors.append(error - dot(force, apply(inverse(stiffness), force)))
        gains = np.array([self.knots.shared(self._error(first, last) - e, first) for e in errors])
        best, each = gains.argmax(axis=0), np.arange(len(first))
        return np.array(trials)[best, each], gains[best, each]


class Editor:
    """Improves the key times for one goal (channels, samples) under fixed weights."""

    def __init__(
        self, system: LeastSquares, goal: Floats, weights: Weights, rng: np.random.Generator
    ) -> None:
        self.system, self._weights, self._rng = system, weights, rng
        self._weighted_goal = goal * weights.fitted
        self._flags = system.knots.tracks.flags.ravel()
        self._appraised: Appraisal | None = None

    @property
    def at(self) -> Ints:
        return self.system.knots.at

    @property
    def _appraisal(self) -> Appraisal:
        self._appraised = self._appraised or Appraisal(
            self.system, self._weights, self._weighted_goal
        )
        return self._appraised

    def _change(self, at: Ints) -> None:
        if not np.array_equal(at, self.at):
            self.system = LeastSquares(Knots(self.system.knots.tracks, at), self._weights)
            self._appraised = None

    def _chance(self, keys: Ints) -> Floats:
        """A random number for each of these keys, the same within a group."""
        twins = self.system.knots.twins[keys]
        return self._rng.random(len(keys))[np.searchsorted(keys, twins)]

    def _loose(self) -> Ints:
        return np.flatnonzero(self.system.knots.flags & KEYED == 0)

    def remove(self, prices: Floats, most: int | None = None) -> int:
        """Take out keys that save less than their channel's price, never two neighbours."""
        loose, price = self._loose(), prices[self.at // len(self.system.knots.tracks.times)]
        cost = np.full(len(self.at), np.inf)
        cost[loose] = self._appraisal.removal_costs(loose)
        # Among keys that are all nearly worthless, chance takes out more than a slow gradient.
        rank = np.maximum(cost, self._chance(np.arange(len(cost))) * price * 1e-3 * (most is None))
        gone = _local_minima(rank, cost < price)
        beside = gone | np.roll(gone, 1) | np.roll(gone, -1)
        chosen = np.flatnonzero(gone | _local_minima(rank, (cost < price / 4) & ~beside))
        if most is not None:
            chosen = self.system.knots.first_groups(chosen, (cost / price)[chosen], most)
        self._change(np.delete(self.at, chosen))
        return len(chosen)

    def move(self, phase: int, reach: float, tries: int = 1) -> None:
        """Try every other key earlier and later, by up to `reach` of the way to its neighbour."""
        at, which = self.at, self._loose()
        which = which[self.system.knots.twins[which] % 2 == phase % 2]
        if not len(which):
            return
        here, trials = at[which], []
        for attempt in range(tries):
            share = (attempt + self._chance(which)) * reach / tries
            for side in (-1, 1):
                room = np.abs(at[which + side] - here)
                there = here + side * np.minimum(np.ceil(share * room).astype(int), room - 1)
                trials.append(np.where(self._flags[there] & BARRED, here, there))
        places, gains = self._appraisal.best_places(which - 1, which + 1, trials)
        moved = at.copy()
        moved[which[gains > 0]] = places[gains > 0]
        self._change(moved)

    def candidates(self, misses: Floats, tries: int = 1) -> tuple[Ints, Floats]:
        """The best new keys, in no two neighbouring segments, and the error that each saves."""
        at, counts = self.at, self.system.knots.counts
        score = self.system.knots.tracks.shared(misses**2 * self._weights.fitted).ravel()
        score[self._flags & BARRED != 0] = score[at] = -1
        peaks = np.maximum.reduceat(score, at)
        hits = np.flatnonzero((score == np.repeat(peaks, counts)) & (score > 0))
        segments, first = np.unique(np.searchsorted(at, hits) - 1, return_index=True)
        if not len(segments):
            return segments, np.zeros(0)
        worst, trials = hits[first], []
        # The worst miss is often beside a key, where a new one adds little: lean to the middle.
        lean = at[segments] + counts[segments] / 2 - worst
        for attempt in range(tries):
            share = (attempt + self._chance(segments)) / tries
            places = np.round(worst + lean * share).astype(int)
            trials.append(np.where(self._flags[places] & BARRED, worst, places))
        places, gains = self._appraisal.best_places(segments, segments + 1, trials)
        rank = np.zeros(len(at))
        rank[segments] = -gains
        best = _local_minima(rank, rank < 0)[segments]
        return places[best], gains[best]

    def insert(self, new: Ints) -> None:
        self._change(np.union1d(self.at, new))


def _local_minima(rank: Floats, eligible: Mask) -> Mask:
    rank = np.pad(np.where(eligible, rank, np.inf), 1, constant_values=np.inf)
    return eligible & (rank[1:-1] <= rank[:-2]) & (rank[1:-1] < rank[2:])
