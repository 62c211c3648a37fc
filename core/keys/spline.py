"""Cubic Hermite splines for all channels at once, and their least-squares fit.

Channels lie end to end: a key is an index into the flattened (channels, samples) array, and every
channel has keys on its first and last sample. A key has a value and one slope, so the normal
equations are block tridiagonal with 2 x 2 blocks.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ..arrays import Floats, Ints, Mask
from . import blocks
from .tracks import FIXED_SLOPE, FIXED_VALUE, Stretches, Tracks, powers

# Rows: the value and slope at a segment's start, then at its end. Columns: powers of u.
_HERMITE = np.array([[1, 0, -3, 2], [0, 1, -2, 1], [0, 0, 3, -2], [0, 0, -1, 1]], float)
_LINES = np.array([[1, -1, 0, 0], [0, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 0]], float)
SHAPES = (_HERMITE, _LINES)  # By whether tracks are straight. Their slopes then play no part.
GRAMS = [np.array([[np.convolve(a, b) for b in shape] for a in shape]) for shape in SHAPES]
# Samples say nothing of a slope between close keys. Left free it runs wild on half frames, so it
# is drawn to the guide, a little less strongly than a half frame would draw it.
SLOPE_PULL = 0.0025
_FREE = (np.arange(256)[:, None] & [FIXED_VALUE, FIXED_SLOPE] == 0) * 1.0  # By flags.
BACKWARD_STEPS = 2  # How many later keys a key's block takes in.
_RIGID = 1e9  # How much stiffer a fixed value or slope is than its samples make it.


class Knots:
    """A choice of key times."""

    def __init__(self, tracks: Tracks, at: Ints) -> None:
        self.tracks, self.at = tracks, at
        self.times = tracks.flat_times.take(at)
        self.counts = np.empty_like(at)  # Samples in each key's segment.
        self.counts[:-1], self.counts[-1] = at[1:] - at[:-1], tracks.target.size - at[-1]
        self.gaps = np.ones(len(at))  # Frames. A channel's last key has a segment of one sample.
        gaps = self.times[1:] - self.times[:-1]
        np.copyto(self.gaps[:-1], gaps, where=gaps > 0)

    @cached_property
    def flags(self) -> Ints:
        return self.tracks.flags.take(self.at)

    @cached_property
    def free(self) -> Floats:
        """(keys, 2): 1 for a value or slope that may change, else 0."""
        return _FREE.take(self.flags, 0)

    @cached_property
    def prior(self) -> Floats:
        """(keys, 2): the target's values and the guide's slopes."""
        prior = np.empty((len(self), 2))
        prior[:, 0], prior[:, 1] = self.tracks.target.take(self.at), self.tracks.guide.take(self.at)
        return prior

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

    def open_samples(self, urgent: Mask | bool = False) -> Mask:
        """(channels, samples): where a new key may go.

        That is between frames only if both frames have keys already, or on `urgent` samples.
        """
        tracks = self.tracks
        if tracks.off_frame is None:
            return tracks.open
        full = np.repeat(self.gaps <= 1, self.counts).reshape(tracks.target.shape)
        return tracks.open | (tracks.off_frame & (full | urgent))

    def replaced(self, first: Ints, last: Ints, places: Ints) -> Ints:
        """The keys' samples, without those between each `first` and `last`, but with `places`."""
        stays = np.ones(len(self), bool)
        for inner in range(1, (last - first).max(initial=0)):
            stays[first[first + inner < last] + inner] = False
        return np.sort(np.concatenate([self.at[stays], places]), kind="stable")

    def ends(self, keys: Floats) -> Floats:
        """(4, keys): the value and slope at each segment's start and end, from keys (2, keys)."""
        ends = np.zeros((4, len(self)))
        ends[:2], ends[2:, :-1] = keys, keys[:, 1:]
        return ends

    @cached_property
    def _segments(self) -> Stretches:
        return Stretches(self.tracks, self.at, self.counts)

    @cached_property
    def _scales(self) -> Floats:
        """(7, keys): from powers of the time to powers of u."""
        return powers(1 / self.gaps, 7)

    def gram(self, weights: Floats) -> Floats:
        """(4, 4, keys): each segment's normal matrix, over the keys at its two ends."""
        moments = self._scales * self._segments.sums(weights, 7)
        gram = (GRAMS[self.tracks.straight].reshape(16, 7) @ moments).reshape(4, 4, -1)
        gram[1::2] *= self.gaps
        gram[:, 1::2] *= self.gaps
        return gram

    def right_sides(self, weighted_goal: Floats) -> Floats:
        """(4, keys): each segment's right-hand side."""
        moments = self._scales[:4] * self._segments.sums(weighted_goal, 4)
        right_sides = SHAPES[self.tracks.straight] @ moments
        right_sides[1::2] *= self.gaps
        return right_sides

    @cached_property
    def _owners(self) -> tuple[Ints, Floats]:
        """For each sample, its segment and the frames since that began."""
        owners = np.zeros(self.tracks.target.size, np.intp)
        owners[self.at[1:]] = 1
        np.cumsum(owners, out=owners)
        return owners, self.tracks.flat_times - self.times.take(owners)

    def spread(self, keys: Floats) -> Floats:
        """(keys, 2) to (channels, samples). Zero where locked."""
        ends, (owners, elapsed) = self.ends(keys.T), self._owners
        ends[1::2] *= self.gaps
        cubics = SHAPES[self.tracks.straight].T @ ends
        cubics *= self._scales[:4]
        values, term = cubics[3].take(owners), np.empty(len(owners))
        for factors in cubics[2::-1]:
            values *= elapsed
            values += factors.take(owners, out=term, mode="wrap")
        return self.tracks.where_fitted(values.reshape(self.tracks.target.shape))

    def gather(self, samples: Floats) -> Floats:
        """The transpose of `spread`."""
        sums = self.right_sides(self.tracks.where_fitted(samples))
        sums[:2, 1:] += sums[2:, :-1]
        return sums[:2].T

    def offsets(self, keys: Floats) -> Floats:
        """(channels, samples): how far the splines are from the target."""
        return self.spread(keys) - self.tracks.where_fitted(self.tracks.target)

    def sample(self, keys: Floats, rows: Ints, times: Floats) -> Floats:
        """(n, 2): the values and slopes of the splines in `rows` at `times`."""
        samples = np.searchsorted(self.tracks.times, times, "right") - 1
        before = np.searchsorted(self.at, rows * len(self.tracks.times) + samples, "right") - 1
        gap = self.gaps[before]
        u = (times - self.times[before]) / gap
        ends = np.hstack([keys[before], keys[np.minimum(before + 1, len(self) - 1)]]).T
        ends[1::2] *= gap
        c0, c1, c2, c3 = SHAPES[self.tracks.straight].T @ ends
        return np.stack(
            [c0 + u * (c1 + u * (c2 + u * c3)), (c1 + u * (2 * c2 + 3 * u * c3)) / gap], 1
        )


