"""Bézier handles that make an F-curve play Catmull-Rom interpolation, or its approximation.

Stored keys are predicted with these, so the arithmetic is part of the .kpk format.
"""

import numpy as np

from ..arrays import Floats, Mask

INTERPOLATIONS: tuple[str, ...] = ("catmull-rom", "approximate", "linear")
# Of its gap. A key far closer than the one before would otherwise make time run backward.
LONGEST_HANDLE = 0.9


def handles(keys: Floats, firsts: Mask, strict: bool) -> tuple[Floats, Floats]:
    """From each key (2, keys) back to its left handle and on to its right one.

    Curves lie end to end, and `firsts` marks where each starts. The strict spline is parametric in
    time as well. The approximation lets time run evenly through each gap.
    """
    steps = np.diff(keys, axis=1, prepend=keys[:, :1], append=keys[:, -1:])
    before, after, lasts = steps[:, :-1], steps[:, 1:], np.roll(firsts, -1)
    before, after = np.where(firsts, after, before), np.where(lasts, before, after)
    reach = (before + after) / 6
    if not strict:
        return np.stack([before[0] / 3, reach[1]]), np.stack([after[0] / 3, reach[1]])
    room = LONGEST_HANDLE / np.maximum(reach[0], 1e-9)
    return reach * np.minimum(before[0] * room, 1), reach * np.minimum(after[0] * room, 1)
