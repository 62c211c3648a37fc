"""The methods that remove the cheapest keys, in batches whose keys do not affect each other.

Objective: the least error of the whole clip, as angles (`angular`) or as the distance of the last
bones' tips (`endpoint`). `curvature` ranks keys by a rule of thumb instead.
Constraint: a given number of keys, which keep their source values.
Method: greedy decimation, also called backward elimination.

A key shapes the curve up to two keys away. So each round tries every fourth key of every track at
once, and removes the cheapest of those.
"""

from collections.abc import Callable

import numpy as np

from ...arrays import Floats, Mask, following, norms
from ...jobs import Job
from ...measure.classic import endpoints
from ...measure.sensitivity import measure_sensitivities, rigid_channels
from ...motion.kinematics import carried_points, forward
from ...motion.twists import channel_twists
from .tracks import SampledCurves

APART = 4
# Of the keys tried. Far from the budget nearly all that are cheap will go anyway.
FAR_SHARE, NEAR_SHARE, NEAR = 0.3, 0.12, 2
# From the kept keys and the tried ones: each tried key's cost.
Costs = Callable[[Mask, Mask], Floats]
# From the values as they are and as they would be: the rise in error on each sample.
Rises = Callable[[Floats, Floats], Floats]


def _remove(tracks: SampledCurves, budget: int, costs: Costs) -> Job[Mask]:
    kept, count, round_ = tracks.keyed.copy(), int(tracks.keyed.sum()), 0
    start, goal = count, max(budget, int(tracks.fixed.sum()))
    while count > goal:
        tried = np.zeros_like(kept)
        tried.flat[np.flatnonzero(kept)[round_ % APART :: APART]] = True
        tried &= ~tracks.fixed
        places, round_ = np.flatnonzero(tried), round_ + 1
        if len(places):
            share = FAR_SHARE if count > NEAR * goal else NEAR_SHARE
            going = min(int(share * len(places)) + 1, count - goal)
            kept.flat[places[np.argsort(costs(kept, tried), kind="stable")[:going]]] = False
            count -= going
        yield float(np.log(start / count) / np.log(start / goal))
    return kept


def curvature(tracks: SampledCurves, budget: int) -> Job[Mask]:
    """A key is cheap if its change of slope is midway between those of its neighbours."""

    def costs(kept: Mask, tried: Mask) -> Floats:
        (times, values), firsts = tracks.keys(kept)
        bends = np.diff(np.diff(values) / np.diff(times), prepend=0, append=0)
        bends[firsts | following(firsts)] = 0
        keys = np.flatnonzero(tried[kept])
        share = (times[keys] - times[keys - 1]) / (times[keys + 1] - times[keys - 1])
        expected = bends[keys - 1] + share * (bends[keys + 1] - bends[keys - 1])
        return np.abs(bends[keys] - expected) * weights[np.nonzero(tried)[0]]

    weights = tracks.weights
    return _remove(tracks, budget, costs)


def _by_error(tracks: SampledCurves, budget: int, rises: Rises) -> Job[Mask]:
    def costs(kept: Mask, tried: Mask) -> Floats:
        summed = np.cumsum(rises(tracks.play(kept), tracks.play(kept & ~tried)))
        places, keys = np.flatnonzero(kept), np.flatnonzero(tried[kept])
        return (
            summed[places.take(keys + 2, mode="clip")] - summed[places.take(keys - 2, mode="clip")]
        )

    return _remove(tracks, budget, costs)


def angular(tracks: SampledCurves, budget: int) -> Job[Mask]:
    weights, source = tracks.weights[:, None], tracks.values
    return _by_error(
        tracks, budget, lambda now, then: weights * (np.abs(then - source) - np.abs(now - source))
    )


def endpoint(tracks: SampledCurves, budget: int) -> Job[Mask]:
    """The endpoints' errors are true ones; what a removal adds to them is taken as linear.

    A channel that has no derivative in the core's kinematics counts by how far it moves the body.
    """
    bound, clip = tracks.bound, tracks.bound.clip
    nodes, tips = endpoints(clip.skeleton)
    rigid, sensitivities = (
        rigid_channels(bound.body, tracks.channels),
        np.zeros((len(tracks.values), 1)),
    )
    if not rigid.all():
        sensitivities[~rigid, 0] = (
            yield from measure_sensitivities(bound, tracks.channels[~rigid])
        ).max(axis=1)
    values = np.array([curve.at(clip.times) for curve in tracks.curves])
    poses = forward(clip, values)
    source, movers = carried_points(poses.world, nodes, tips), []
    for number, node in enumerate(nodes):
        rows = np.flatnonzero(rigid & clip.skeleton.moved_by[node, clip.nodes[tracks.channels]])
        if len(rows):
            twists = channel_twists(clip, tracks.channels[rows], poses, source[:, number, None])
            movers.append((number, rows, twists[3:].astype(np.float32)))
    del poses

    def rises(now: Floats, then: Floats) -> Floats:
        values[tracks.channels] = now
        errors = carried_points(forward(clip, values).world, nodes, tips) - source
        errors, change = errors.astype(np.float32), (then - now).astype(np.float32)
        total = sensitivities * (np.abs(then - tracks.values) - np.abs(now - tracks.values))
        for number, rows, rates in movers:
            own = errors[:, number, None]
            total[rows] += norms(own + rates * change[rows]) - norms(own)
        return total

    return (yield from _by_error(tracks, budget, rises))