class Weights:
    """The cost of a squared miss at each sample of each channel.

    The pull on slopes is capped at each channel's `usual` weight, so that a point that is pushed
    hard enough can always overcome it.
    """

    def __init__(self, tracks: Tracks, stiffness: Floats, usual: Floats) -> None:
        self.all = stiffness = stiffness.astype(float, copy=False)
        self._usual = usual
        self.fitted = tracks.where_fitted(self.all)

    def pulls(self, at: Ints, after: Floats, before: Floats) -> Floats:
        """(2, keys): on the values and slopes of keys with these gaps, in frames, around them."""
        own, close = self.all.take(at), (after < 2.5) + 0.1 + (before < 2.5)
        usual = self._usual.take(at // self.all.shape[1])
        return np.array([own * 1e-9, np.minimum(own, usual) * close * SLOPE_PULL])


class LeastSquares:
    """The normal equations of each channel by itself, for one choice of keys."""

    def __init__(self, knots: Knots, weights: Weights) -> None:
        self.knots = knots
        self.gram = gram = knots.gram(weights.fitted)
        self.own, self.onward = gram[:2, :2].copy(), gram[:2, 2:]  # Blocks (2, 2, keys).
        self.own[:, :, 1:] += gram[2:, 2:, :-1]

        at_keys = weights.all.take(knots.at)
        pull = weights.pulls(knots.at, knots.gaps, np.concatenate([[1], knots.gaps[:-1]]))
        diagonal = np.einsum("iik->ik", self.own)
        pull += (1 - knots.free.T) * _RIGID * (diagonal + at_keys)
        diagonal += pull + 1e-11 * diagonal
        self.pull = pull.T  # (keys, 2): how hard each value and slope is drawn to the prior.

    def bands(self) -> Floats:
        return _bands(self.own, self.onward[:, :, :-1])

    @cached_property
    def _factor(self) -> Floats:
        return factorised(self.bands())

    def solve(self, right: Floats) -> Floats:
        return lapack.dpbtrs(self._factor, right.ravel(), lower=1)[0].reshape(-1, 2)

    def fit(self, right_sides: Floats) -> Floats:
        """(keys, 2): the values and slopes nearest to the goal that gave `right_sides`."""
        # Solving for the step from the prior keeps large values from swamping small errors.
        knots = self.knots
        forces = right_sides - blocks.apply(self.gram, knots.ends(knots.prior.T))
        forces[:2, 1:] += forces[2:, :-1]
        return knots.prior + self.solve(knots.free * forces[:2].T) * knots.free

    def sweeps(self) -> tuple[Floats, Floats]:
        """Each key's block once all keys before it are eliminated, and once all after it are."""
        # A key's hold on the next fades so fast that a few steps stand in for a second factor.
        from_right, onward = self.own.copy(), self.onward[:, :, :-1]
        for _ in range(BACKWARD_STEPS):
            give = blocks.product(onward, blocks.inverse(from_right[:, :, 1:]))
            taken = blocks.product(give, blocks.transposed(onward))
            np.subtract(self.own[:, :, :-1], taken, out=from_right[:, :, :-1])
        a, b, c = self._factor[0, ::2], self._factor[1, ::2], self._factor[0, 1::2]
        return np.array([[a * a, a * b], [a * b, b * b + c * c]]), from_right


def _bands(own: Floats, onward: Floats) -> Floats:
    """(4, 2 * keys): the diagonals of a block tridiagonal matrix, as LAPACK takes them."""
    bands = np.zeros((own.shape[2], 2, 4))
    bands[:, 0, 0], bands[:, 0, 1], bands[:, 1, 0] = own[0, 0], own[0, 1], own[1, 1]
    bands[:-1, 0, 2], bands[:-1, 0, 3] = onward[0]
    bands[:-1, 1, 1], bands[:-1, 1, 2] = onward[1]
    return bands.reshape(-1, 4).T


def factorised(bands: Floats) -> Floats:
    """The Cholesky factor of a banded matrix."""
    factor, failed = lapack.dpbtrf(bands, lower=1)
    while failed:  # Rounding, under weights that differ enormously: stiffen and try again.
        bands[0] = bands[0] * 1.001 + 1e-30
        if not np.isfinite(bands).all():
            raise FloatingPointError("the fit's weights are not finite")
        factor, failed = lapack.dpbtrf(bands, lower=1)
    return factor
