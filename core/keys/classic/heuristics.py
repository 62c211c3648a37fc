"""The methods that never look at the error: periodic, Lowe's, and the extrema.

Objective: periodic sampling and the extrema have none. Lowe's method (the Douglas-Peucker split,
stopped at a count) greedily lowers each curve's largest distance from its straight lines.
Constraint: keys keep their source values, and each curve gets the count that `share_out` gives it.
"""

import numpy as np

from ...arrays import Floats, Ints, Mask
from ...jobs import Job
from .tracks import SampledCurves


def share_out(tracks: SampledCurves, budget: int) -> Ints:
    """(tracks,): keys besides the fixed ones, by length factor times amplitude factor.

    A travelling root's amplitude is taken about its straight path, or it would get every key.
    """
    clip, values = tracks.bound.clip, tracks.values
    travel = (values[:, -1:] - values[:, :1]) * (clip.props[tracks.channels] == "location")[:, None]
    claims = tracks.weights * np.ptp(values - travel * np.linspace(0, 1, values.shape[1]), axis=1)
    claims = np.maximum(claims, 1e-9 * claims.max() + 1e-30)
    room = (tracks.keyed & ~tracks.fixed).sum(axis=1)
    spare = int(np.clip(budget - tracks.fixed.sum(), 0, room.sum()))
    # What a track has no room for goes to the others.
    scales = np.sort(np.append(room / claims, 0))
    given = np.minimum(scales[:, None] * claims, room).sum(axis=1)
    counts = np.minimum(np.interp(spare, given, scales) * claims, room)
    return np.minimum(np.diff(np.rint(np.cumsum(counts)), prepend=0).astype(np.int64), room)


def periodic(tracks: SampledCurves, budget: int) -> Job[Mask]:
    kept = tracks.fixed.copy()
    for own, keyed, count in zip(kept, tracks.keyed, share_out(tracks, budget), strict=True):
        free = np.flatnonzero(keyed & ~own)
        own[free[np.arange(1, count + 1) * (len(free) + 1) // (count + 1) - 1]] = True
    yield None
    return kept


def extrema(tracks: SampledCurves, budget: int) -> Job[Mask]:
    kept = tracks.fixed.copy()
    for own, keyed, values in zip(kept, tracks.keyed, tracks.values, strict=True):
        ways = np.sign(np.diff(values[keyed]))
        own[np.flatnonzero(keyed)[1:-1][ways[:-1] != ways[1:]]] = True
    yield None
    return kept


def lowe(tracks: SampledCurves, budget: int) -> Job[Mask]:
    """Each track gains the key farthest from its straight lines, again and again.

    All gaps are split at once. A key cannot come before the one whose split made its gap, so
    ranking each by the lesser of their distances gives the order of one key at a time.
    """
    counts, shape = share_out(tracks, budget), tracks.values.shape
    times, values = np.tile(tracks.bound.clip.times, shape[0]), tracks.values.ravel()
    ranks: Floats = np.where(tracks.fixed, np.inf, -1.0).ravel()
    fixed, keyed = np.flatnonzero(tracks.fixed), tracks.keyed.ravel()
    starts, ends = fixed[:-1], fixed[1:]
    while (wide := ends - starts > 1).any():
        starts, ends = starts[wide], ends[wide]
        inner = ends - starts - 1
        firsts, owners = np.cumsum(inner) - inner, np.repeat(np.arange(len(inner)), inner)
        places = np.arange(len(owners)) + (starts + 1 - firsts)[owners]
        slopes = (values[ends] - values[starts]) / (times[ends] - times[starts])
        lines = values[starts][owners] + slopes[owners] * (times[places] - times[starts][owners])
        off = np.where(keyed[places], np.abs(values[places] - lines), -1)
        farthest = np.maximum.reduceat(off, firsts)
        ties = np.flatnonzero(off == farthest[owners])
        # Among equals the middle one, so that a straight stretch is halved and not nibbled.
        tied = np.bincount(owners[ties])
        cuts, found = places[ties[np.cumsum(tied) - (tied + 1) // 2]], farthest >= 0
        starts, ends, cuts = starts[found], ends[found], cuts[found]
        above = np.minimum(ranks[starts], ranks[ends]) * (1 - 1e-12)
        ranks[cuts] = np.minimum(farthest[found], above)
        starts, ends = np.append(starts, cuts), np.append(cuts, ends)
        yield None
    order = np.argsort(-ranks.reshape(shape), axis=1, kind="stable")
    return np.argsort(order, axis=1) < (counts + tracks.fixed.sum(axis=1))[:, None]
