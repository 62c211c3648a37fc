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
OFF_FRAME = 32  # It may have one only if no whole frame will do.
AUTOMATIC = 64  # A key here gets its slope from Blender, as Auto Clamped handles do,
UNCLAMPED = 128  # or as Automatic ones do.

# Rows: the value and slope at a segment's start, then at its end. Columns: powers of u.
_HERMITE = np.array([[1, 0, -3, 2], [0, 1, -2, 1], [0, 0, 3, -2], [0, 0, -1, 1]], float)
_LINES = np.array([[1, -1, 0, 0], [0, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 0]], float)
_SHAPES = (_HERMITE, _LINES)  # By whether tracks are straight. Their slopes then play no part.
_GRAMS = [np.array([[np.convolve(a, b) for b in shape] for a in shape]) for shape in _SHAPES]
# Samples say nothing of a slope between close keys. Left free it runs wild on half frames, so it
# is drawn to the guide, a little less strongly than a half frame would draw it.
SLOPE_PULL = 0.0025
_FREE = (np.arange(256)[:, None] & [FIXED_VALUE, FIXED_SLOPE] == 0) * 1.0  # By flags.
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
    # (channels, samples): the share of its price that a key is spared there; alike within a group.
    preferred: Floats | None = None

    def shared(self, rows: Floats) -> Floats:
        """Each of (channels, ...) summed over its group."""
        if self.leaders is None:
            return rows
        sums, groups = self._groups
        return (sums @ rows)[groups]

    @cached_property
    def _groups(self) -> tuple[sparse.csr_array, Ints]:
        assert self.leaders is not None
        groups, rows = np.unique(self.leaders, return_inverse=True)[1], np.arange(len(self.leaders))
        return sparse.csr_array((np.ones(len(rows)), (groups, rows))), groups

    @cached_property
    def flat_times(self) -> Floats:
        return np.tile(self.times, len(self.target))

    @cached_property
    def lattice(self) -> tuple[Ints, Floats] | None:
        """If all times are multiples of one step: each sample's, and their powers (multiples, 7)."""
        elapsed = self.times - self.times[0]
        for step in (np.diff(elapsed).min(initial=np.inf), 0.5, 0.1):
            ticks = np.round(elapsed / step)
            if ticks[-1] < 20 * len(ticks) and np.abs(ticks * step - elapsed).max() < 1e-5 * step:
                powers = _powers(np.arange(ticks[-1] + 1) * step).T.copy()
                return np.tile(ticks.astype(np.int32), len(self.target)), powers
        return None

    @cached_property
    def fitted(self) -> Mask:
        return self.flags & LOCKED == 0

    @cached_property
    def automatic(self) -> bool:
        return bool((self.flags & AUTOMATIC).any())

    @cached_property
    def open(self) -> Mask:
        """(channels, samples): where a key may be put."""
        return self.flags & (BARRED | OFF_FRAME) == 0

    def open_or_off_frame(self, samples: Mask) -> Mask:
        return self.open | ((self.flags & BARRED == 0) & samples)

    @cached_property
    def nearest_open(self) -> Ints:
        return _nearest_true(self.open | (self.flags & KEYED > 0))

    @cached_property
    def nearest_preferred(self) -> Ints:
        """Where a channel has none nearer, it is one of its ends."""
        assert self.preferred is not None
        return _nearest_true((self.open & (self.preferred > 0)) | (self.flags & KEYED > 0))


