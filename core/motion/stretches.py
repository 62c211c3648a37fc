"""Sets of stretches of time. Each is an array (stretches, 2) of first and last frames.

The stretches of a set rise and do not overlap. An end may be infinite.
"""

import numpy as np

from ..arrays import Floats, Mask, runs
from .curve import ON_KEY

NEVER: Floats = np.zeros((0, 2))
ALWAYS: Floats = np.array([[-np.inf, np.inf]])


def union(*sets: Floats) -> Floats:
    """The times that are in any of the sets. Stretches that touch become one."""
    every = np.vstack([NEVER, *sets])
    if not len(every):
        return NEVER
    starts, ends = every[np.argsort(every[:, 0], kind="stable")].T
    ends = np.maximum.accumulate(ends)
    gaps = starts[1:] > ends[:-1] + ON_KEY
    return np.stack([starts[np.append(True, gaps)], ends[np.append(gaps, True)]], axis=1)


def complement(stretches: Floats) -> Floats:
    """The times that are not in the set. The two share their ends."""
    gaps = np.concatenate([[-np.inf], stretches.ravel(), [np.inf]]).reshape(-1, 2)
    return gaps[gaps[:, 0] < gaps[:, 1]]


def without(stretches: Floats, others: Floats) -> Floats:
    """The times of the first set that are not in the second."""
    if not len(others):
        return stretches
    return complement(union(complement(stretches), others))


def both(first: Floats, second: Floats) -> Floats:
    """The times that are in both sets."""
    return without(first, complement(second))


def covers(stretches: Floats, times: Floats) -> Mask:
    """Which times lie in a stretch or on one of its ends."""
    started = np.searchsorted(stretches[:, 0], times + ON_KEY, "right")
    ended = np.searchsorted(stretches[:, 1], times - ON_KEY, "left")
    return started > ended


def surrounds(stretches: Floats, times: Floats) -> Mask:
    """Which times lie in a stretch and not on one of its ends."""
    return ~covers(complement(stretches), times)


def between(times: Floats, chosen: Mask) -> Floats:
    """The stretches that the `chosen` gaps make. Gap n runs from time n to time n + 1."""
    return np.array([(times[first], times[last]) for first, last in runs(chosen)]).reshape(-1, 2)


def is_always(stretches: Floats) -> bool:
    """Whether the set is all of time."""
    return bool(np.array_equal(stretches, ALWAYS))
