"""Keyed curves, played as Blender plays an F-curve."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints, Mask

# Blender's numbers for a key's interpolation. Those above BEZIER are its easing equations.
CONSTANT, LINEAR, BEZIER = 0, 1, 2
FREE, AUTO, VECTOR, ALIGNED, AUTO_CLAMPED = range(5)  # And its numbers for a handle's type.
KEYFRAME, EXTREME, BREAKDOWN = range(3)  # And those for a key's type.
# Blender takes a time this close to a key, in frames, to be on it.
ON_KEY = 1e-4


@dataclass(frozen=True, eq=False)
class Curve:
    """Keys in time order. A key's interpolation holds until the next key."""

    keys: Floats  # (keys, 2): frame and value
    left: Floats  # (keys, 2): the handles' frame and value
    right: Floats
    interpolation: Ints  # (keys,)
    extrapolates: bool = False  # Goes on in a straight line past its ends, instead of holding.
    # Plays the curve where the keys alone do not say it all: easing equations and modifiers.
    player: Callable[[Floats], Floats] | None = None
    # In a reduced curve, the index of the source key that each key is, or -1 for a new one.
    origins: Ints | None = None
    handle_types: Ints | None = None  # (keys, 2): left and right, where they are known
    # (keys,): in a reduced curve, the types of the keys that have none of their own in the source
    key_types: Ints | None = None

    @classmethod
    def linear(cls, times: Floats, values: Floats) -> "Curve":
        keys = np.stack([times, values], axis=1)
        return cls(keys, keys, keys, np.full(len(keys), LINEAR, np.uint8))

    def __len__(self) -> int:
        return len(self.keys)

    @cached_property
    def times(self) -> Floats:
        return np.ascontiguousarray(self.keys[:, 0])

    @property
    def values(self) -> Floats:
        return self.keys[:, 1]

    @cached_property
    def flat(self) -> Mask:
        """(keys - 1,): the segments on which the curve stands still."""
        values, kinds = self.values, self.interpolation[:-1]
        level = (self.right[:-1, 1] == values[:-1]) & (self.left[1:, 1] == values[1:])
        return (values[:-1] == values[1:]) & ((kinds <= LINEAR) | ((kinds == BEZIER) & level))

    @cached_property
    def is_flat(self) -> bool:
        """From its first key to its last. Most curves of a game character are."""
        if len(self.keys) == 1:
            return True
        if self.keys[0, 1] != self.keys[-1, 1]:
            return False
        is_one_line = len(self.keys) == 2 and self.interpolation[0] <= LINEAR
        return bool(is_one_line or self.flat.all())

    def same_keys(self, other: "Curve") -> bool:
        names = ("keys", "left", "right", "interpolation")
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in names)

    def scaled(self, factor: float) -> "Curve":
        if factor == 1:
            return self
        keys, left, right = (points * [1, factor] for points in (self.keys, self.left, self.right))
        return replace(self, keys=keys, left=left, right=right, player=None)

    def select(self, indices: Ints | slice) -> "Curve":
        """A curve of only these keys."""
        if isinstance(indices, slice):
            origins = np.arange(*indices.indices(len(self)))
        else:
            origins = np.arange(len(self))[indices]
        return Curve(
            self.keys[indices],
            self.left[indices],
            self.right[indices],
            self.interpolation[indices],
            self.extrapolates,
            origins=origins,
            handle_types=None if self.handle_types is None else self.handle_types[indices],
            key_types=None if self.key_types is None else self.key_types[indices],
        )

    def keys_around(self, start: float, end: float) -> slice:
        """The keys from `start` to `end`, and two more on either side."""
        first, last = self.times.searchsorted((start - ON_KEY, end + ON_KEY)).tolist()
        return slice(max(first - 2, 0), min(last + 2, len(self)))

    def with_keys_at(self, times: Floats) -> "Curve":
        """The same shape, with a key on each of these rising times where that is possible.

        It is not inside an easing equation, past the ends of a curve that extrapolates, or where
        the pieces would need handles so long that Blender shortens them.
        """
        times = times.astype(np.float32).astype(float)
        before = np.searchsorted(self.times, times + 2 * ON_KEY) - 1
        inside = (before >= 0) & (before < len(self) - 1)
        possible = np.where(inside, self.interpolation[before] <= BEZIER, not self.extrapolates)
        if self.extrapolates and self.interpolation[-1] not in (CONSTANT, BEZIER):
            # It carries on along the line from the key before the last, which must not change.
            possible &= (before != len(self) - 2) | (self.interpolation[before] == LINEAR)
        new = possible & (np.abs(times - self.times[before]) > 2 * ON_KEY)
        if not new.any():
            return self
        times, before, inside = times[new], before[new], inside[new]
        points, level = np.stack([times, self.keyed_at(times)], axis=1), np.array([1 / 3, 0])
        kinds = np.where(inside, self.interpolation[before], LINEAR)
        origins = np.arange(len(self)) if self.origins is None else self.origins
        keys = np.insert(self.keys, before + 1, points, axis=0)
        left = np.insert(self.left.astype(float), before + 1, points - level, axis=0)
        right = np.insert(self.right.astype(float), before + 1, points + level, axis=0)
        interpolation = np.insert(self.interpolation, before + 1, kinds)
        # For each new segment, the old one that it is part of.
        segments = np.insert(np.arange(len(self)), before + 1, before)[:-1]
        interpolation[:-1][segments == len(self) - 1] = LINEAR
        split = np.flatnonzero(np.isin(segments, before[kinds == BEZIER]))
        if len(split):
            cubics = self.cubics(segments[split])
            starts, ends = (_parameters(cubics, keys[split + side, 0]) for side in (0, 1))
            right[split] = keys[split] + _handles(cubics, starts, ends - starts)
            left[split + 1] = keys[split + 1] - _handles(cubics, ends, ends - starts)
            too_long = right[split, 0] > keys[split + 1, 0] + ON_KEY
            too_long |= left[split + 1, 0] < keys[split, 0] - ON_KEY
            if too_long.any():
                return self.with_keys_at(times[~np.isin(before, segments[split[too_long]])])
        keys, left, right = (p.astype(np.float32).astype(float) for p in (keys, left, right))
        origins = np.insert(origins, before + 1, -1)
        types = None
        if self.handle_types is not None:
            types = np.insert(self.handle_types, before + 1, ALIGNED, axis=0)
        return Curve(keys, left, right, interpolation, self.extrapolates, None, origins, types)

    def at(self, times: Floats) -> Floats:
        return self.player(times) if self.player else self.keyed_at(times)

    def keyed_at(self, times: Floats) -> Floats:
        """The values that the keys alone give, with easing equations read as straight lines."""
        if not len(times) or (self.is_flat and not self.extrapolates):
            return np.full(len(times), self.keys[0, 1], float)
        first, last = np.searchsorted(self.times, (times.min(), times.max() + ON_KEY))
        near = slice(max(first - 1, 0), last + 1)
        key_times, key_values = self.keys[near].T.astype(float)
        values = np.interp(times, key_times, key_values)
        if (self.interpolation[near] != LINEAR).any():
            before = np.searchsorted(key_times, times + ON_KEY) - 1
            inside = (before >= 0) & (before < len(key_times) - 1)
            kinds = np.where(inside, self.interpolation[near][before], LINEAR)
            held, curved = kinds == CONSTANT, kinds == BEZIER
            values[held] = key_values[before[held]]
            values[curved] = self._bezier(before[curved] + near.start, times[curved])
        if self.extrapolates:
            slope_in, slope_out = self.slope(0, -1), self.slope(len(self) - 1, 1)
            values += np.minimum(times - self.times[0], 0) * slope_in
            values += np.maximum(times - self.times[-1], 0) * slope_out
        return values

    def slope(self, key: int, side: int) -> float:
        """The curve's slope just before (-1) or just after (+1) a key."""
        other = key + side
        if 0 <= other < len(self):
            kind = self.interpolation[min(key, other)]
        else:  # Past an end, where extrapolation carries on from the end key.
            kind, other = self.interpolation[key], key - side
        if kind == BEZIER:
            toward = (self.left if side < 0 else self.right)[key]
        elif kind == CONSTANT or len(self) == 1:
            return 0.0
        else:
            toward = self.keys[other]
        run, rise = toward - self.keys[key].astype(float)
        return float(rise / run) if run else 0.0

    def _bezier(self, before: Ints, times: Floats) -> Floats:
        if not len(before):
            return times
        first = before.min()
        cubics = self.cubics(np.arange(first, before.max() + 1)).take(before - first, axis=2)
        u = _parameters(cubics, times)
        y0, y1, y2, y3 = cubics[:, 1]
        return y0 + u * (y1 + u * (y2 + u * y3))

    def cubics(self, segments: Ints) -> Floats:
        """(4, 2, segments): frame and value as polynomials in the Bézier parameter."""
        start = _rows(self.keys, segments)
        span = _rows(self.keys, segments + 1) - start
        out = _rows(self.right, segments) - start
        back = _rows(self.left, segments + 1) - start - span
        for handle in (out, back):  # Blender shortens a handle that reaches past the other key.
            handle *= span[0] / np.maximum(np.abs(handle[0]), span[0])
        return np.array([start, 3 * out, 3 * (span + back - 2 * out), 3 * (out - back) - 2 * span])


