"""Ranks the samples of a path by how much straight lines need them.

Objective: the fewest samples, for every error at once. Constraint: lines through those that rank
above an error stay within it. Method: Douglas and Peucker's, splitting all segments in each pass.
"""

import numpy as np

from ...arrays import Floats, Mask, norms
from ...jobs import Job

# A segment of more samples is split in its middle half, so that a long take needs few passes.
LONG_SEGMENT = 64


def rank_samples(
    times: Floats,
    paths: Floats,
    least: float,
    forced: Mask | None = None,
    stored: Floats | None = None,
) -> Job[Floats]:
    """Return the error (samples,) that leaving each out would cause, or 0 if under `least`.

    `paths` are (components, points, samples), and an error is the farthest point's distance. The
    ends and the `forced` samples rank infinitely high. `stored` has the places that the samples
    would get as keys, if those are not on the paths; they must be nearer to them than `least`.
    """
    stored = paths if stored is None else stored
    ranks, numbers = np.zeros(len(times)), np.arange(len(times))
    ranks[[0, -1]] = np.inf
    if forced is not None:
        ranks[forced] = np.inf
    while len(open_ := np.flatnonzero(ranks[numbers] == 0)):
        numbers = numbers[open_]
        keys = np.flatnonzero(ranks)
        segments = np.searchsorted(keys, numbers)
        left = keys[segments - 1]
        right = keys[segments]
        shares = (times[numbers] - times[left]) / (times[right] - times[left])
        lines = stored[..., left] * (1 - shares) + stored[..., right] * shares
        errors = norms(paths[..., numbers] - lines).max(axis=0)

        first = np.diff(segments, prepend=-1) > 0
        starts = np.flatnonzero(first)
        own = np.cumsum(first) - 1
        largest = np.maximum.reduceat(errors, starts)[own]
        outer = np.abs(2 * numbers - left - right) > (right - left) / 2
        errors[outer & (right - left > LONG_SEGMENT)] = -1
        peaks = np.flatnonzero(errors == np.maximum.reduceat(errors, starts)[own])
        peaks = peaks[(np.diff(own[peaks], prepend=-1) > 0) & (largest[peaks] > least)]
        # A sample is of use only together with the two between which it was chosen.
        most = np.minimum(ranks[left[peaks]], ranks[right[peaks]])
        ranks[numbers[peaks]] = np.minimum(largest[peaks], most)
        numbers = numbers[largest > least]
        yield None
    return ranks
