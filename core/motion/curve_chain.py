"""Many curves end to end in one set of arrays, so that Python's overhead is paid once for all."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints, Mask
from .curve import ALIGNED, BEZIER, CONSTANT, ON_KEY, Curve, solve_rising

LONGEST_UNCUT = 1000  # Keys. Cutting a shorter curve to size costs more time than it saves.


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
        parts = [
            curve.keys_around(start, end) if len(curve) > LONGEST_UNCUT else slice(0, len(curve))
            for curve in curves
        ]
        counts = np.array([part.stop - part.start for part in parts])
        starts = np.append(0, np.cumsum(counts))
        cut = np.array([part.start for part in parts])
        pairs = list(zip(curves, parts, strict=True))
        types = np.full((starts[-1], 2), ALIGNED, np.uint8)
        for first, (curve, part) in zip(starts.tolist(), pairs, strict=False):
            if curve.handle_types is not None:
                types[first : first + part.stop - part.start] = curve.handle_types[part]
        return cls(
            np.concatenate([curve.keys[part] for curve, part in pairs], dtype=float),
            np.concatenate([curve.left[part] for curve, part in pairs], dtype=float),
            np.concatenate([curve.right[part] for curve, part in pairs], dtype=float),
            np.concatenate([curve.interpolation[part] for curve, part in pairs]),
            np.arange(starts[-1]) + np.repeat(cut - starts[:-1], counts),
            types,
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

    def at(self, times: Floats) -> Floats:
        """(curves, times): what `Curve.keyed_at` gives for each, at rising times."""
        before = np.maximum(self.keys_before(times), self.firsts[:, None])
        spans = np.zeros((2, len(self.keys)))
        spans[:, :-1] = (self.keys[1:] - self.keys[:-1]).T
        moves = self.leads_on & (self.interpolation != CONSTANT)
        rates = np.divide(1, spans[0], out=np.zeros(len(moves)), where=moves)
        u = np.maximum((times - self.times.take(before)) * rates.take(before), 0)
        curved = np.flatnonzero(self.leads_on & (self.interpolation == BEZIER))
        if len(curved):
            # (frame or value, powers 1 to 3, keys), with frames as shares of their segment's.
            cubics = np.zeros((2, 3, len(self.keys)))
            cubics[0, 0], cubics[1, 0] = 1, spans[1]
            cubics[:, :, curved] = self.whole.cubics(curved)[1:].swapaxes(0, 1)
            cubics[0][:, curved] *= rates[curved]
            x1, x2, x3 = cubics[0].take(before.ravel(), 1)
            u = solve_rising(x1, x2, x3, u.ravel()).reshape(u.shape)
            y1, y2, y3 = cubics[1].take(before, 1)
            values = self.values.take(before) + u * (y1 + u * (y2 + u * y3))
        else:
            values = self.values.take(before) + u * spans[1].take(before)
        for number in np.flatnonzero(self.extrapolates).tolist():
            values[number] = self.curve(number).keyed_at(times)
        return values
