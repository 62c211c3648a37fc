"""Takes a capture's repeated frames out of what blocks code. The layout gives them back."""

import numpy as np

from ..arrays import Floats, Ints

MIN_CHANNELS = 6  # Fewer can stand still together by chance.


def repeated_frames(
    values: Floats, reaches: Floats, stills: list[tuple[int, int]]
) -> tuple[list[tuple[int, int]], Ints]:
    """Sorts the short `stills` of `values` (channels, samples), each a first and a last sample.

    Returns the pauses, each as a sample and how many repeat it; and the dropped frames, after
    which the motion goes on as if they had been there. `reaches` weigh the channels' steps.
    """
    pauses = []
    dropped = list[int]()
    for first, last in stills:
        if first == 0 or last == values.shape[1] - 1:
            continue
        steps = np.abs(values[:, [first, last + 1]] - values[:, [first - 1, last]])
        if np.count_nonzero(steps[:, 1]) >= MIN_CHANNELS:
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
