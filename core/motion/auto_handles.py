"""The slopes that Blender gives automatic handles, with its smoothing "Continuous Acceleration".

Such handles reach a third of the way to the next key. Their slopes are those of the cubic spline
with a continuous second derivative. An Auto Clamped handle is also level on a peak or a valley, and
never reaches past the value of a neighbouring key. That makes a linear complementarity problem
with a diagonally dominant matrix, which projected Jacobi iteration solves.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Mask
from .curve import ALIGNED, AUTO, AUTO_CLAMPED, BEZIER, FREE, Curve

EXACT_STEPS = 28  # Each step halves the error, so this many reach the precision of 32-bit floats.
EARLY_FRAMES = 256  # Up to here, the rounding of a handle's frame moves no curve noticeably.


@dataclass(frozen=True, eq=False)
class SlopeRule:
    """For each key but the first and the last: its slope, given those of its neighbours."""

    before: Floats  # The weights of the neighbours' slopes.
    after: Floats
    constant: Floats
    least: Floats
    most: Floats

    @classmethod
    def of(
        cls, times: Floats, gaps: Floats, values: Floats, clamped: Mask, automatic: Mask
    ) -> "SlopeRule":
        """`gaps` (keys - 1,) are in frames. The other arrays have an entry for each key."""
        chords = np.diff(values) / gaps
        before = gaps[1:] / (2 * (gaps[:-1] + gaps[1:]))
        after = 0.5 - before
        into, out = 3 * chords[:-1], 3 * chords[1:]
        least = np.where(clamped[1:-1], np.minimum(np.maximum(into, out), 0), -np.inf)
        most = np.where(clamped[1:-1], np.maximum(np.minimum(into, out), 0), np.inf)
        constant = before * into + after * out

        # Next to a key whose handles are settled, Blender allows for their true length. At a late
        # frame that differs from a third, since a handle's frame has only 32 bits.
        settled = ~automatic
        settled[1:-1] |= least == most
        shortfalls = 1 - 3 * ((times[:-1] + gaps / 3).astype(np.float32) - times[:-1]) / gaps
        short_before = settled[:-2] * shortfalls[:-1]
        short_after = settled[2:] * shortfalls[1:]
        scale = 1 / (1 + before * short_before + after * short_after)
        # A level handle has no height, and one that is not automatic has it for its true length.
        before = before * (1 - short_before) * scale
        after = after * (1 - short_after) * scale
        return cls(before, after, constant * scale, least, most)

    def unclamped(self, slopes: Floats) -> Floats:
        return self.constant - self.before * slopes[:-2] - self.after * slopes[2:]

    def solve(self, slopes: Floats, automatic: Mask, steps: int = EXACT_STEPS) -> Floats:
        """`slopes`, with those of the `automatic` keys replaced."""
        slopes = slopes.copy()
        least = np.where(automatic[1:-1], self.least, slopes[1:-1])
        most = np.where(automatic[1:-1], self.most, slopes[1:-1])
        for _ in range(steps):
            np.minimum(np.maximum(self.unclamped(slopes), least), most, out=slopes[1:-1])
        return slopes


def could_be_automatic(curve: Curve, clamped: Mask) -> Mask:
    """(keys,): whose handles are where Blender would put them, given their neighbours'."""
    if len(curve) < 2:
        return np.ones(len(curve), bool)
    gaps, values = np.diff(curve.times), curve.values
    back, out = (curve.keys - curve.left)[1:], (curve.right - curve.keys)[:-1]
    # A handle's value is rounded to 32 bits, so the longer of the two tells the slope best.
    noise = 4 * float(np.spacing(np.float32(np.abs(values).max()))) + 1e-30
    longer_out = np.append(gaps, 0) > np.append(0, gaps)
    slopes = np.where(longer_out, np.append(out[:, 1] / gaps, 0), np.append(0, back[:, 1] / gaps))
    automatic = np.ones(len(curve), bool)
    if curve.handle_types is not None:
        automatic = np.isin(curve.handle_types[:, 0], (AUTO, AUTO_CLAMPED))
    automatic[[0, -1]] = False
    lengths = np.where(longer_out, np.append(out[:, 0] / gaps, 0), np.append(0, back[:, 0] / gaps))
    slopes[~automatic] /= np.maximum(3 * lengths[~automatic], 1e-3)
    rule = SlopeRule.of(curve.times, gaps, values, clamped, automatic)
    wanted = np.zeros(len(curve))
    wanted[1:-1] = np.clip(rule.unclamped(3 * slopes), rule.least, rule.most)
    slack = noise / np.maximum(np.append(gaps, 0), np.append(0, gaps))
    slack[1:-1] += rule.before * slack[:-2] + rule.after * slack[2:]

    def in_place(handles: Floats, keys: slice) -> Mask:
        at_a_third = np.abs(handles[:, 0] - gaps / 3) <= 1e-3 * gaps + 3e-7 * np.abs(
            curve.times[1:]
        )
        rise = wanted[keys] * gaps / 3
        on_slope = np.abs(handles[:, 1] - rise) <= noise + slack[keys] * gaps + 1e-5 * np.abs(rise)
        return (at_a_third & on_slope) | (curve.interpolation[:-1] != BEZIER)

    fits = np.append(in_place(out, slice(-1)), True) & np.append(
        True, in_place(back, slice(1, None))
    )
    return fits


def fixed_handle_types(curve: Curve, as_source: Mask | bool = False) -> np.ndarray:
    """(keys,): the type that leaves each key's handles where they are."""
    back, out = curve.keys - curve.left, curve.right - curve.keys
    skew = np.abs(back[:, 1] * out[:, 0] - out[:, 1] * back[:, 0])
    sizes = np.abs(curve.values) + np.abs(back[:, 1]) + np.abs(out[:, 1])
    # A handle's frame is rounded to 32 bits, which tilts it a little. Blender lines aligned handles
    # up again, and at a late frame that moves the curve. So only a source's own keys may be so.
    frames = np.abs(curve.times)
    frames = np.where(as_source, frames, np.minimum(frames, EARLY_FRAMES))
    allowed = 1e-6 * sizes * (back[:, 0] + out[:, 0])
    allowed += 2e-7 * frames * (np.abs(back[:, 1]) + np.abs(out[:, 1]))
    return np.where(skew <= allowed, ALIGNED, FREE).astype(np.uint8)


def recognised_handle_types(curve: Curve) -> np.ndarray:
    """(keys,): for a curve that has only its shape, as in a .kpk file.

    It was fitted with Auto Clamped handles if most of its keys have just those.
    """
    types = fixed_handle_types(curve)
    curved = curve.interpolation[:-1] == BEZIER
    shaped = np.append(curved, False) | np.append(False, curved)
    automatic = could_be_automatic(curve, np.ones(len(curve), bool))
    if 2 * np.count_nonzero(automatic & shaped) > np.count_nonzero(shaped):
        types[automatic] = AUTO_CLAMPED
    return types
