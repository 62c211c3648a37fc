"""Where curves must keep their own keys, and how fitted keys join up with them."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Ints, Mask, following, preceding
from ..motion.curve import ALIGNED, AUTO, AUTO_CLAMPED, BEZIER, CONSTANT, FREE, LINEAR, ON_KEY
from ..motion.curve_chain import CurveChain
from .tracks import AUTOMATIC, BARRED, FIXED_SLOPE, FIXED_VALUE, KEYED, LOCKED, UNCLAMPED


@dataclass(frozen=True, eq=False)
class FittedKeys:
    """In the order of their channels, and then of their times."""

    channels: Ints
    before: Ints  # The source key on or before each, as from `CurveChain.keys_before`.
    times: Floats
    values: Floats
    slopes: Floats  # (keys, 2): arriving and leaving
    flags: Ints


@dataclass(frozen=True, eq=False)
class Locks:
    """The arrays have an entry for each source key, and are changed in place.

    A segment runs from a key to the next, and a locked one stays as it is. What lies between the
    end of one curve and the start of the next counts as locked.
    """

    source: CurveChain
    locked: Mask  # For the segment that each key starts.
    needed: Mask  # False for a key inside a flat stretch, which may go even if it is locked.
    slopes: Floats  # Those that are fixed, or else NaN.
    by_hand: Mask  # Keys that an animator set, whose times are preferred.
    keeps_types: Mask  # Keys that keep their handle types if they stay where they are.

    @classmethod
    def of(cls, source: CurveChain, shortest_hold: float, by_hand: Mask) -> "Locks":
        """Locks steps, easing equations, and holds of at least `shortest_hold` frames."""
        kinds, flat, leads_on = source.interpolation, source.flat, source.leads_on
        locked = (kinds == CONSTANT) | (kinds > BEZIER) | ~leads_on
        starts, ends = np.flatnonzero(np.diff(flat, prepend=False)).reshape(-1, 2).T
        lengths = source.times[ends] - source.times[starts]
        locked[flat] |= np.repeat(lengths >= shortest_hold, ends - starts)
        needed = np.ones(len(flat), bool)
        needed[1:] = ~(flat[:-1] & (kinds[:-1] == kinds[1:]) & (flat | (kinds == CONSTANT))[1:])
        slopes = np.full(len(flat), np.nan)
        return cls(source, locked, needed | ~leads_on, slopes, by_hand, np.zeros(len(flat), bool))

    def copy(self) -> "Locks":
        return replace(self, locked=self.locked.copy(), keeps_types=self.keeps_types.copy())

    @property
    def open_channels(self) -> Mask:
        return ~np.logical_and.reduceat(self.locked, self.source.firsts)

    def lock(self, segments: Mask) -> bool:
        """Returns whether any of them was open."""
        changed = bool((segments & ~self.locked).any())
        self.locked[segments] = True
        return changed

    def reaching_into(self, stretches: list[tuple[float, float]]) -> Mask:
        """The segments that reach into one of these rising stretches of time."""
        starts, ends = np.array([*stretches, (np.inf, np.inf)]).T
        nearest = np.searchsorted(ends - ON_KEY, self.source.times, "right")
        return starts[nearest] + ON_KEY <= following(self.source.times)

    def kept(self) -> Mask:
        """The keys that stay."""
        into, out = preceding(self.locked), self.locked
        return (into != out) | (into & self.needed)

    def mark(self, channels: Ints, before: Ints, times: Floats, flags: Ints, guide: Floats) -> None:
        """Set the flags and fixed slopes of a `Tracks`. `before` has each sample's source key."""
        locked = self.locked.take(before)
        was_locked = np.concatenate([locked[:, :1], locked[:, :-1]], axis=1)
        joins = locked != was_locked
        joins[:, [0, -1]] = True
        flags[locked & was_locked] = BARRED
        flags[locked] |= LOCKED
        flags[joins] |= KEYED | FIXED_VALUE
        if self.keeps_types.any():
            stays = self.keeps_types.take(before) & self._on_key(channels[:, None], before, times)
            left, right = self.source.handle_types[before[stays]].T
            rules = np.select([left == AUTO_CLAMPED, left == AUTO], [0, UNCLAMPED], -1)
            rules = np.where((left == right) & (rules >= 0), AUTOMATIC | rules, 0)
            flags[stays] = flags[stays] & (0xFF ^ AUTOMATIC) | rules

        rows, samples = np.nonzero(joins)
        keys = np.maximum(before[rows, samples], 0)
        on_key = self._on_key(channels[rows], keys, times[samples])
        slopes = np.where(on_key, self._join_slopes(keys), np.nan)
        # Blender levels an automatic handle at the end of a curve and beside a hold.
        source, automatic = self.source, flags[rows, samples] & AUTOMATIC > 0
        ends = ~(source.leads_on[keys] & source.leads_on[keys - 1])
        holds = (
            source.flat[keys] & self.locked[keys] | source.flat[keys - 1] & self.locked[keys - 1]
        )
        level = automatic & on_key & (ends | holds) & (np.nan_to_num(slopes) == 0)
        slopes[level], fixed = 0, level | ~np.isnan(slopes)
        flags[rows[~level], samples[~level]] &= 0xFF ^ AUTOMATIC
        flags[rows[fixed], samples[fixed]] |= FIXED_SLOPE
        guide[rows[fixed], samples[fixed]] = slopes[fixed]

    def _on_key(self, channels: Ints, before: Ints, times: Floats) -> Mask:
        own = self.source.numbers.take(before) == channels
        return own & (np.abs(self.source.times.take(before) - times) <= ON_KEY)

    def _join_slopes(self, keys: Ints) -> Floats:
        """The fixed ones, and those beside a locked Bézier segment whose handles are in line."""
        source = self.source
        curved = self.locked & source.leads_on & (source.interpolation == BEZIER)
        slopes = self.slopes[keys]
        for row in np.flatnonzero(np.isnan(slopes) & (curved[keys - 1] | curved[keys])):
            number, key = source.numbers[keys[row]], keys[row]
            curve, index = source.curve(number), key - source.firsts[number]
            into, out = curve.slope(index, -1), curve.slope(index, 1)
            if abs(into - out) <= 1e-3 * max(abs(into), abs(out)):
                slopes[row] = into if curved[key - 1] else out
        return slopes

    def reduced(self, fitted: FittedKeys, kept: Mask, kind: str) -> CurveChain:
        """The source keys that are `kept`, merged with fitted keys of the plan's `kind`."""
        source, locked = self.source, self.locked
        on_source = self._on_key(fitted.channels, fitted.before, fitted.times)
        joins = on_source & kept[fitted.before]
        new = np.flatnonzero(~joins & ~locked[fitted.before])
        old = np.flatnonzero(kept)
        order = np.argsort(np.concatenate([2 * old, 2 * fitted.before[new] + 1]), kind="stable")
        # For each key of the result, its source key or the one before it, and its fitted key or -1.
        sources = np.concatenate([old, fitted.before[new]])[order]
        fits = np.full(len(locked), -1)
        fits[fitted.before[joins]] = np.flatnonzero(joins)
        fits = np.concatenate([fits[old], new])[order]
        is_new = order >= len(old)
        counts = np.bincount(source.numbers[sources], minlength=len(source.firsts))
        starts = np.append(0, np.cumsum(counts))
        firsts, lasts = starts[:-1], starts[1:] - 1

        keys = source.keys[sources]
        keys[is_new] = np.stack([fitted.times, fitted.values], axis=1)[fits[is_new]]
        fitted_in, fitted_out = is_new | ~locked[sources - 1], ~locked[sources]
        touched = fitted_in | fitted_out
        interpolation = source.interpolation[sources]
        interpolation[fitted_out] = LINEAR if kind == "linear" else BEZIER
        interpolation[lasts[fitted_in[lasts]]] = LINEAR if kind == "linear" else BEZIER
        arriving, leaving = np.vstack([fitted.slopes, [0, 0]])[fits].T
        flags = np.append(fitted.flags, 0)[fits]
        if kind == "free":  # A handle that shapes nothing lines up with the other.
            arriving = np.where(fitted_in, arriving, leaving)
            leaving = np.where(fitted_out, leaving, arriving)
        automatic = flags & AUTOMATIC > 0

        # A source handle stays where it shapes the curve, and on keys that the fit does not touch.
        shapes_out = ~fitted_out & (interpolation == BEZIER)
        shapes_out[lasts] = False
        changed = np.logical_or.reduceat(touched, firsts) | (counts < np.diff(source.starts))
        changed = np.repeat(changed, counts)[:, None]
        keys = _rounded(keys, changed)
        frames = keys[:, 0]
        after, before = following(frames) - frames, frames - preceding(frames)
        after[lasts], before[firsts] = before[lasts], after[firsts]
        handles = []
        share = 0 if kind == "linear" else 1 / 3
        for own, slopes, reach, stays in (
            (source.left, arriving, -before * share, ~touched | preceding(shapes_out)),
            (source.right, leaving, after * share, ~touched | shapes_out),
        ):
            ends = (frames + reach).astype(np.float32)
            # Blender gives an automatic handle its height before its frame is rounded.
            heights = keys[:, 1] + slopes * np.where(automatic, reach, ends - frames)
            placed = np.where(stays[:, None], own[sources], np.stack([ends, heights], axis=1))
            handles.append(_rounded(placed, changed))

        stays = ~is_new | np.append(on_source, False)[fits]
        types = np.where(arriving == leaving, ALIGNED, FREE)[:, None]
        types[automatic | (kind == "linear")] = AUTO_CLAMPED
        own_types = ~touched | (stays & self.keeps_types[sources])
        types = np.where(own_types[:, None], source.handle_types[sources], types).astype(np.uint8)
        origins = np.where(~is_new | own_types, source.origins[sources], -1)
        left, right = handles
        return CurveChain(
            keys, left, right, interpolation, origins, types, starts, source.extrapolates
        )


def _rounded(points: Floats, where: Mask) -> Floats:
    """As Blender will store them."""
    return np.where(where, points.astype(np.float32), points)
