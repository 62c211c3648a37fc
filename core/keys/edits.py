"""Removes, moves and inserts keys, many at a time, each channel or group by itself.

Objective: weighted squared error plus a price for each key, less a discount for keys on preferred
samples. Method: local search on a free-knot spline. All edits are appraised at once, and the best
that do not touch each other are made together.
"""

import numpy as np

from ..arrays import Floats, Ints, Mask
from .appraisal import Appraisal
from .automatic import AutomaticAppraisal
from .spline import KEYED, Knots, LeastSquares, Weights

MOVE_REACH = 0.42  # Of the way to the next key.
PREFERRED_TRIES = 0.35  # The share of the trials that go to a preferred sample, if one is in reach.
SECOND_PASS = 0.25
SIDES = 1


class Editor:
    """Improves the key times for one goal (channels, samples) under fixed weights.

    Gains and costs are in keys: an error over its channel's price (channels,).
    """

    def __init__(
        self,
        system: LeastSquares,
        goal: Floats,
        weights: Weights,
        prices: Floats,
        rng: np.random.Generator,
    ) -> None:
        self.knots, self._tracks = system.knots, system.knots.tracks
        self._weights, self._prices, self._rng = weights, prices, rng
        self._weighted_goal = goal * weights.fitted
        self._system: LeastSquares | None = system
        self._appraised: Appraisal | AutomaticAppraisal | None = None

    @property
    def at(self) -> Ints:
        return self.knots.at

    @property
    def system(self) -> LeastSquares:
        self._system = self._system or LeastSquares(self.knots, self._weights)
        return self._system

    @property
    def _appraisal(self) -> Appraisal | AutomaticAppraisal:
        if self._appraised is None:
            kind = AutomaticAppraisal if self._tracks.automatic else Appraisal
            self._appraised = kind(self.system, self._weights, self._weighted_goal)
        return self._appraised

    def _change(self, at: Ints) -> None:
        if not np.array_equal(at, self.at):
            self.knots, self._system, self._appraised = Knots(self._tracks, at), None, None

    def _chance(self, keys: Ints) -> Floats:
        """A random number for each of these keys, the same within a group."""
        if self._tracks.leaders is None:
            return self._rng.random(len(keys))
        return self._rng.random(len(self.at))[self.knots.twins[keys]]

    def _in_keys(self, errors: Floats, places: Ints) -> Floats:
        """What keys at `places` are worth if they save these errors."""
        worth = errors / self._prices[places // len(self._tracks.times)]
        preferred = self._tracks.preferred
        return worth if preferred is None else worth + preferred.take(places)

    def _loose(self) -> Ints:
        return np.flatnonzero(self.knots.flags & KEYED == 0)

    def removal_costs(self) -> Floats:
        """(keys,): infinite for those that must stay."""
        costs, loose = np.full(len(self.at), np.inf), self._loose()
        if len(loose):
            costs[loose] = self._in_keys(self._appraisal.removal_costs(loose), self.at[loose])
        return costs

    def moves(self, parities: tuple[int, ...], tries: int) -> tuple[Ints, Floats]:
        """(keys,) each: a better place for every other key or for all, and what it would gain."""
        at, loose = self.at, self._loose()
        best, gains = at.copy(), np.zeros(len(at))
        for parity in parities:
            which = loose[self.knots.twins[loose] % 2 == parity % 2]
            if not len(which):
                continue
            here, sides = at[which], self._appraisal.downhill(which)
            for attempt in range(tries):
                side = sides if attempt % 2 == 0 else -sides
                room = np.abs(at[which + side] - here)
                steps = np.ceil(self._chance(which) * MOVE_REACH * room).astype(int)
                there = here + side * np.minimum(steps, room - 1)
                there = self._allowed(there, which - 1, which + 1, here)
                gain = self._in_keys(self._appraisal.gains(which - 1, which + 1, there), there)
                gain -= self._in_keys(np.zeros(len(here)), here)
                better = (gain > gains[which]) & (there != here)
                best[which[better]], gains[which[better]] = there[better], gain[better]
        return best, gains

    def insertions(
        self, misses: Floats, tries: int, off_frame: Mask | None = None
    ) -> tuple[Ints, Floats]:
        """(keys,) each: a new key for each key's segment, and what it would gain.

        `off_frame` (samples,) tells where a key may lie between whole frames.
        """
        tracks, at, counts = self._tracks, self.at, self.knots.counts
        best, gains = at.copy(), np.zeros(len(at))
        score = tracks.shared(misses * misses * self._weights.fitted)
        score *= tracks.open if off_frame is None else tracks.open_or_off_frame(off_frame)
        score = score.ravel()
        score[at] = 0
        peaks = np.maximum.reduceat(score, at)
        segments = np.flatnonzero(peaks > 0)
        if not len(segments):
            return best, gains
        hits = np.flatnonzero(score == np.repeat(peaks, counts))
        worst = hits[np.searchsorted(hits, at[segments])]
        # The worst miss is often beside a key, where a new one adds little: lean to the middle.
        lean = at[segments] + counts[segments] / 2 - worst
        for attempt in range(tries):
            share = (attempt + self._chance(segments)) / tries
            places = np.round(worst + lean * share).astype(int)
            places = self._allowed(places, segments, segments + 1, worst)
            gain = self._in_keys(self._appraisal.gains(segments, segments + 1, places), places)
            better = gain > gains[segments]
            best[segments[better]], gains[segments[better]] = places[better], gain[better]
        return best, gains

    def _allowed(self, places: Ints, first: Ints, last: Ints, otherwise: Ints) -> Ints:
        """Samples at or near `places` that may take a key, between keys `first` and `last`."""
        tracks, start, end = self._tracks, self.at[first], self.at[last]
        places = tracks.nearest_open.take(places)
        if tracks.preferred is not None:
            liked = tracks.nearest_preferred.take(places)
            tried = (np.abs(liked - places) < MOVE_REACH * (end - start)) & (liked != otherwise)
            places = np.where(tried & (self._chance(first) < PREFERRED_TRIES), liked, places)
        return np.where((places > start) & (places < end), places, otherwise)

    def edit(
        self,
        insertions: tuple[Ints, Floats] | None = None,
        moves: tuple[Ints, Floats] | None = None,
        removals: Floats | None = None,
        most: int | None = None,
    ) -> int:
        """Make the edits that gain most and do not touch each other. Returns how many.

        Each kind has a gain for every key, net of any price. `most` limits the number of edits.
        """
        # Keys and their segments by turns, as they lie in time.
        places, gains = np.repeat(self.at, 2), np.zeros(2 * len(self.at))
        if insertions is not None:
            places[1::2], gains[1::2] = insertions
        if moves is not None:
            places[::2], gains[::2] = moves
        if removals is not None:
            going = np.flatnonzero(removals > gains[::2])
            places[2 * going], gains[2 * going] = -1, removals[going]
        chosen = _peaks(gains)
        gains_left = np.where(_near(chosen), 0, gains)
        if removals is not None:
            gains_left[(places < 0) & (gains < (1 - SECOND_PASS) * removals.max())] = 0
        chosen = np.flatnonzero(chosen | _peaks(gains_left))
        if most is not None:
            twins = 2 * self.knots.twins[chosen // 2] + chosen % 2
            chosen = chosen[np.isin(twins, twins[np.argsort(-gains[chosen], kind="stable")[:most]])]
        at = np.full(len(places), -1)
        at[::2], at[chosen] = self.at, places[chosen]
        self._change(at[at >= 0])
        return len(chosen)

    def remove(self, price: float) -> int:
        """Take out keys that save less than `price`."""
        costs = self.removal_costs()
        # Among keys that are all nearly worthless, chance takes out more than a slow gradient.
        costs = np.maximum(costs, self._chance(np.arange(len(costs))) * price * 1e-3)
        return self.edit(removals=price - costs)


def _peaks(gains: Floats) -> Mask:
    """Gains that are positive, and the largest within two places on either side."""
    padded = np.concatenate([[0, 0], gains, [0, 0]])
    before = np.maximum(padded[:-4], padded[1:-3])
    return (gains > np.maximum(before, 0)) & (gains >= np.maximum(padded[3:-1], padded[4:]))


def _near(chosen: Mask) -> Mask:
    padded = np.concatenate([[False, False], chosen, [False, False]])
    return padded[:-4] | padded[1:-3] | chosen | padded[3:-1] | padded[4:]