def _rows(points: Floats, keys: Ints) -> Floats:
    """Return (2, keys): the frames and values of some points, each row in one piece of memory."""
    return np.ascontiguousarray(points.take(keys, 0).T)


def _parameters(cubics: Floats, times: Floats) -> Floats:
    """The Bézier parameter at which each segment reaches its time."""
    x0, x1, x2, x3 = cubics[:, 0]
    span = x1 + x2 + x3
    return solve_rising(x1 / span, x2 / span, x3 / span, np.maximum(times - x0, 0) / span)


def _handles(cubics: Floats, u: Floats, lengths: Floats) -> Floats:
    """(n, 2): the handles at `u` of pieces that cover these `lengths` of the parameter."""
    return ((cubics[1] + u * (2 * cubics[2] + 3 * u * cubics[3])) * lengths / 3).T


def solve_rising(c1: Floats, c2: Floats, c3: Floats, goal: Floats) -> Floats:
    """The u in [0, 1] at which a rising cubic through (0, 0) and (1, 1) reaches `goal`."""
    if max(np.abs(c2).max(), np.abs(c3).max()) < 1e-3:  # Handles at a third, but for rounding.
        return goal - (goal * (c1 + goal * (c2 + goal * c3)) - goal) / (
            c1 + goal * (2 * c2 + 3 * goal * c3)
        )
    u, low, high = goal, np.zeros(len(goal)), np.ones(len(goal))
    for _ in range(60):  # Newton's method, bisecting where it leaves the bracket.
        miss = u * (c1 + u * (c2 + u * c3)) - goal
        unsolved = np.abs(miss) > 1e-10
        if not unsolved.any():
            break
        low, high = np.where(miss < 0, u, low), np.where(miss > 0, u, high)
        guess = u - miss / np.maximum(c1 + u * (2 * c2 + 3 * u * c3), 1e-12)
        guess = np.where((guess > low) & (guess < high), guess, (low + high) / 2)
        u = np.where(unsolved, guess, u)
    return u
