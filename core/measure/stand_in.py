"""Finds a quick model to fit against, for a character that only Blender can pose exactly.

It is the core's own kinematics where those answer to small errors as Blender does, and otherwise
a linear model. Neither is trusted: the result is measured on the true character afterwards.
"""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Mask, norms
from ..jobs import Job
from ..motion.clip import Clip, merge_times
from .bound import Bound
from .character import Character, Evaluator
from .differences import linear_character
from .scope import discrete_channels
from .sensitivity import deviation_limits, measure_sensitivities, probe_samples, unit_steps
from .unflip import unflipped_curves

# The core's kinematics will do if no point's move is off by more than this share of the largest.
LIKENESS = 0.2
SPREAD_POINTS = 60  # Watched besides the outline, for moving least like any that are.
# A nudge is about as large as the errors will be, but at least this many times Blender's rounding.
LEAST_NUDGE = 50
TURN_LEVER = 0.25  # Of the rig's size: how far from its joint a turn is taken to act.
PROPERTY_NUDGE = 0.02  # Of its range.
STILL = 1e-3  # A channel whose whole range is this share of its nudge is not worth a pose.


def stand_in(bound: Bound, changeable: Mask, may_unflip: Mask) -> Job[tuple[Clip, Character]]:
    """The clip and the character to compress in place of the bound's own."""
    clip, nudges = bound.clip, _nudges(bound) * changeable
    kinematic = replace(bound.body.character, evaluate=None, size=bound.size)
    own = replace(bound, body=replace(bound.body, character=kinematic))
    errors = yield from _likely_errors(own, nudges > 0)
    true, modelled = (yield from _moves(bound, errors)), (yield from _moves(own, errors))
    allowed = LIKENESS * norms(modelled).max(axis=0) + bound.rounding
    # Only distances are compared, since a moving parent turns every error and changes none.
    if (np.abs(norms(true) - norms(modelled)).max(axis=0) <= allowed).all():
        return clip, kinematic
    watched = yield from _spread(true, bound.body.outline)
    # A linear model holds near its own values alone, so flips are taken out before it is made.
    curves = yield from unflipped_curves(bound, may_unflip)
    clip = replace(clip.with_curves(tuple(curves)), keeps_flips=True)
    bound = replace(bound, body=replace(bound.body, clip=clip))
    return clip, (yield from linear_character(bound, nudges, watched))


def _nudges(bound: Bound) -> Floats:
    """(channels,): 0 for those that stand still or only switch."""
    clip = bound.clip
    length = max(bound.tolerance, LEAST_NUDGE * bound.rounding)
    nudges = unit_steps(
        bound, length, min(length / (TURN_LEVER * bound.size), 0.02), PROPERTY_NUDGE
    )
    moving = np.ptp(clip.values, axis=1) > STILL * nudges
    return nudges * (moving & ~discrete_channels(clip))


def _likely_errors(bound: Bound, moving: Mask) -> Job[Floats]:
    """(channels, probes): as large as a fit to this bound's model might leave, with any sign."""
    clip = bound.clip
    sensitivities = np.zeros((len(moving), len(clip.skeleton)))
    sensitivities[moving] = yield from measure_sensitivities(bound, np.flatnonzero(moving))
    reach = np.maximum(sensitivities.max(axis=1), 1e-30)
    sizes = np.minimum(bound.tolerance / reach, deviation_limits(bound, sensitivities)) * moving
    signs = np.random.default_rng(0).choice([-1, 1], (len(moving), len(probe_samples(clip))))
    return sizes[:, None] * signs


def _moves(bound: Bound, errors: Floats) -> Job[Floats]:
    """(3, points, probes): what these errors do."""
    probes = probe_samples(bound.clip)
    values, times = bound.clip.values[:, probes], bound.clip.times[probes]
    source = yield from bound.body.points(values, times)
    return np.nan_to_num((yield from bound.body.points(values + errors, times)) - source)


def _spread(moves: Floats, chosen: Mask) -> Job[Mask]:
    """`chosen`, and points whose `moves` differ most from each other: farthest-point sampling."""
    features = moves.transpose(1, 0, 2).reshape(len(chosen), -1).astype(np.float32)
    chosen, distances = chosen.copy(), (features**2).sum(axis=1)
    for _ in range(SPREAD_POINTS):
        farthest = distances.argmax()
        chosen[farthest] = True
        distances = np.minimum(distances, ((features - features[farthest]) ** 2).sum(axis=1))
        yield None
    return chosen


def remembering(evaluate: Evaluator, clip: Clip, most_bytes: int) -> Evaluator:
    """Poses the source only once at each time, while there is room to keep what it gave."""
    times = merge_times(clip.times, clip.whole_frames[:-1] + 0.5)
    sources = dict(zip(times.tolist(), clip.at(times).T.astype(np.float32), strict=True))
    kept: dict[float, tuple[Floats, Floats]] = {}

    def pose(values: Floats, time: float) -> tuple[Floats, Floats]:
        is_source = time in sources and np.array_equal(values.astype(np.float32), sources[time])
        if is_source and time in kept:
            return kept[time]
        world, vertices = evaluate(values[:, None], np.array([time]))
        vertices = vertices.astype(np.float32)  # As Blender has them.
        if is_source and (len(kept) + 1) * (world.nbytes + vertices.nbytes) <= most_bytes:
            kept[time] = world, vertices
        return world, vertices

    def remembered(values: Floats, times: Floats) -> tuple[Floats, Floats]:
        worlds, vertices = zip(*map(pose, values.T, times.tolist()), strict=True)
        return np.concatenate(worlds, axis=-1), np.concatenate(vertices, axis=-1)

    return remembered
