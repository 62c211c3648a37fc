"""Cubic Hermite splines for all channels at once, and their least-squares fit.

Channels lie end to end: a key is an index into the flattened (channels, samples) array, and every
channel has keys on its first and last sample. A key has a value and the slope with which the curve
leaves it. Where handles are broken, a third number is the slope with which the curve arrives. A
segment depends on four of these numbers, so the normal equations are banded.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ..arrays import Floats, Ints, Mask
from . import blocks
from .tracks import FIXED_SLOPE, FIXED_VALUE, KEYED, Stretches, Tracks, powers

# Rows: the value and slope at a segment's start, then at its end. Columns: powers of u.
_HERMITE = np.array([[1, 0, -3, 2], [0, 1, -2, 1], [0, 0, 3, -2], [0, 0, -1, 1]], float)
_LINES = np.array([[1, -1, 0, 0], [0, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 0]], float)
SHAPES = (_HERMITE, _LINES)  # By whether tracks are straight. Their slopes then play no part.
GRAMS = [np.array([[np.convolve(a, b) for b in shape] for a in shape]) for shape in SHAPES]
# Samples say nothing of a slope between close keys. Left free it runs wild on half frames, so it
# is drawn to the guide, a little less strongly than a half frame would draw it.
SLOPE_PULL = 0.0025
CLOSE_GAP = 2.5  # Frames. A key has the pull once for each gap beside it that is shorter,
FAR_PULL = 0.1  # and this share of it in any case.
# At a jump the guide says little: to leave it by the whole jump costs at most this many keys.
CORNER_PULL = 0.3
_FREE = (np.arange(256)[:, None] & [FIXED_VALUE, FIXED_SLOPE, FIXED_SLOPE] == 0) * 1.0  # By flags.
_ARRIVING_FIRST, _ARRIVING_LAST = [2, 0, 1], [1, 2, 0]  # Orders of a broken key's numbers.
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
        """(keys, 2 or 3): 1 for a value or slope that may change, else 0."""
        return _FREE[:, : 2 + self.tracks.broken].take(self.flags, 0)

    @cached_property
    def loose(self) -> Mask:
        """(keys,): those that may be moved or removed."""
        return self.flags & KEYED == 0

    @cached_property
    def prior(self) -> Floats:
        """(keys, 2 or 3): the target's values and the guide's slopes."""
        prior = np.empty((len(self), 2 + self.tracks.broken))
        prior[:, 0] = self.tracks.target.take(self.at)
        prior[:, 1:] = self.tracks.guide.take(self.at)[:, None]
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
        """(4, keys): the value and slope at each segment's start and end, from keys.T."""
        ends = np.zeros((4, len(self)))
        ends[:2] = keys[:2]
        ends[2, :-1] = keys[0, 1:]
        ends[3, :-1] = keys[-1, 1:]
        return ends

    def on_keys(self, ends: Floats) -> Floats:
        """The transpose of `ends`: sum what the segments (4, keys) give to each key's numbers."""
        keys = np.zeros((len(self), 2 + self.tracks.broken))
        keys[:, :2] = ends[:2].T
        keys[1:, 0] += ends[2, :-1]
        keys[1:, -1] += ends[3, :-1]
        return keys

    @cached_property
    def segments(self) -> Stretches:
        return Stretches(self.tracks, self.at, self.counts)

    @cached_property
    def _scales(self) -> Floats:
        """(7, keys): from powers of the time to powers of u."""
        return powers(1 / self.gaps, 7)

    def gram(self, weights: Floats) -> Floats:
        """(4, 4, keys): each segment's normal matrix, over the keys at its two ends."""
        moments = self._scales * self.segments.sums(weights, 7)
        gram = (GRAMS[self.tracks.straight].reshape(16, 7) @ moments).reshape(4, 4, -1)
        gram[1::2] *= self.gaps
        gram[:, 1::2] *= self.gaps
        return gram

    def right_sides(self, weighted_goal: Floats) -> Floats:
        """(4, keys): each segment's right-hand side."""
        moments = self._scales[:4] * self.segments.sums(weighted_goal, 4)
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
        """From keys to (channels, samples). Zero where locked."""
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
        return self.on_keys(self.right_sides(self.tracks.where_fitted(samples)))

    def offsets(self, keys: Floats) -> Floats:
        """(channels, samples): how far the splines are from the target."""
        return self.spread(keys) - self.tracks.where_fitted(self.tracks.target)

    def sample(self, keys: Floats, rows: Ints, times: Floats) -> Floats:
        """(n, 2 or 3): the values and slopes of the splines in `rows` at `times`."""
        samples = np.searchsorted(self.tracks.times, times, "right") - 1
        before = np.searchsorted(self.at, rows * len(self.tracks.times) + samples, "right") - 1
        gap = self.gaps[before]
        u = (times - self.times[before]) / gap
        ends = self.ends(keys.T).take(before, 1)
        ends[1::2] *= gap
        c0, c1, c2, c3 = SHAPES[self.tracks.straight].T @ ends
        slopes = (c1 + u * (2 * c2 + 3 * u * c3)) / gap
        columns = [c0 + u * (c1 + u * (c2 + u * c3)), slopes]
        if self.tracks.broken:
            columns.append(np.where(u == 0, keys[before, 2], slopes))
        return np.stack(columns, 1)