class Knots:
    """A choice of key times."""

    def __init__(self, tracks: Tracks, at: Ints) -> None:
        self.tracks, self.at = tracks, at
        self.times = tracks.flat_times.take(at)
        self.starts = np.empty(len(at) + 1, np.int32)
        self.starts[:-1], self.starts[-1] = at, tracks.target.size
        self.counts = self.starts[1:] - self.starts[:-1]  # Samples in each key's segment.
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

    def shared(self, values: Floats, keys: Ints) -> Floats:
        """Each of `values`, which belong to `keys`, summed over its group.

        A key inside a locked stretch is there only to keep step, and counts for nothing.
        """
        if self.tracks.leaders is None:
            return values
        twins, fitted = self.twins[keys], self.flags[keys] & LOCKED == 0
        return np.bincount(twins, np.where(fitted, values, 0))[twins]

    def with_key_between(self, first: Ints, last: Ints, places: Ints) -> tuple["Knots", Ints]:
        """With one key from each `first` to its `last`, moved or new. Also returns those keys."""
        if last[0] > first[0] + 1:
            at, middle = self.at.copy(), first + 1
        else:
            copies = np.ones(len(self), int)
            copies[first] = 2
            at, middle = np.repeat(self.at, copies), first + 1 + np.arange(len(first))
        at[middle] = places
        return Knots(self.tracks, at), middle

    def ends(self, keys: Floats) -> Floats:
        """(4, keys): the value and slope at each segment's start and end, from keys (2, keys)."""
        ends = np.zeros((4, len(self)))
        ends[:2], ends[2:, :-1] = keys, keys[:, 1:]
        return ends

    @cached_property
    def _elapsed(self) -> tuple[Floats, sparse.csr_array]:
        """A table of the powers of times since a key, and (keys, its rows) for their samples."""
        tracks = self.tracks
        if tracks.lattice:
            ticks, table = tracks.lattice
            rows = ticks - np.repeat(ticks.take(self.at), self.counts)
        else:
            table = _powers(tracks.flat_times - np.repeat(self.times, self.counts)).T.copy()
            rows = np.arange(len(table), dtype=np.int32)
        entries = (tracks.flat_times, rows, self.starts)
        return table, sparse.csr_array(entries, shape=(len(self), len(table)))

    def _moments(self, values: Floats, count: int, segments: Ints | None) -> tuple[Floats, Floats]:
        """Sums (count, segments) of `values` times the first powers of u, and the segments' gaps."""
        table, summing = self._elapsed
        summing.data = values.ravel()
        sums, gaps = summing @ table[:, :count], self.gaps
        if segments is not None:
            sums, gaps = sums.take(segments, 0), gaps.take(segments)
        moments = _powers(1 / gaps, count)
        moments *= sums.T
        return moments, gaps

    def gram(self, weights: Floats, segments: Ints | None = None) -> Floats:
        """(4, 4, segments): each one's normal matrix, over the keys at its two ends."""
        moments, gaps = self._moments(weights, 7, segments)
        gram = (_GRAMS[self.tracks.straight].reshape(16, 7) @ moments).reshape(4, 4, -1)
        gram[1::2] *= gaps
        gram[:, 1::2] *= gaps
        return gram

    def right_sides(self, weighted_goal: Floats, segments: Ints | None = None) -> Floats:
        """(4, segments): each one's right-hand side."""
        moments, gaps = self._moments(weighted_goal, 4, segments)
        right_sides = _SHAPES[self.tracks.straight] @ moments
        right_sides[1::2] *= gaps
        return right_sides

    @cached_property
    def basis(self) -> sparse.csr_array:
        """(all samples, 2 * keys): from values and slopes to samples. Zero where locked."""
        (table, summing), fitted = self._elapsed, self.tracks.fitted.ravel()
        elapsed = table[:, 1].take(summing.indices) * fitted
        u = elapsed * np.repeat(1 / self.gaps, self.counts)
        data = np.empty((len(u), 4))
        if self.tracks.straight:
            data[:, 0], data[:, 2], data[:, 1::2] = fitted - u, u, 0
        else:
            bulge, share = elapsed * (1 - u), u * u * (3 - 2 * u)
            back = -bulge * u
            data[:, 0], data[:, 1], data[:, 2], data[:, 3] = (
                fitted - share,
                bulge + back,
                share,
                back,
            )
        own = 2 * np.arange(len(self), dtype=np.int32)[:, None] + np.arange(4, dtype=np.int32)
        own[-1, 2:] = own[-1, :2]
        columns = np.repeat(own, self.counts, axis=0).ravel()
        starts = np.arange(0, data.size + 1, 4, dtype=np.int32)
        return sparse.csr_array((data.ravel(), columns, starts), shape=(len(u), 2 * len(self)))

    @cached_property
    def _transposed_basis(self) -> sparse.csc_array:
        return self.basis.T

    def spread(self, keys: Floats) -> Floats:
        """(keys, 2) to (channels, samples)."""
        return (self.basis @ keys.ravel()).reshape(self.tracks.target.shape)

    def gather(self, samples: Floats) -> Floats:
        """The transpose of `spread`."""
        return (self._transposed_basis @ samples.ravel()).reshape(-1, 2)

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
        self.all = stiffness = stiffness.astype(float, copy=False)
        self.slopes = np.minimum(stiffness, usual)
        self.fitted = self.all * tracks.fitted


class LeastSquares:
    """The normal equations of each channel by itself, for one choice of keys."""

    def __init__(self, knots: Knots, weights: Weights) -> None:
        self.knots = knots
        self.gram = gram = knots.gram(weights.fitted)
        self.own, self.onward = gram[:2, :2].copy(), gram[:2, 2:]  # Blocks (2, 2, keys).
        self.own[:, :, 1:] += gram[2:, 2:, :-1]

        at_keys, pull = weights.all.take(knots.at), np.empty((2, len(knots)))
        pull[0] = at_keys * 1e-9
        pull[1] = slope_pulls(knots.gaps, np.concatenate([[1], knots.gaps[:-1]]))
        pull[1] *= weights.slopes.take(knots.at)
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
        backward = _bands(self.own[:, :, ::-1], blocks.transposed(self.onward[:, :, -2::-1]))
        return _schur(self._factor), _schur(factorised(backward)[:, ::-1], 1)


def slope_pulls(after: Floats, before: Floats) -> Floats:
    """For keys with these gaps, in frames, on their two sides."""
    return SLOPE_PULL / 10 + SLOPE_PULL * ((after < 2.5) + 1.0 * (before < 2.5))


def _nearest_true(mask: Mask) -> Ints:
    """For each place in the flattened mask."""
    true = np.flatnonzero(mask)
    edges = np.concatenate([[0], (true[:-1] + true[1:]) // 2 + 1, [mask.size]])
    return np.repeat(true, np.diff(edges))


def _powers(x: Floats, count: int = 7) -> Floats:
    powers = np.empty((count, len(x)))
    powers[0], powers[1] = 1, x
    for power in range(2, count):
        np.multiply(powers[power - 1], x, out=powers[power])
    return powers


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


def _schur(factor: Floats, first: int = 0) -> Floats:
    """Each key's block, once all the keys before it have been eliminated.

    `first` is the column of the first key's value.
    """
    a, b, c = factor[0, first::2], factor[1, first::2], factor[0, 1 - first :: 2]
    return np.array([[a * a, a * b], [a * b, b * b + c * c]])
