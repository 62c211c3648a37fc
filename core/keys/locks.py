"""Where a curve must keep its own keys, and how fitted keys join up with them."""

from dataclasses import dataclass, field

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..motion.clip import nearest
from ..motion.curve import BEZIER, CONSTANT, ON_KEY, Curve
from .spline import BARRED, FIXED_SLOPE, FIXED_VALUE, KEYED, LOCKED


@dataclass(eq=False)
class Locks:
    """One channel. A segment runs from a source key to the next; a locked one stays as it is."""

    source: Curve
    locked: Mask  # (segments,)
    needed: Mask  # (keys,): false for a key inside a flat stretch, which may go even if locked
    slopes: dict[int, float] = field(default_factory=dict)  # Fixed slopes, by source key.

    @classmethod
    def of(cls, source: Curve, shortest_hold: float) -> "Locks":
        """Locks steps, easing equations, and holds of at least `shortest_hold` frames."""
        kinds, flat = source.interpolation[:-1], source.flat
        locked = (kinds == CONSTANT) | (kinds > BEZIER)
        edges = np.flatnonzero(np.diff(flat, prepend=False, append=False)).reshape(-1, 2)
        lengths = np.diff(source.times[edges], axis=1)[:, 0]
        for start, end in edges[lengths >= shortest_hold]:
            locked[start:end] = True
        needed = np.ones(len(source), bool)
        needed[1:-1] = ~(
            flat[:-1] & (kinds[:-1] == kinds[1:]) & (flat[1:] | (kinds[1:] == CONSTANT))
        )
        return cls(source, locked, needed)

    def lock(self, start: float, end: float) -> bool:
        """Lock every segment that reaches between two times. Returns whether any was open."""
        times = self.source.times
        first = max(int(np.searchsorted(times, start + ON_KEY)) - 1, 0)
        segments = self.locked[first : np.searchsorted(times, end - ON_KEY)]
        changed = not segments.all()
        segments[:] = True
        return changed

    def window(self, start: float, end: float) -> "Locks":
        """The part that plays between two times. Locking it locks the whole's segments too."""
        times = self.source.times
        first = max(int(np.searchsorted(times, start + ON_KEY)) - 1, 0)
        last = min(int(np.searchsorted(times, end - ON_KEY)), len(times) - 1)
        last = max(first, last)
        slopes = {key - first: slope for key, slope in self.slopes.items()}
        keys = slice(first, last + 1)
        needed = self.needed[keys].copy()
        needed[[0, -1]] = True
        return Locks(self.source.select(keys), self.locked[first:last], needed, slopes)

    def locked_at(self, times: Floats) -> Mask:
        """Whether the source plays from each time on."""
        segments = np.searchsorted(self.source.times, times + ON_KEY)
        return np.concatenate([[True], self.locked, [True]])[segments]

    def _kept(self) -> tuple[Mask, Mask]:
        """(keys,): those that stay, and those with a fitted segment on either side."""
        sides = np.concatenate([[True], self.locked, [True]])
        open_side = ~(sides[:-1] & sides[1:])
        return (sides[:-1] | sides[1:]) & (self.needed | open_side), open_side

    def kept_times(self) -> Floats:
        return self.source.times[self._kept()[0]]

    def mark(self, times: Floats, flags: Ints, guide: Floats) -> None:
        """Set one channel's row of a `Tracks`."""
        locked = self.locked_at(times)
        before = np.append(locked[0], locked[:-1])
        flags[locked & before] = BARRED
        flags[locked] |= LOCKED
        flags[locked != before] |= KEYED | FIXED_VALUE
        flags[[0, -1]] |= KEYED | FIXED_VALUE

        joins = np.union1d(np.flatnonzero(locked != before), [0, len(times) - 1])
        keys = np.searchsorted(self.source.times, times[joins] - ON_KEY)
        for sample, key in zip(joins.tolist(), keys.tolist(), strict=True):
            if key < len(self.source) and abs(self.source.times[key] - times[sample]) <= ON_KEY:
                slope = self.slopes.get(key, self._shared_slope(key))
                if slope is not None:
                    flags[sample] |= FIXED_SLOPE
                    guide[sample] = slope

    def _shared_slope(self, key: int) -> float | None:
        """Beside a locked Bézier segment, the key's slope if its handles are in line."""
        beside = [s for s in (key - 1, key) if 0 <= s < len(self.locked) and self.locked[s]]
        if not any(self.source.interpolation[segment] == BEZIER for segment in beside):
            return None
        into, out = self.source.slope(key, -1), self.source.slope(key, 1)
        in_line = abs(into - out) <= 1e-3 * max(abs(into), abs(out))
        return (into if beside[0] < key else out) if in_line else None

    def reduced(self, times: Floats, fitted: Floats) -> Curve:
        """The locked source keys, merged with fitted keys (n, 2) of value and slope at `times`."""
        source = self.source
        if self.locked.all():
            return source.select(np.flatnonzero(self.needed))
        sides = np.concatenate([[True], self.locked, [True]])
        is_kept, open_side = self._kept()
        kept = np.flatnonzero(is_kept)
        closest = nearest(source.times, times)
        on_kept = (np.abs(source.times[closest] - times) <= ON_KEY) & is_kept[closest]
        new = ~on_kept & ~self.locked_at(times)
        joins = on_kept & open_side[closest]
        join_slopes = np.zeros(len(source))
        join_slopes[closest[joins]] = fitted[joins, 1]

        order = np.argsort(np.concatenate([source.times[kept], times[new]]), kind="stable")
        origins = np.concatenate([kept, np.full(new.sum(), -1)])[order]
        keys = np.vstack([source.keys[kept], np.stack([times[new], fitted[new, 0]], axis=1)])[order]
        keys = _rounded(keys)
        slopes = np.concatenate([join_slopes[kept], fitted[new, 1]])[order]
        is_new = origins < 0
        fitted_in, fitted_out = is_new | ~sides[:-1][origins], is_new | ~sides[1:][origins]
        interpolation = np.where(fitted_out, BEZIER, source.interpolation[origins]).astype(np.uint8)
        if fitted_in[-1] and len(keys) > 1:
            interpolation[-1] = BEZIER

        # A source handle stays where it shapes the curve, and on keys that the fit does not touch.
        untouched = ~(fitted_in | fitted_out)
        shapes_out = ~fitted_out & (interpolation == BEZIER)
        shapes_out[-1] = False
        gaps = np.diff(keys[:, 0])
        gaps = np.concatenate([gaps[:1], gaps, gaps[-1:]]) if len(gaps) else np.ones(2)
        handles = []
        for own, reach, stays in (
            (source.left, -gaps[:-1] / 3, untouched | np.roll(shapes_out, 1)),
            (source.right, gaps[1:] / 3, untouched | shapes_out),
        ):
            frames = _rounded(keys[:, 0] + reach)
            aligned = np.stack([frames, keys[:, 1] + slopes * (frames - keys[:, 0])], axis=1)
            handles.append(_rounded(np.where(stays[:, None], own[origins], aligned)))
        return Curve(
            keys, handles[0], handles[1], interpolation, source.extrapolates, None, origins
        )


def _rounded(values: Floats) -> Floats:
    """As Blender will store them."""
    return values.astype(np.float32).astype(float)
