"""What removing, moving or inserting a key would do to a channel's weighted squared error.

Objective: the least-squares error of each channel by itself, with all its values and slopes fitted
anew after the edit. An edit changes the spline between two keys. The rest of the channel enters
exactly, as the Schur complement of the normal equations at those two.
"""

from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints
from .blocks import apply, dot, eliminated, inverse, product, transposed
from .spline import SHAPES, LeastSquares, Weights
from .tracks import Stretches, powers

LONGEST_SPAN = 3  # Segments that one edit replaces.


def bordered(shape: Floats) -> Floats:
    """Return the matrix from a segment's moments of weight and force, and its error, to its block.

    `shape` (unknowns, powers) has the polynomial of each unknown. The block is the normal matrix
    bordered by the forces and the error, as an upper triangle.
    """
    unknowns, terms = shape.shape
    block = np.zeros((unknowns + 1, unknowns + 1, 3 * terms))
    block[:-1, :-1, : 2 * terms - 1] = [[np.convolve(a, b) for b in shape] for a in shape]
    block[:-1, -1, 2 * terms - 1 : -1] = shape
    block[-1, -1, -1] = 1
    return block[np.triu_indices(unknowns + 1)]


_HERMITE = SHAPES[False]
_BORDERED = bordered(_HERMITE)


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

    def removal_costs(self) -> Floats:
        """Taking a key out is the constraint that it lies on the cubic between its neighbours.

        The cost is that constraint's miss, weighed by the miss's covariance under the fit. Returns
        (keys - 2,), for all but the very first and last.
        """
        gaps, (from_left, from_right) = self.knots.gaps, self._sweeps
        gap = gaps[:-2] + gaps[1:-1]
        u = gaps[:-2] / gap
        v = 1 - u
        share, tilt = u * u * (3 - 2 * u), 6 * u * v / gap
        left = np.array([[1 - share, gap * u * v * v], [-tilt, v * (1 - 3 * u)]])
        right = np.array([[share, -gap * u * u * v], [tilt, u * (1 - 3 * v)]])
        keys = self._keys
        miss = keys[:, 1:-1] - apply(left, keys[:, :-2]) - apply(right, keys[:, 2:])

        into, onward = self._gram[:2, 2:, :-2], self._gram[:2, 2:, 1:-1]
        left_give = product(left, inverse(from_left[:, :, :-2]))
        right_give = product(right, inverse(from_right[:, :, 2:]))
        own_give = inverse((from_left + from_right - self._system.own)[:, :, 1:-1])
        sensitivity = product(left_give, into) + product(right_give, transposed(onward))
        sensitivity[0, 0] += 1
        sensitivity[1, 1] += 1
        covariance = product(product(sensitivity, own_give), transposed(sensitivity))
        covariance += product(left_give, transposed(left)) + product(right_give, transposed(right))
        return dot(miss, apply(inverse(covariance), miss))

    def drifts(self) -> Floats:
        """(keys - 2,): how fast the error rises as each inner key is shifted to a later time.

        Shifting a key adds a kink in proportion to the jump in curvature there, and the force on
        such a kink is known.
        """
        gaps, (start, out, end, into) = self.knots.gaps, self._ends
        chords = (end - start) / gaps
        leaving = (3 * chords - 2 * out - into) / gaps
        arriving = (out + 2 * into - 3 * chords) / gaps
        return (leaving[1:-1] - arriving[:-2]) * self._forces[1, 1:-1]

    @cached_property
    def _outside(self) -> Floats:
        """(7, 2 * keys): all that lies before each key, then all that lies after each.

        The rows are its value and slope, the three entries of its block, and its two forces.
        """
        (from_left, from_right), gram, count = self._sweeps, self._gram, len(self.knots)
        outside = np.zeros((7, 2, count))
        outside[:2] = self._keys[:, None]
        for row, (i, j) in enumerate(((0, 0), (0, 1), (1, 1)), 2):
            outside[row, 0] = from_left[i, j] - gram[i, j]
            outside[row, 1, 1:] = from_right[i, j, 1:] - gram[2 + i, 2 + j, :-1]
        outside[5:, 0], outside[5:, 1, 1:] = -self._forces[:2], -self._forces[2:, :-1]
        return outside.reshape(7, -1)

    def _span_errors(self, first: Ints, last: Ints) -> Floats:
        strains = self._system.pull.T * (self._keys - self.knots.prior.T) ** 2
        with_key = self._errors + strains[0] + strains[1]
        errors = self._errors.take(first)
        for inner in range(1, LONGEST_SPAN):
            errors += with_key.take(first + inner, mode="clip") * (first + inner < last)
        return errors

    def gains(self, first: Ints, last: Ints, places: Ints) -> Floats:
        """The error saved if the only key between keys `first` and `last` were at `places`."""
        knots, tracks, count = self.knots, self.knots.tracks, len(places)
        # Both new segments at once. In each, u runs from its outer key to the new one.
        start, end = knots.at.take(first), knots.at.take(last)
        origins, middles = np.concatenate([start, end]), np.concatenate([places, places])
        stretches = Stretches(
            tracks, origins, np.abs(middles - origins), np.concatenate([start, places])
        )
        gaps = tracks.flat_times.take(middles) - tracks.flat_times.take(origins)
        outside = self._outside.take(np.concatenate([first, last + len(knots)]), 1)
        scales, sums = powers(1 / gaps, 7), np.empty((12, 2 * count))
        moments, forces = sums[:7], sums[7:11]
        np.multiply(scales, stretches.sums(self._weights.fitted, 7), out=moments)
        right_sides = scales[:4] * stretches.sums(self._weighted_goal, 4)

        # The unknowns are steps from the outer key as it is, and from the new key's prior.
        ends = np.empty((4, 2 * count))
        ends[:2], ends[2], ends[3] = (
            outside[:2],
            *(prior.take(middles) for prior in (tracks.target, tracks.guide)),
        )
        ends[1::2] *= gaps
        cubics = _HERMITE.T @ ends
        forces[:] = right_sides
        for power, factor in enumerate(cubics):
            forces -= factor * moments[power : power + 4]
        sums[11] = -dot(cubics, right_sides + forces)
        block = _BORDERED @ sums
        outside[3::3] *= scales[1]
        outside[4] *= scales[2]
        block[:2] += outside[2:4]
        block[4:6] += outside[5:3:-1]
        block[8] += outside[6]

        rows = eliminated([block[:5], block[5:9], block[9:12], block[12:14], block[14:]], 2)
        rows[0][1] *= gaps
        rows[1] *= gaps
        rows[1][0] *= gaps
        own = block[9:, :count] + block[9:, count:]
        own[::3] += self._weights.pulls(places, gaps[:count], -gaps[count:])
        return self._span_errors(first, last) - eliminated([own[:3], own[3:5], own[5:]], 2)[0][0]
