"""Cubic Hermite splines for all channels at once, and their least-squares fit.

Channels lie end to end: a key is an index into the flattened (channels, samples) array, and every
channel has keys on its first and last sample. A key has a value and one slope, so the normal
equations are block tridiagonal with 2 x 2 blocks.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ..arrays import Floats, Ints, Mask
from . import blocks

# What may be done at a sample of a channel.
KEYED = 1  # It must have a key,
FIXED_VALUE = 2  # with the target's value,
FIXED_SLOPE = 4  # and with the guide's slope.
LOCKED = 8  # From here to the next sample the source's own keys play.
BARRED = 16  # It may not have a key.

# Rows: the value and slope at a segment's start, then at its end. Columns: powers of u.
_HERMITE = np.array([[1, 0, -3, 2], [0, 1, -2, 1], [0, 0, 3, -2], [0, 0, -1, 1]], float)
_LINES = np.array([[1, -1, 0, 0], [0, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 0]], float)
_SHAPES = (_HERMITE, _LINES)  # By whether tracks are straight. Their slopes then play no part.
_GRAMS = [np.array([[np.convolve(a, b) for b in shape] for a in shape]) for shape in _SHAPES]
# Samples say nothing of a slope between close keys. Left free it runs wild on half frames, so it
# is drawn to the guide, a little less strongly than a half frame would draw it.
SLOPE_PULL = 0.0025
_RIGID = 1e9  # How much stiffer a fixed value or slope is than its samples make it.


@dataclass(frozen=True, eq=False)
class Tracks:
    """What the splines are fitted to."""

    times: Floats  # (samples,)
    target: Floats  # (channels, samples)
    guide: Floats  # (channels, samples): the target's slope, without overshoot
    flags: Ints  # (channels, samples)
    straight: bool = False  # Lines in place of splines.
    # (channels,): where channels must share their key times, the first of each one's group.
    leaders: Ints | None = None

    def shared(self, rows: Floats) -> Floats:
        """Each of (channels, ...) summed over its group."""
        if self.leaders is None:
            return rows
        firsts, groups = np.unique(self.leaders, return_inverse=True)
        return np.add.reduceat(rows, firsts)[groups]

    @cached_property
    def flat_times(self) -> Floats:
        return np.tile(self.times, len(self.target))

    @cached_property
    def numbers(self) -> Ints:
        return np.arange(self.target.size, dtype=np.int32)

    @cached_property
    def uniform(self) -> bool:
        return bool(np.ptp(np.diff(self.times)) == 0)

    @cached_property
    def fitted(self) -> Mask:
        return self.flags & LOCKED == 0


class Knots:
    """A choice of key times."""

    def __init__(self, tracks: Tracks, at: Ints) -> None:
        self.tracks, self.at = tracks, at
        self.times = tracks.flat_times.take(at)
        self.counts = np.diff(at, append=tracks.target.size)  # Samples in each key's segment.
        gaps = np.diff(self.times, append=-np.inf)
        self.gaps = np.where(gaps > 0, gaps, 1.0)

    @cached_property
    def flags(self) -> Ints:
        return self.tracks.flags.take(self.at)

    @cached_property
    def free(self) -> Floats:
        """(keys, 2): 1 for a value or slope that may change, else 0."""
        return (
            np.stack([self.flags & FIXED_VALUE == 0, self.flags & FIXED_SLOPE == 0], axis=1) * 1.0
        )

    @cached_property
    def prior(self) -> Floats:
        """(keys, 2): the target's values and the guide's slopes."""
        return np.stack([self.tracks.target.take(self.at), self.tracks.guide.take(self.at)], axis=1)

    def __len__(self) -> int:
        return len(self.at)

    @cached_property
    def twins(self) -> Ints:
        """(keys,): the key at the same time in its group's first channel."""
        if self.tracks.leaders is None:
            return np.arange(len(self))
        rows, samples = np.divmod(self.at, len(self.tracks.times))
        return np.searchsorted(
            self.at, self.tracks.leaders[rows] * len(self.tracks.times) + samples
        )

    def shared(self, values: Floats, keys: Ints) -> Floats:
        """Each of `values`, which belong to `keys`, summed over its group.

        A key inside a locked stretch is there only to keep step, and counts for nothing.
        """
        if self.tracks.leaders is None:
            return values
        twins, fitted = self.twins[keys], self.flags[keys] & LOCKED == 0
        return np.bincount(twins, np.where(fitted, values, 0))[twins]

    def first_groups(self, keys: Ints, ranks: Floats, count: int) -> Ints:
        """About `count` of `keys`, those of the lowest ranks, without parting any twins."""
        twins = self.twins[keys]
        return keys[np.isin(twins, twins[np.argsort(ranks, kind="stable")[:count]])]

    @cached_property
    def _elapsed(self) -> tuple[Floats, Ints]:
        """A table of times since a key, and each sample's row in it."""
        tracks = self.tracks
        if tracks.uniform:
            starts = np.repeat(self.at.astype(np.int32), self.counts)
            return tracks.times[: self.counts.max()] - tracks.times[0], tracks.numbers - starts
        return tracks.flat_times - np.repeat(self.times, self.counts), tracks.numbers

    @cached_property
    def _powers(self) -> tuple[Floats, Floats]:
        """The powers of the table's times (rows, 7), and of one over each gap (7, keys)."""
        return np.ascontiguousarray(_powers(self._elapsed[0]).T), _powers(1 / self.gaps)

    def moments(self, values: Floats, count: int) -> Floats:
        """(count, keys): sums over each segment of `values` times the first powers of u."""
        table, scales = self._powers
        starts = np.append(self.at, values.size).astype(np.int32)
        entries = (values.ravel(), self._elapsed[1], starts)
        sums = sparse.csr_array(entries, shape=(len(self), len(table))) @ table[:, :count]
        return sums.T * scales[:count]

    def gram(self, weights: Floats) -> Floats:
        """(4, 4, keys): each segment's normal matrix, over the keys at its two ends."""
        gram = (_GRAMS[self.tracks.straight].reshape(16, 7) @ self.moments(weights, 7)).reshape(
            4, 4, -1
        )
        gram[1::2] *= self.gaps
        gram[:, 1::2] *= self.gaps
        return gram

    def right_sides(self, weighted_goal: Floats) -> Floats:
        """(4, keys): each segment's right-hand side."""
        right_sides = _SHAPES[self.tracks.straight] @ self.moments(weighted_goal, 4)
        right_sides[1::2] *= self.gaps
        return right_sides

    @cached_property
    def basis(self) -> sparse.csr_array:
        """(all samples, 2 * keys): from values and slopes to samples. Zero where locked."""
        (table, rows), fitted = self._elapsed, self.tracks.fitted.ravel()
        elapsed = table.take(rows) * fitted
        u = elapsed * np.repeat(1 / self.gaps, self.counts)
        rest = 1 - u
        bulge = elapsed * rest
        data = np.empty((len(u), 4))
        data[:, 2] = u * u * (3 - 2 * u)
        data[:, 0] = fitted - data[:, 2]
        data[:, 1], data[:, 3] = bulge * rest, -bulge * u
        if self.tracks.straight:
            data[:, 0], data[:, 2], data[:, 1::2] = fitted - u, u, 0
        own = 2 * np.arange(len(self), dtype=np.int32)[:, None] + np.arange(4, dtype=np.int32)
        own[-1, 2:] = own[-1, :2]
        columns = np.repeat(own, self.counts, axis=0).ravel()
        starts = np.arange(0, data.size + 1, 4, dtype=np.int32)
        return sparse.csr_array((data.ravel(), columns, starts), shape=(len(u), 2 * len(self)))

    def spread(self, keys: Floats) -> Floats:
        """(keys, 2) to (channels, samples)."""
        return (self.basis @ keys.ravel()).reshape(self.tracks.target.shape)

    def gather(self, samples: Floats) -> Floats:
        """The transpose of `spread`."""
        return (self.basis.T @ samples.ravel()).reshape(-1, 2)

    def offsets(self, keys: Floats) -> Floats:
        """(channels, samples): how far the splines are from the target."""
        return self.spread(keys) - self.tracks.target * self.tracks.fitted

    def sample(self, keys: Floats, rows: Ints, times: Floats) -> Floats:
        """(n, 2): the values and slopes of the splines in `rows` at `times`."""
        samples = np.searchsorted(self.tracks.times, times, "right") - 1
        before = np.searchsorted(self.at, rows * len(self.tracks.times) + samples, "right") - 1
        gap = self.gaps[before]
        u = (times - self.times[before]) / gap
        ends = np.hstack([keys[before], keys[np.minimum(before + 1, len(self) - 1)]]).T
        ends[1::2] *= gap
        c0, c1, c2, c3 = _SHAPES[self.tracks.straight].T @ ends
        return np.stack(
            [c0 + u * (c1 + u * (c2 + u * c3)), (c1 + u * (2 * c2 + 3 * u * c3)) / gap], 1
        )