class Weights:
    """The cost of a squared miss at each sample of each channel.

    The pull on slopes is capped at each channel's `usual` weight, so that a point that is pushed
    hard enough can always overcome it.
    """

    def __init__(self, tracks: Tracks, stiffness: Floats, usual: Floats) -> None:
        self.all = stiffness = stiffness.astype(float, copy=False)
        self._capped = np.minimum(stiffness, usual) * SLOPE_PULL
        self._flags = tracks.flags
        self._corners = tracks.corners
        self.fitted = tracks.where_fitted(self.all)

    def pulls(self, at: Ints, after: Floats, before: Floats) -> Floats:
        """(2, keys): on the values and slopes of keys with these gaps, in frames, around them."""
        closeness = (after < CLOSE_GAP) + FAR_PULL + (before < CLOSE_GAP)
        return np.array([self.all.take(at) * 1e-9, self._slope_pulls(at, closeness)])

    def _slope_pulls(self, at: Ints, closeness: Floats) -> Floats:
        slopes = self._capped.take(at) * closeness
        if self._corners is not None:
            slopes /= 1 + slopes * self._corners.take(at) / CORNER_PULL
        return slopes

    def value_pulls(self, at: Ints, stiffness: Floats) -> Floats:
        """Return the pulls on the values of keys to which the samples give this `stiffness`."""
        own = self.all.take(at)
        fixed = self._flags.take(at) & FIXED_VALUE > 0
        return np.where(fixed, _RIGID, 1e-11) * (stiffness + own) + 1e-9 * own

    def side_pulls(self, at: Ints, gaps: Floats, stiffness: Floats) -> Floats:
        """Return the pulls on the slopes of broken handles that reach into these gaps."""
        fixed = self._flags.take(at) & FIXED_SLOPE > 0
        rigid = np.where(fixed, _RIGID, 1e-11) * (stiffness + self.all.take(at))
        closeness = np.where(gaps < CLOSE_GAP, 2 + FAR_PULL, FAR_PULL)
        return self._slope_pulls(at, closeness) / 2 + rigid


class LeastSquares:
    """The normal equations of each channel by itself, for one choice of keys."""

    def __init__(self, knots: Knots, weights: Weights) -> None:
        self.knots = knots
        self._weights = weights

    @cached_property
    def gram(self) -> Floats:
        return self.knots.gram(self._weights.fitted)

    @cached_property
    def _diagonal(self) -> Floats:
        return self.knots.on_keys(np.einsum("iik->ik", self.gram))

    @cached_property
    def pull(self) -> Floats:
        """(keys, 2 or 3): how hard each value and slope is drawn to the prior."""
        knots, weights, diagonal = self.knots, self._weights, self._diagonal
        before = np.append(1, knots.gaps[:-1])
        if knots.tracks.broken:
            values = weights.value_pulls(knots.at, diagonal[:, 0])
            out = weights.side_pulls(knots.at, knots.gaps, diagonal[:, 1])
            return np.stack([values, out, weights.side_pulls(knots.at, before, diagonal[:, 2])], 1)
        pull = weights.pulls(knots.at, knots.gaps, before).T + 1e-11 * diagonal
        return pull + (1 - knots.free) * _RIGID * (diagonal + weights.all.take(knots.at)[:, None])

    @cached_property
    def own(self) -> Floats:
        """(2, 2, keys): each key's own block, where it has one slope."""
        own = self.gram[:2, :2].copy()
        own[:, :, 1:] += self.gram[2:, 2:, :-1]
        np.einsum("iik->ik", own)[:] += self.pull.T
        return own

    def bands(self) -> Floats:
        """Return the four diagonals of the matrix, as LAPACK takes them.

        A broken key's arriving slope comes before its value, so that each segment's four
        unknowns follow each other.
        """
        gram = self.gram[:, :, :-1]
        if not self.knots.tracks.broken:
            return _bands(self.own, gram[:2, 2:])
        bands = np.zeros((len(self.knots), 3, 4))
        bands[:, :, 0] = (self._diagonal + self.pull)[:, _ARRIVING_FIRST]
        bands[1:, 0, 1] = gram[3, 2]
        bands[:-1, 1, 1:] = gram[0, [1, 3, 2]].T
        bands[:-1, 2, 1:3] = gram[1, [3, 2]].T
        return bands.reshape(-1, 4).T

    @cached_property
    def _factor(self) -> Floats:
        return factorised(self.bands())

    def solve(self, right: Floats) -> Floats:
        if not self.knots.tracks.broken:
            return lapack.dpbtrs(self._factor, right.ravel(), lower=1)[0].reshape(-1, 2)
        solution = lapack.dpbtrs(self._factor, right[:, _ARRIVING_FIRST].ravel(), lower=1)[0]
        return solution.reshape(-1, 3).take(_ARRIVING_LAST, 1)

    def fit(self, right_sides: Floats) -> Floats:
        """Return the keys' values and slopes nearest to the goal that gave `right_sides`."""
        # Solving for the step from the prior keeps large values from swamping small errors.
        knots = self.knots
        forces = knots.on_keys(right_sides - blocks.apply(self.gram, knots.ends(knots.prior.T)))
        return knots.prior + self.solve(knots.free * forces) * knots.free

    def sweeps(self) -> tuple[Floats, Floats]:
        """Each key's block once all keys before it are eliminated, and once all after it are."""
        # A key's hold on the next fades so fast that a few steps stand in for a second factor.
        from_right, onward = self.own.copy(), self.gram[:2, 2:, :-1]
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
