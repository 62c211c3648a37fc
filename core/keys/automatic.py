"""Fits keys whose slopes Blender works out from their values: automatic handles.

Objective: the weighted squared error, as for any keys. Constraint: each automatic slope obeys
Blender's rule, which is linear once it is known which handles are level or clamped. Method: an
active set taken from the present values, and a quadratic penalty on the rule's linear form.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack

from ..arrays import Floats, Ints, Mask
from ..motion.auto_handles import EXACT_STEPS, SlopeRule
from .blocks import apply, dot
from .spline import Knots, LeastSquares, Weights, factorised
from .tracks import AUTOMATIC, FIXED_SLOPE, UNCLAMPED

PENALTY = 1e4  # How much stiffer the rule holds a slope than the samples do.
ROUGH_STEPS = 8  # Towards the slopes, where they only steer the search.
# An edit changes the slopes of keys beyond its own span, so those tried together lie this many
# segments apart.
TRIAL_GAP = 2


def _rule(knots: Knots, keys: Floats) -> tuple[SlopeRule, Mask]:
    """Blender's rule for these keys' values, and which keys follow it. No channel's end does."""
    automatic = knots.flags & (AUTOMATIC | FIXED_SLOPE) == AUTOMATIC
    clamped = knots.flags & UNCLAMPED == 0
    return SlopeRule.of(knots.times, knots.gaps[:-1], keys[:, 0], clamped, automatic), automatic


def with_automatic_slopes(knots: Knots, keys: Floats, steps: int = EXACT_STEPS) -> Floats:
    rule, automatic = _rule(knots, keys)
    return np.stack([keys[:, 0], rule.solve(keys[:, 1], automatic, steps)], axis=1)


class AutomaticSystem:
    """A `LeastSquares` whose steps keep to the rule, as it applies near some keys."""

    def __init__(self, system: LeastSquares, keys: Floats) -> None:
        self.knots, self.pull = knots, _ = system.knots, system.pull
        rule, automatic = _rule(knots, keys)
        unclamped = rule.unclamped(rule.solve(keys[:, 1], automatic, ROUGH_STEPS))
        smooth = (unclamped > rule.least) & (unclamped < rule.most)
        steep = ~smooth & (np.clip(unclamped, rule.least, rule.most) != 0)
        chords = np.abs(np.diff(keys[:, 0])) / knots.gaps[:-1]
        by_previous = chords[:-1] < chords[1:]
        into = 3 * (smooth * rule.before + (steep & by_previous)) / knots.gaps[:-2]
        out = 3 * (smooth * rule.after + (steep & ~by_previous)) / knots.gaps[1:-1]
        # (6, keys - 2): each rule's factors for the value and slope of three keys in a row.
        factors = [into, smooth * rule.before, out - into, np.ones(len(out)), -out]
        self._rows = np.array([*factors, smooth * rule.after])
        self._rows *= np.sqrt(PENALTY * system.own[1, 1, 1:-1]) * automatic[1:-1]

        bands = np.zeros((6, 2 * len(knots)))
        bands[:4] = system.bands()
        for column in range(6):
            bands[: 6 - column, column::2][:, : len(out)] += (
                self._rows[column:] * self._rows[column]
            )
        self._factor = factorised(bands)

    def solve(self, right: Floats) -> Floats:
        return lapack.dpbtrs(self._factor, right.ravel(), lower=1)[0].reshape(-1, 2)

    def conformed(self, keys: Floats) -> Floats:
        """The keys that obey the rule and play most like these."""
        count, flat, right = self._rows.shape[1], keys.ravel(), np.zeros(keys.size)
        misses = sum(row * flat[i::2][:count] for i, row in enumerate(self._rows))
        for i, row in enumerate(self._rows):
            right[i::2][:count] -= row * misses
        return keys + self.solve(right) * self.knots.free


class AutomaticAppraisal:
    """As `Appraisal`, but by trial: spaced edits are made together, and the keys fitted again."""

    def __init__(self, system: LeastSquares, weights: Weights, weighted_goal: Floats) -> None:
        self.knots, self._weights, self._weighted_goal = system.knots, weights, weighted_goal
        self._errors = self._running_errors(system)

    def _running_errors(self, system: LeastSquares) -> Floats:
        """(keys + 1,): the best fit's error up to each key, less a part that no edit changes."""
        knots = system.knots
        right_sides = knots.right_sides(self._weighted_goal)
        keys = system.fit(right_sides)
        keys = AutomaticSystem(system, keys).conformed(keys)
        ends = knots.ends(with_automatic_slopes(knots, keys, 2 * ROUGH_STEPS).T)
        return np.append(0, np.cumsum(dot(ends, apply(system.gram, ends) - 2 * right_sides)))

    def _saved(self, trial_at: Ints, first: Ints, last: Ints) -> Floats:
        """By a trial's edits between keys `first` and `last`, and in one more segment each side."""
        trial = Knots(self.knots.tracks, trial_at)
        errors, at = self._running_errors(LeastSquares(trial, self._weights)), self.knots.at
        start, end = np.maximum(first - 1, 0), np.minimum(last + 1, len(at) - 1)
        after = errors[np.searchsorted(trial.at, at[end])]
        after -= errors[np.searchsorted(trial.at, at[start])]
        return self._errors[end] - self._errors[start] - after

    def _batches(self, first: Ints, last: Ints) -> Iterator[Ints]:
        """Sets of these spans that lie far enough apart to be tried together."""
        lengths, order = last - first, np.lexsort((first, last - first))
        # Spans that are alike are told apart by how many came before.
        codes = (lengths * len(self.knots) + first)[order]
        repeats = np.empty(len(first), np.int64)
        repeats[order] = np.arange(len(first)) - np.searchsorted(codes, codes)
        phases = self.knots.twins[first] % (lengths + TRIAL_GAP)
        batches = (repeats * 8 + lengths) * 8 + phases
        for batch in np.unique(batches):
            yield np.flatnonzero(batches == batch)

    def removal_costs(self) -> Floats:
        """(keys - 2,): for all but the very first and last. Zero for those that must stay."""
        knots, costs = self.knots, np.zeros(len(self.knots))
        loose = np.flatnonzero(knots.loose)
        for tried in self._batches(loose - 1, loose + 1):
            keys = loose[tried]
            costs[keys] = -self._saved(np.delete(knots.at, keys), keys - 1, keys + 1)
        return costs[1:-1]

    def gains(self, first: Ints, last: Ints, places: Ints) -> Floats:
        gains = np.zeros(len(first))
        for tried in self._batches(first, last):
            at = self.knots.replaced(first[tried], last[tried], places[tried])
            gains[tried] = self._saved(at, first[tried], last[tried])
        return gains
