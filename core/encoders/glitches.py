"""Takes a capture's glitches out of what blocks code. The file gives them back more cheaply."""

import numpy as np

from ..arrays import Floats, Ints, Mask

LONGEST_SPIKE = 5  # Samples.
# A spike bends its curve by at least so many units on both sides, and so many times as much as the
# curve bends around it and beneath it. A small one must be sharper, since noise makes those too.
SMALL_BEND, SMALL_SHARPNESS, LARGE_BEND, SHARPNESS = 3.0, 16.0, 30.0, 4.0
LEAST_CHANNELS = 6  # Fewer can stand still together by chance.


def bridge_spikes(values: Floats, unit: float) -> Mask:
    """Replace each spike in one channel's `values` by a cubic through two samples on each side,
    in place. Returns where. A `unit` of the channel moves the body by about the tolerance."""
    bridged, bends = np.zeros(len(values), bool), np.zeros(len(values))
    bends[1:-1] = np.abs(np.diff(values, 2)) / unit
    befores = 2 + np.flatnonzero(_stands_out(bends[2:], bends[1:-1]))
    for length in range(1, LONGEST_SPIKE + 1) if len(befores) else ():
        window = befores[befores + length + 3 < len(values), None] + np.arange(-1, length + 3)
        least = bends[window[:, [1, -2]]].min(axis=1)
        around = bends[window[:, [0, -1]]].max(axis=1)
        sharp = _stands_out(least, around) & ~bridged[window].any(axis=1)
        if not sharp.any():
            continue
        window, least, steps = window[sharp], least[sharp], np.arange(length + 4.0)
        cubic = np.vander(steps, 4) @ np.linalg.inv(np.vander(steps[[0, 1, -2, -1]]))
        bridges = values[window[:, [0, 1, -2, -1]]] @ cubic.T
        calm = SHARPNESS * np.abs(np.diff(bridges, 2)).max(axis=1) / unit < least
        values[window[calm, 2:-2]], bridged[window[calm, 2:-2]] = bridges[calm, 2:-2], True
    return bridged


def _stands_out(bends: Floats, around: Floats) -> Mask:
    small = bends > np.maximum(SMALL_SHARPNESS * around, SMALL_BEND)
    return small | (bends > np.maximum(SHARPNESS * around, LARGE_BEND))


def repeated_frames(
    values: Floats, reaches: Floats, stills: list[tuple[int, int]]
) -> tuple[list[tuple[int, int]], Ints]:
    """Sorts the short `stills` of `values` (channels, samples), each a first and a last sample.

    Returns the pauses, each as a sample and how many repeat it; and the dropped frames, after
    which the motion goes on as if they had been there. `reaches` weigh the channels' steps.
    """
    pauses, dropped = [], list[int]()
    for first, last in stills:
        if first == 0 or last == values.shape[1] - 1:
            continue
        steps = np.abs(values[:, [first, last + 1]] - values[:, [first - 1, last]])
        if np.count_nonzero(steps[:, 1]) >= LEAST_CHANNELS:
            before, after = reaches @ steps
            if after > (1 + (last - first) / 2) * before:
                dropped += range(first + 1, last + 1)
            else:
                pauses.append((first, last - first))
    return pauses, np.array(dropped, np.int64)


def with_gaps_filled(values: Floats, places: Ints) -> Floats:
    """`values` (channels, places), with these `places` on a cubic through those around them."""
    known = np.setdiff1d(np.arange(values.shape[1]), places)
    after = np.searchsorted(known, places)
    order = min(4, len(known))
    near = known[np.clip(after - order // 2, 0, len(known) - order)[:, None] + np.arange(order)]
    powers = (near - places[:, None])[:, :, None] ** np.arange(order, dtype=float)
    filled = values.copy()
    filled[:, places] = np.einsum("cpk,pk->cp", values[:, near], np.linalg.inv(powers)[:, 0])
    return filled
