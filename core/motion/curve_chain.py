"""Many curves end to end in one set of arrays, so that Python's overhead is paid once for all."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints, Mask
from .curve import ALIGNED, BEZIER, CONSTANT, ON_KEY, Curve, solve_rising

LONGEST_UNCUT = 1000  # Keys. Cutting a shorter curve to size costs more time than it saves.
# Many small curves are worked on together, in groups that fit the processor's cache and leave a
# job time to pause. A curve's own overhead is worth so many of its keys or values.
GROUP_SIZE = 30_000
CURVE_OVERHEAD = 60


@dataclass(frozen=True, eq=False)
class CurveChain:
    """The fields are those of `Curve`. A key is an index into the keys of all the curves."""

    keys: Floats  # (keys, 2)
    left: Floats
    right: Floats
    interpolation: Ints  # (keys,)
    origins: Ints  # (keys,): each one's index in the curve that it came from, or -1
    handle_types: Ints  # (keys, 2)
    starts: Ints  # (curves + 1,): where each curve's keys start
    extrapolates: Mask  # (curves,)

    @classmethod
    def of(
        cls, curves: Sequence[Curve], start: float = -np.inf, end: float = np.inf
    ) -> "CurveChain":
        """With at least the keys that shape the curves from `start` to `end`, and one more."""
        curves = list(curves)
        cut = np.zeros(len(curves), np.int64)
        for number, curve in enumerate(curves):
            if len(curve.keys) > LONGEST_UNCUT:
                part = curve.keys_around(start, end)
                curves[number] = curve.select(part)
                cut[number] = part.start
        counts = np.array([len(curve.keys) for curve in curves])
        starts = np.append(0, np.cumsum(counts))
        types = [
            np.full(curve.keys.shape, ALIGNED) if curve.handle_types is None else curve.handle_types
            for curve in curves
        ]
        return cls(
            np.concatenate([curve.keys for curve in curves], dtype=float),
            np.concatenate([curve.left for curve in curves], dtype=float),
            np.concatenate([curve.right for curve in curves], dtype=float),
            np.concatenate([curve.interpolation for curve in curves]),
            np.arange(starts[-1]) + np.repeat(cut - starts[:-1], counts),
            np.concatenate(types).astype(np.uint8, copy=False),
            starts,
            np.array([curve.extrapolates for curve in curves]),
        )

    @classmethod
    def of_reduced(cls, curves: Sequence[Curve]) -> "CurveChain":
        """Of whole curves that know their origins, and keep them."""
        origins = [curve.origins for curve in curves if curve.origins is not None]
        return replace(cls.of(curves), origins=np.concatenate(origins))

    def curve(self, number: int) -> Curve:
        part = slice(self.starts[number], self.starts[number + 1])
        return Curve(
            self.keys[part],
            self.left[part],
            self.right[part],
            self.interpolation[part],
            bool(self.extrapolates[number]),
            origins=self.origins[part],
            handle_types=self.handle_types[part],
        )

    def curves(self) -> list[Curve]:
        return [self.curve(number) for number in range(len(self.extrapolates))]

    @cached_property
    def whole(self) -> Curve:
        """All the keys as one curve, for what looks at one key or one segment at a time."""
        return Curve(self.keys, self.left, self.right, self.interpolation)

    @property
    def times(self) -> Floats:
        return self.whole.times

    @property
    def values(self) -> Floats:
        return self.keys[:, 1]

    @property
    def firsts(self) -> Ints:
        return self.starts[:-1]

    @cached_property
    def lasts(self) -> Ints:
        return self.starts[1:] - 1

    @cached_property
    def numbers(self) -> Ints:
        """(keys,): the curve that each belongs to."""
        return np.repeat(np.arange(len(self.extrapolates)), np.diff(self.starts))

    @cached_property
    def leads_on(self) -> Mask:
        """(keys,): those that start a segment, which is all but each curve's last."""
        leads_on = np.ones(len(self.keys), bool)
        leads_on[self.lasts] = False
        return leads_on

    @cached_property
    def flat(self) -> Mask:
        """(keys,): those that start a segment on which the curve stands still."""
        return np.append(self.whole.flat, False) & self.leads_on

    def keys_before(self, times: Floats) -> Ints:
        """(curves, times): the last key up to each rising time, or the one before the first."""
        curves, count = len(self.extrapolates), len(times) + 1
        places = self.numbers * count + np.searchsorted(times, self.times - ON_KEY)
        running = np.cumsum(np.bincount(places, minlength=curves * count))
        return running.reshape(curves, count)[:, :-1] - 1

    @cached_property
    def _segments(self) -> tuple[Floats, Floats]:
        """One over each segment's length in frames, or zero if it holds, and its polynomials.

        Those are the powers 1 to 3 of its share of that length, and then of its value: (6, keys).
        If all segments are straight, their rises (1, keys) stand in.
        """
        moves = self.leads_on & (self.interpolation != CONSTANT)
        gaps = np.diff(self.times, append=0)
        rates = np.divide(1, gaps, out=np.zeros(len(moves)), where=moves)
        rises = np.where(self.leads_on, np.diff(self.values, append=0), 0)
        curved = np.flatnonzero(self.leads_on & (self.interpolation == BEZIER))
        if not len(curved):
            return rates, rises[None]
        cubics = np.zeros((6, len(self.keys)))
        cubics[0] = 1
        cubics[3] = rises
        for power, (frames, values) in enumerate(self.whole.cubics(curved)[1:]):
            cubics[power].put(curved, frames * rates.take(curved))
            cubics[3 + power].put(curved, values)
        return rates, cubics

    def at(self, times: Floats) -> Floats:
        """(curves, times): what `Curve.keyed_at` gives for each, at rising times."""
        before = np.maximum(self.keys_before(times), self.firsts[:, None])
        rates, cubics = self._segments
        u = np.maximum((times - self.times.take(before)) * rates.take(before), 0)
        if len(cubics) == 1:
            values = self.values.take(before) + u * cubics[0].take(before)
        else:
            x1, x2, x3, y1, y2, y3 = cubics.take(before, 1)
            u = solve_rising(x1.ravel(), x2.ravel(), x3.ravel(), u.ravel()).reshape(u.shape)
            values = self.values.take(before) + u * (y1 + u * (y2 + u * y3))
        for number in np.flatnonzero(self.extrapolates).tolist():
            values[number] = self.curve(number).keyed_at(times)
        return values


def groups_of(sizes: Iterable[int]) -> Iterator[slice]:
    """Cut a row of curves, which have so many keys or values, into groups of about equal work."""
    start = end = work = 0
    for end, size in enumerate(sizes, 1):
        work += size + CURVE_OVERHEAD
        if work >= GROUP_SIZE:
            yield slice(start, end)
            start = end
            work = 0
    if start < end:
        yield slice(start, end)


def curves_at(curves: Sequence[Curve], times: Floats) -> Floats:
    """Return (curves, times): what `Curve.at` gives for each."""
    values = np.empty((len(curves), len(times)))
    # With many times, a curve's own overhead no longer counts.
    can_chain = 0 < len(times) <= LONGEST_UNCUT and bool((times[:-1] <= times[1:]).all())
    chained = []
    for number, curve in enumerate(curves):
        if curve.player or curve.extrapolates or not can_chain:
            values[number] = curve.at(times)
        elif curve.is_flat:
            values[number] = curve.keys[0, 1]
        else:
            chained.append(number)
    for group in groups_of([len(times)] * len(chained)):
        chain = CurveChain.of([curves[number] for number in chained[group]], times[0], times[-1])
        values[chained[group]] = chain.at(times)
    return values
