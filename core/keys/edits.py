"""Removes, merges, moves and inserts keys, many at a time, each channel or group by itself.

Objective: weighted squared error plus a price for each key, less a discount for keys on preferred
samples. Method: local search on a free-knot spline. Many edits are appraised at once, and the best
that do not touch each other are made together.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Mask, preceding
from .appraisal import LONGEST_SPAN, Appraisal
from .automatic import AutomaticAppraisal
from .kinked import KinkedAppraisal
from .spline import Knots, LeastSquares, Weights
from .tracks import AUTOMATIC, LOCKED

MOVE_REACH = 0.37  # Of the way to the next key.
PREFERRED_TRIES = 0.35  # The share of the trials that go to a preferred sample, if one is in reach.
NOWHERE = -1
MERGE_SPREAD = 0.3  # Of the gap between two keys: how far from its middle one for both is tried.
CHOOSING_PASSES = 3  # An edit that lost only to another loser gets its turn in the next.
# From this share of automatic keys on, edits are appraised under their rule, which is slower.
MOSTLY_AUTOMATIC = 0.3


class Edits(NamedTuple):
    """Each replaces the keys between keys `first` and `last` by one at its place, or by none."""

    first: Ints
    last: Ints
    places: Ints
    gains: Floats  # The error saved, in keys, before any price.

    @property
    def added(self) -> Ints:
        """How many keys each adds."""
        return (self.places != NOWHERE) - (self.last - self.first - 1)

    def only(self, chosen: Mask | Ints) -> "Edits":
        return Edits(self.first[chosen], self.last[chosen], self.places[chosen], self.gains[chosen])

    @staticmethod
    def joined(parts: "list[Edits]") -> "Edits":
        return Edits(*map(np.concatenate, zip(*parts, strict=True)))


class Editor:
    """Key times for one goal (channels, samples) under fixed weights, and edits to them.

    Gains and costs are in keys: an error over its channel's price (channels,).
    """

    def __init__(
        self,
        system: LeastSquares,
        weighted_goal: Floats,
        weights: Weights,
        prices: Floats,
        rng: np.random.Generator,
    ) -> None:
        self.system, self.knots, self.at = system, system.knots, system.knots.at
        self._tracks, self._weighted_goal = system.knots.tracks, weighted_goal
        self._weights, self._prices, self._rng = weights, prices, rng

    @cached_property
    def _plain_appraisal(self) -> Appraisal | KinkedAppraisal:
        if self._tracks.straight or self._tracks.broken:
            return KinkedAppraisal(self.knots, self._weights, self._weighted_goal)
        return Appraisal(self.system, self._weights, self._weighted_goal)

    @cached_property
    def _appraisal(self) -> Appraisal | KinkedAppraisal | AutomaticAppraisal:
        if self._tracks.automatic and (self.knots.flags & AUTOMATIC > 0).mean() > MOSTLY_AUTOMATIC:
            return AutomaticAppraisal(self.system, self._weights, self._weighted_goal)
        return self._plain_appraisal

    @cached_property
    def _key_prices(self) -> Floats:
        return self._prices.take(self.at // len(self._tracks.times))

    def _chance(self, keys: Ints) -> Floats:
        """A random number for each of these keys, the same within a group."""
        if self._tracks.leaders is None:
            return self._rng.random(len(keys))
        return self._rng.random(len(self.at))[self.knots.twins[keys]]

    def _in_keys(self, errors: Floats, keys: Ints | slice) -> Floats:
        """Errors that belong to these keys, each summed over its group, and over the price.

        A key inside a locked stretch is there only to keep step, and counts for nothing.
        """
        if self._tracks.leaders is not None:
            twins, fitted = self.knots.twins[keys], self.knots.flags[keys] & LOCKED == 0
            errors = np.bincount(twins, np.where(fitted, errors, 0))[twins]
        return errors / self._key_prices[keys]

    def _discounts(self, places: Ints) -> Floats:
        preferred = self._tracks.preferred
        return np.zeros(len(places)) if preferred is None else preferred.take(places)

    @cached_property
    def _key_discounts(self) -> Floats:
        return self._discounts(self.at)

    @cached_property
    def _removal_costs(self) -> Floats:
        """(keys,): infinite for those that must stay."""
        costs = np.zeros(len(self.at))
        costs[1:-1] = self._in_keys(self._appraisal.removal_costs(), slice(1, -1))
        return np.where(self.knots.loose, costs + self._key_discounts, np.inf)

    def removals(self, most_cost: float = np.inf) -> Edits:
        keys = np.flatnonzero(self._removal_costs < most_cost)
        # Among keys that are all nearly worthless, chance takes out more than a slow gradient.
        costs = np.maximum(self._removal_costs[keys], 1e-4 * (0.01 + self._chance(keys)))
        return Edits(keys - 1, keys + 1, np.full(len(keys), NOWHERE), -costs)

    def merges(self, most_cost: float) -> Edits:
        """Trials of one key for two, where removing either alone would cost less than this."""
        costs = self._removal_costs
        keys = np.flatnonzero(np.maximum(costs[:-1], costs[1:]) < most_cost)
        shares = 0.5 + MERGE_SPREAD * (self._chance(keys) - 0.5)
        places = self.at[keys] + np.round(shares * self.knots.counts[keys]).astype(np.int64)
        return self._trials(keys - 1, keys + 2, places, self.at[keys])

    def moves(self, least_gain: float) -> Edits:
        """Trials of a step downhill, for each key that it promises at least this much."""
        at, drifts = self.at, np.zeros(len(self.at))
        drifts[1:-1] = self._in_keys(self._plain_appraisal.drifts(), slice(1, -1))
        room = np.where(drifts > 0, preceding(self.knots.counts), self.knots.counts)
        promising = np.abs(drifts) * room >= least_gain
        keys = np.flatnonzero(promising & self.knots.loose & (room > 1))
        steps = np.ceil(self._chance(keys) * MOVE_REACH * room[keys]).astype(np.int64)
        here = at[keys]
        trials = self._trials(
            keys - 1, keys + 1, here + np.where(drifts[keys] > 0, -steps, steps), here
        )
        return trials.only(trials.places != here)

    def insertions(
        self, misses: Floats, least_error: float, allowed: Mask, tries: int = 1
    ) -> list[Edits]:
        """Trials of a new key in each segment whose misses are worth this much.

        The `misses` and the `allowed` places are (channels, samples).
        """
        tracks, at, counts = self._tracks, self.at, self.knots.counts
        score = tracks.shared(misses * misses * self._weights.fitted)
        errors = np.add.reduceat(score.ravel(), at) / self._key_prices
        score *= allowed
        score = score.ravel()
        score[at] = 0
        peaks = np.maximum.reduceat(score, at)
        segments = np.flatnonzero((peaks > 0) & (errors >= least_error))
        hits = np.flatnonzero(score == np.repeat(peaks, counts))
        worst = hits[np.searchsorted(hits, at[segments])]
        # The worst miss is often beside a key, where a new one adds little: lean to the middle.
        # Of several tries most stay near it, since a sudden step needs a key just there.
        lean = at[segments] + counts[segments] / 2 - worst
        places = (
            worst + lean * ((n + self._chance(segments)) / tries) ** min(tries, 2)
            for n in range(tries)
        )
        return [
            self._trials(segments, segments + 1, np.round(p).astype(np.int64), worst)
            for p in places
        ]

    def _trials(self, first: Ints, last: Ints, places: Ints, otherwise: Ints) -> Edits:
        """Edits at or near `places` where a key may be put, with their gains still to be found."""
        tracks, start, end = self._tracks, self.at[first], self.at[last]
        places = tracks.nearest_open.take(places)
        if tracks.preferred is not None:
            liked = tracks.nearest_preferred.take(places)
            tried = (np.abs(liked - places) < MOVE_REACH * (end - start)) & (liked != otherwise)
            places = np.where(tried & (self._chance(first) < PREFERRED_TRIES), liked, places)
        places = np.where((places > start) & (places < end), places, otherwise)
        return Edits(first, last, places, np.zeros(len(places)))

    def appraised(self, kinds: list[Edits], discounts: bool = True) -> Edits:
        """All these trials, with their gains. Within a kind, no two start on the same key."""
        first, last, places, _ = trials = Edits.joined(kinds)
        if not len(first):
            return trials
        edges = np.cumsum([len(kind.first) for kind in kinds])[:-1]
        saved = np.split(self._appraisal.gains(first, last, places), edges)
        gains = np.concatenate(list(map(self._in_keys, saved, (kind.first for kind in kinds))))
        if discounts and self._tracks.preferred is not None:
            running = np.cumsum(self._key_discounts)
            gains += self._discounts(places) - (running[last - 1] - running[first])
        return Edits(first, last, places, gains)

    def edited(self, edits: Edits, profits: Floats) -> "Editor":
        """Return an editor after the edits that profit most and do not touch each other."""
        order = np.flatnonzero(profits > 0)
        order = order[np.argsort(profits[order], kind="stable")]
        return self._after(self._apart(edits.only(order)))

    def edited_best(self, edits: Edits, count: int) -> "Editor":
        """Return an editor after about `count` of the best edits, whether they profit or not."""
        order = np.lexsort((self.knots.twins[edits.first], edits.gains))
        edits = self._apart(edits.only(order))
        twins = self.knots.twins[edits.first]
        return self._after(edits.only(np.isin(twins, twins[-count:])))

    def _apart(self, edits: Edits) -> Edits:
        """Return those that do not touch a later one."""
        return edits.only(_apart(edits.first, edits.last, len(self.at)))

    def _after(self, edits: Edits) -> "Editor":
        if not len(edits.first):
            return self
        at = self.knots.replaced(edits.first, edits.last, edits.places[edits.places != NOWHERE])
        system = LeastSquares(Knots(self._tracks, at), self._weights)
        return Editor(system, self._weighted_goal, self._weights, self._prices, self._rng)


def _apart(first: Ints, last: Ints, keys: int) -> Mask:
    """Which of these spans to take, so that none touch. The later ones are better."""
    # Keys and their segments by turns. An insertion also claims the keys at its two ends, since
    # one in the next segment would chase the same miss.
    steps = np.arange(LONGEST_SPAN)
    cells = 2 * np.minimum(first[:, None] + steps, last[:, None] - 1) + 1
    cells += (last == first + 1)[:, None] * (steps - 1)
    chosen, waiting = np.zeros(len(first), bool), np.arange(len(first))
    claims, taken = np.empty(2 * keys, np.int64), np.zeros(2 * keys, bool)
    for _ in range(CHOOSING_PASSES):
        claims[cells.ravel()] = np.repeat(waiting, LONGEST_SPAN)  # The last to claim a cell has it.
        best = np.maximum.reduce(claims.take(cells.T)) == waiting
        chosen[waiting[best]] = taken[cells[best]] = True
        free = ~np.logical_or.reduce(taken.take(cells.T))
        cells, waiting = cells[free], waiting[free]
    return chosen
