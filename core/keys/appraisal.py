"""What removing, moving or inserting a key would do to a channel's weighted squared error.

Objective: the least-squares error of each channel by itself, with all its values and slopes fitted
anew after the edit. An edit changes the spline between two keys. The rest of the channel enters
exactly, as the Schur complement of the normal equations at those two.
"""

from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints
from .blocks import apply, dot, eliminated, inverse, product, transposed
from .spline import LeastSquares, Weights, slope_pulls

_END_FIRST = [2, 3, 0, 1]  # A segment's unknowns, with those at its end before those at its start.


class Appraisal:
    """The best fit of some keys to a goal. A force is half the error's downhill gradient."""

    def __init__(self, system: LeastSquares, weights: Weights, weighted_goal: Floats) -> None:
        self.knots, self._weights, self._weighted_goal = system.knots, weights, weighted_goal
        self._system, self._gram = system, system.gram
        self._right_sides = self.knots.right_sides(weighted_goal)
        self._keys = system.fit(self._right_sides).T  # (2, keys)

    @cached_property
    def _ends(self) -> Floats:
        return self.knots.ends(self._keys)

    @cached_property
    def _forces(self) -> Floats:
        """(4, keys): of each segment, on the keys at its ends."""
        return self._right_sides - apply(self._gram, self._ends)

    @cached_property
    def _errors(self) -> Floats:
        """(keys,): of each segment, less a constant."""
        return -dot(self._ends, self._right_sides + self._forces)

    @cached_property
    def _sweeps(self) -> tuple[Floats, Floats]:
        return self._system.sweeps()

    def removal_costs(self, which: Ints) -> Floats:
        """Taking a key out is the constraint that it lies on the cubic between its neighbours.

        The cost is that constraint's miss, weighed by the miss's covariance under the fit. It is
        worked out for all inner keys at once, since nearly all are asked for.
        """
        gaps, (from_left, from_right) = self.knots.gaps, self._sweeps
        gap = gaps[:-2] + gaps[1:-1]
        u = gaps[:-2] / gap
        v = 1 - u
        share, tilt = u * u * (3 - 2 * u), 6 * u * v / gap
        left = np.array([[1 - share, gap * u * v * v], [-tilt, v * (1 - 3 * u)]])
        right = np.array([[share, -gap * u * u * v], [tilt, u * (1 - 3 * v)]])
        if self.knots.tracks.straight:
            left, right = np.zeros((2, *left.shape))
            left[0, 0], right[0, 0] = v, u
        keys = self._keys
        miss = keys[:, 1:-1] - apply(left, keys[:, :-2]) - apply(right, keys[:, 2:])
        if self.knots.tracks.straight:
            miss[1] = 0

        into, onward = self._gram[:2, 2:, :-2], self._gram[:2, 2:, 1:-1]
        left_give = product(left, inverse(from_left[:, :, :-2]))
        right_give = product(right, inverse(from_right[:, :, 2:]))
        own_give = inverse((from_left + from_right - self._system.own)[:, :, 1:-1])
        sensitivity = product(left_give, into) + product(right_give, transposed(onward))
        sensitivity[0, 0] += 1
        sensitivity[1, 1] += 1
        covariance = product(product(sensitivity, own_give), transposed(sensitivity))
        covariance += product(left_give, transposed(left)) + product(right_give, transposed(right))
        return self.knots.shared(dot(miss, apply(inverse(covariance), miss))[which - 1], which)

    def downhill(self, which: Ints) -> Ints:
        """-1 or 1: which way in time each key would lower the error, by the error's derivative.

        Shifting a key adds a kink in proportion to the jump in curvature there, and the force on
        such a kink is known.
        """
        gaps, (start, out, end, into) = self.knots.gaps, self._ends
        chords = (end - start) / gaps
        if self.knots.tracks.straight:
            rises = (chords[which] - chords[which - 1]) * self._forces[0, which]
        else:
            leaving = (3 * chords - 2 * out - into) / gaps
            arriving = (out + 2 * into - 3 * chords) / gaps
            rises = (leaving[which] - arriving[which - 1]) * self._forces[1, which]
        return np.where(self.knots.shared(rises, which) > 0, -1, 1)

    def gains(self, first: Ints, last: Ints, places: Ints) -> Floats:
        """The error saved if the only key between keys `first` and `last` were at `places`.

        The spans may not overlap. Either all hold one key now, or all hold none.
        """
        tracks, gram, (from_left, from_right) = self.knots.tracks, self._gram, self._sweeps
        trial, middle = self.knots.with_key_between(first, last, places)
        count, segments = len(places), np.concatenate([middle - 1, middle])
        # Both new segments at once, each as its normal matrix bordered by forces and error, with
        # the unknowns of its outer key first.
        blocks = trial.gram(self._weights.fitted, segments)
        right_sides = trial.right_sides(self._weighted_goal, segments)
        sides = np.empty((5, 5, 2 * count))
        sides[:4, :4, :count] = blocks[:, :, :count]
        sides[:4, :4, count:] = blocks[:, :, count:][np.ix_(_END_FIRST, _END_FIRST)]
        right_sides[:, count:] = right_sides[_END_FIRST, count:]
        keys = np.empty((4, 2 * count))
        keys[:2] = self._keys.take(np.concatenate([first, last]), 1)
        keys[2, :count] = keys[2, count:] = tracks.target.take(places)
        keys[3, :count] = keys[3, count:] = tracks.guide.take(places)
        forces = right_sides - apply(sides[:4, :4], keys)
        sides[4, 4] = -dot(keys, right_sides + forces)
        forces[:2, :count] -= self._forces[:2].take(first, 1)
        forces[:2, count:] -= self._forces[2:].take(last - 1, 1)
        sides[4, :4] = sides[:4, 4] = forces
        sides[:2, :2, :count] += from_left.take(first, 2) - gram[:2, :2, first]
        sides[:2, :2, count:] += from_right.take(last, 2) - gram[2:, 2:, last - 1]

        sides = eliminated(sides, 2)
        own = sides[:, :, :count] + sides[:, :, count:]
        own[0, 0] += self._weights.all.take(places) * 1e-9
        pulls = slope_pulls(trial.gaps[middle], trial.gaps[middle - 1])
        own[1, 1] += self._weights.slopes.take(places) * pulls
        errors = self._errors[first]
        if len(trial) == len(self.knots):
            strain = self._keys[1, middle] - self.knots.prior[middle, 1]
            errors += self._errors[middle] + self._system.pull[middle, 1] * strain**2
        return self.knots.shared(errors - eliminated(own, 2)[0, 0], first)