class Weights:
    """The cost of a squared miss at each sample of each channel.

    The pull on slopes is capped at each channel's `usual` weight, so that a point that is pushed
    hard enough can always overcome it.
    """

    def __init__(self, tracks: Tracks, stiffness: Floats, usual: Floats) -> None:
        self.all = stiffness
        self.slopes = np.minimum(stiffness, usual)
        self.fitted = self.all * tracks.fitted


class LeastSquares:
    """The normal equations of each channel by itself, for one choice of keys."""

    def __init__(self, knots: Knots, weights: Weights) -> None:
        self.knots = knots
        self.gram = gram = knots.gram(weights.fitted)
        self.own, self.onward = gram[:2, :2].copy(), gram[:2, 2:]  # Blocks (2, 2, keys).
        self.own[:, :, 1:] += gram[2:, 2:, :-1]

        at_keys = weights.all.ravel()[knots.at]
        self.pull = np.stack(
            [
                at_keys * 1e-9,
                weights.slopes.take(knots.at) * slope_pulls(knots.gaps, np.roll(knots.gaps, 1)),
            ],
            axis=1,
        )  # (keys, 2)
        for i in range(2):
            self.pull[:, i] += (1 - knots.free[:, i]) * _RIGID * (self.own[i, i] + at_keys)
            self.own[i, i] += self.pull[:, i] + 1e-11 * self.own[i, i]
        self._factor = _cholesky(self.own, self.onward[:, :, :-1])

    def solve(self, right: Floats) -> Floats:
        return lapack.dpbtrs(self._factor, right.ravel(), lower=1)[0].reshape(-1, 2)

    def fit(self, right_sides: Floats) -> Floats:
        """(keys, 2): the values and slopes nearest to the goal that gave `right_sides`."""
        knots, sums = self.knots, right_sides[:2].copy()
        sums[:, 1:] += right_sides[2:, :-1]
        # Solving for the step from the prior keeps large values from swamping small errors.
        prior = knots.prior.T
        right = sums - blocks.apply(self.own, prior) + self.pull.T * prior
        right[:, :-1] -= blocks.apply(self.onward[:, :, :-1], prior[:, 1:])
        right[:, 1:] -= blocks.apply(blocks.transposed(self.onward[:, :, :-1]), prior[:, :-1])
        return knots.prior + self.solve(right.T * knots.free) * knots.free

    def sweeps(self) -> tuple[Floats, Floats]:
        """Each key's block once all keys before it are eliminated, and once all after it are."""
        backward = blocks.transposed(self.onward[:, :, -2::-1])
        from_right = _schur(_cholesky(self.own[:, :, ::-1], backward))
        return _schur(self._factor), from_right[:, :, ::-1]


