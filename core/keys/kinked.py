"""What an edit would do to curves that may bend at their keys: lines, and free handles.

Objective: that of `appraisal.py`. Here two segments share only the value of the key between them.
So each segment's slopes are eliminated first (static condensation), which leaves a quadratic in
the values at its two ends, and a tridiagonal system for the whole channel.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ..arrays import Floats, Ints, following, preceding
from .appraisal import LONGEST_SPAN, bordered
from .blocks import dot, eliminated
from .spline import SHAPES, Knots, Weights
from .tracks import Stretches, powers

# By whether tracks are straight: a segment's unknowns, with the slopes before the two values.
_SHAPES = (SHAPES[False][[1, 3, 0, 2]], SHAPES[True][[0, 2], :2])
_BORDERED = [bordered(shape) for shape in _SHAPES]


class KinkedAppraisal:
    """The best fit of some keys to a goal. All unknowns are steps from the keys' priors.

    A segment's quadratic has six rows, the upper triangle of its bordered normal matrix: start by
    start, start by end, the force on the start, end by end, the force on the end, and the error.
    """

    def __init__(self, knots: Knots, weights: Weights, weighted_goal: Floats) -> None:
        self.knots = knots
        self._weights = weights
        self._weighted_goal = weighted_goal
        ends = np.append(knots.at[1:], knots.at[-1])
        self._blocks = self._condensed(knots.at, ends, knots.gaps, knots.segments)
        at_start, self._coupling, on_start, at_end, on_end, _ = self._blocks[-6:]

        samples = weights.all.take(knots.at)
        self._diagonal = at_start + preceding(at_end)
        self._diagonal += weights.value_pulls(knots.at, self._diagonal + samples)
        forces = on_start + preceding(on_end)
        self._from_left, ratios, _ = lapack.dpttrf(self._diagonal, self._coupling[:-1])
        self._steps = lapack.dpttrs(self._from_left, ratios, forces)[0]

    def _condensed(self, start: Ints, end: Ints, gaps: Floats, stretches: Stretches) -> Floats:
        """Return the blocks of the segments between these samples. Their quadratics come last."""
        tracks = self.knots.tracks
        shape = _SHAPES[tracks.straight]
        terms = shape.shape[1]
        scales = powers(1 / gaps, 2 * terms - 1)
        moments = scales * stretches.sums(self._weights.fitted, 2 * terms - 1)
        right_sides = scales[:terms] * stretches.sums(self._weighted_goal, terms)

        priors = [tracks.target.take(start), tracks.target.take(end)]
        if not tracks.straight:
            priors = [tracks.guide.take(start) * gaps, tracks.guide.take(end) * gaps, *priors]
        polynomials = shape.T @ np.array(priors)
        forces = right_sides.copy()
        for power, factor in enumerate(polynomials):
            forces -= factor * moments[power : power + terms]
        errors = -dot(polynomials, right_sides + forces)
        blocks = _BORDERED[tracks.straight] @ np.vstack([moments, forces, errors])
        if not tracks.straight:
            rows = [blocks[:5], blocks[5:9], blocks[9:12], blocks[12:14], blocks[14:]]
            for row, key in zip(rows, (start, end), strict=False):
                row[0] += self._weights.side_pulls(key, gaps, row[0] * gaps**2) * scales[2]
            eliminated(rows, 2)
        return blocks

    def _quadratics(self, start: Ints, end: Ints) -> Floats:
        """Return (6, segments) for new segments between these samples."""
        tracks = self.knots.tracks
        gaps = tracks.flat_times.take(end) - tracks.flat_times.take(start)
        return self._condensed(start, end, gaps, Stretches(tracks, start, end - start, start))[-6:]

    @cached_property
    def _forces(self) -> tuple[Floats, Floats]:
        """What each segment still pulls on the keys at its start and at its end."""
        at_start, coupling, on_start, at_end, on_end, _ = self._blocks[-6:]
        start = self._steps
        end = following(start)
        return (
            on_start - at_start * start - coupling * end,
            on_end - coupling * start - at_end * end,
        )

    @cached_property
    def _errors(self) -> Floats:
        """Each segment's error, less a constant that no edit changes."""
        _, _, on_start, _, on_end, errors = self._blocks[-6:]
        errors = errors - self._steps * (on_start + self._forces[0])
        return errors - following(self._steps) * (on_end + self._forces[1])

    @cached_property
    def _outside(self) -> tuple[Floats, Floats]:
        """The stiffness of all that lies before each key, and of all that lies after it."""
        at_start, _, _, at_end, _, _ = self._blocks[-6:]
        from_right = lapack.dpttrf(self._diagonal[::-1], self._coupling[-2::-1])[0][::-1]
        return self._from_left - at_start, from_right - preceding(at_end)

    def _attached(self, quadratics: Floats, first: Ints | None, last: Ints | None) -> None:
        """Add, in place, the rest of the channel before keys `first` and after keys `last`."""
        if first is not None:
            force = -self._forces[0].take(first)
            _add_spring(quadratics, (0, 2), self._outside[0].take(first), force, self._steps[first])
        if last is not None:
            force = -self._forces[1].take(last - 1)
            _add_spring(quadratics, (3, 4), self._outside[1].take(last), force, self._steps[last])

    def _span_errors(self, first: Ints, last: Ints) -> Floats:
        errors = self._errors.take(first)
        for inner in range(1, LONGEST_SPAN):
            errors += self._errors.take(first + inner, mode="clip") * (first + inner < last)
        return errors

    def removal_costs(self) -> Floats:
        """Return (keys - 2,), for all but the very first and last. Fixed keys get zero."""
        at = self.knots.at
        keys = np.flatnonzero(self.knots.loose)
        merged = self._quadratics(at[keys - 1], at[keys + 1])
        self._attached(merged, keys - 1, keys + 1)
        errors = eliminated([merged[:3], merged[3:5], merged[5:]], 2)[0][0]
        costs = np.zeros(len(at))
        costs[keys] = errors - self._errors[keys - 1] - self._errors[keys]
        return costs[1:-1]

    def gains(self, first: Ints, last: Ints, places: Ints) -> Floats:
        """Return the error saved if the only key between `first` and `last` were at `places`."""
        at = self.knots.at
        both = self._quadratics(np.append(at[first], places), np.append(places, at[last]))
        before, after = both[:, : len(places)], both[:, len(places) :]
        self._attached(before, first, None)
        self._attached(after, None, last)
        after = after[[3, 1, 4, 0, 2, 5]]  # Its far end first, so that the new key is left.
        for side in (before, after):
            eliminated([side[:3], side[3:5], side[5:]], 1)
        stiffness, force, errors = before[3:] + after[3:]
        stiffness += self._weights.value_pulls(places, stiffness)
        return self._span_errors(first, last) - errors + force**2 / stiffness

    def drifts(self) -> Floats:
        """Return (keys - 2,): how fast the error rises as each inner key is shifted later.

        Shifting a key opens a gap in proportion to its kink, and the force on that gap is known.
        """
        knots, blocks = self.knots, self._blocks
        start = self._steps
        end = following(start)
        if knots.tracks.straight:
            values = knots.prior[:, 0] + start
            out = into = (following(values) - values) / knots.gaps
        else:
            into = (blocks[8] - blocks[6] * start - blocks[7] * end) / blocks[5]
            out = (blocks[4] - blocks[1] * into - blocks[2] * start - blocks[3] * end) / blocks[0]
            out = knots.prior[:, 1] + out / knots.gaps
            into = following(knots.prior[:, 1]) + into / knots.gaps
        return (out[1:-1] - into[:-2]) * self._forces[0][1:-1]


def _add_spring(
    quadratics: Floats, rows: tuple[int, int], stiffness: Floats, force: Floats, at: Floats
) -> None:
    """Add a spring on one end's value, which costs nothing and pulls with `force` when `at`."""
    quadratics[rows[0]] += stiffness
    quadratics[rows[1]] += force + stiffness * at
    quadratics[5] += at * (2 * force + stiffness * at)