def slope_pulls(after: Floats, before: Floats) -> Floats:
    """For keys with these gaps, in frames, on their two sides."""
    return SLOPE_PULL / 10 + SLOPE_PULL * ((after < 2.5) + 1.0 * (before < 2.5))


def _powers(x: Floats) -> Floats:
    powers = np.ones((7, len(x)))
    for power in range(1, 7):
        np.multiply(powers[power - 1], x, out=powers[power])
    return powers


def _cholesky(own: Floats, onward: Floats) -> Floats:
    bands = np.zeros((own.shape[2], 2, 4))
    bands[:, 0, 0], bands[:, 0, 1], bands[:, 1, 0] = own[0, 0], own[0, 1], own[1, 1]
    bands[:-1, 0, 2:], bands[:-1, 1, 1:3] = onward[0].T, onward[1].T
    factor, failed = lapack.dpbtrf(bands.reshape(-1, 4).T, lower=1)
    while failed:  # Rounding, under weights that differ enormously: stiffen and try again.
        bands[:, :, 0] = bands[:, :, 0] * 1.001 + 1e-30
        if not np.isfinite(bands).all():
            raise FloatingPointError("the fit's weights are not finite")
        factor, failed = lapack.dpbtrf(bands.reshape(-1, 4).T, lower=1)
    return factor


def _schur(factor: Floats) -> Floats:
    """Each key's block, once all the keys before it have been eliminated."""
    a, b, c = factor[0, 0::2], factor[1, 0::2], factor[0, 1::2]
    return np.array([[a * a, a * b], [a * b, b * b + c * c]])
