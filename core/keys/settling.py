"""Pushes the last points inside their limits. It adds keys, and takes none away.

Objective: the fewest new keys. Constraint: every watched point and curve keeps to its limit.
Method: the method of multipliers, with a penalty that grows while a sample keeps failing.
"""

import numpy as np
from scipy import ndimage

from ..arrays import Floats, Mask
from ..jobs import Job
from .effort import Effort
from .patch import Patch, stretches_around
from .search import Multipliers
from .solver import Solver, State

SETTLE_ROUNDS = 60
# Settling has stalled if this many rounds have not cut the excess over the limits to this share.
PATIENCE = 12
HEADWAY = 0.6
TRIES = 4  # Places tried in each segment.
HOPELESS = 0.5  # No key is tried where all the error is less than this share of its price.
# Weights, as in Effort, which grow with the urgency of a sample that keeps failing.
CROWD_PUSH = 0.016  # On the neighbours of a point that is pushed, lest they go out in its place.
BARRIER = 0.33  # Holds still the points that are just inside their aim,
BARRIER_FROM = 0.68  # from this share of it.
DAMPING = 0.025  # Holds all points still.
MOST_URGENCY = 100
OFF_FRAME_URGENCY = 4  # From here on, keys may lie between whole frames.
# Once the failing samples, with this many mean gaps between keys around them, are no more than
# this share of all, only they are worked on. The reach grows if these rounds do not mend them.
PATCH_REACH, PATCH_SHARE, PATCH_ROUNDS = 3.0, 0.65, 4
PATCH_GROWTH = 1.4


def settle(
    fit: Solver, multipliers: Multipliers, effort: Effort, most_rounds: int | None = None
) -> Job[bool]:
    """Returns whether all that is watched now keeps to its limit."""
    urgency = np.ones(len(fit.tracks.times), fit.limits.dtype)
    rounds, reach = 0, PATCH_REACH
    most_rounds = SETTLE_ROUNDS if most_rounds is None else most_rounds
    least_excess = np.inf
    last_headway = 0
    # Automatic handles tie each key to all others, and engines bend lines between rotations.
    local = not (fit.tracks.automatic or fit.tracks.straight)
    while (state := (yield from fit.state())).failing.any():
        excess = _excess(state)
        if excess < HEADWAY * least_excess:
            least_excess = excess
            last_headway = rounds
        if rounds >= min(most_rounds, last_headway + PATIENCE):
            return False
        samples = stretches_around(fit, state, reach) if local else None
        if samples is None or samples.mean() > PATCH_SHARE:
            yield from push(fit, state, multipliers, urgency, effort)
            rounds += 1
        else:
            used = yield from _mend(
                Patch(fit, state, samples), samples, multipliers, urgency, effort
            )
            rounds += max(used, 1)
            if used in (0, PATCH_ROUNDS):
                reach *= PATCH_GROWTH
    return True


def _excess(state: State) -> float:
    """Return the sum, over the samples, of how far the worst relative error is above 1."""
    worst = np.maximum(state.relative_errors.max(axis=0), state.deviations.max(axis=0))
    return float(np.maximum(worst - 1, 0).sum())


def _mend(
    patch: Patch, samples: Mask, multipliers: Multipliers, urgency: Floats, effort: Effort
) -> Job[int]:
    """Returns how many rounds it took."""
    points, curves = (
        multipliers.points.compress(samples, 1),
        multipliers.curves.compress(samples, 1),
    )
    own, own_urgency, rounds = Multipliers(points, curves, multipliers.prices), urgency[samples], 0
    while rounds < PATCH_ROUNDS and (state := (yield from patch.state())).failing.any():
        yield from push(patch, state, own, own_urgency, effort)
        rounds += 1
    patch.apply()
    multipliers.points[:, samples], multipliers.curves[:, samples] = own.points, own.curves
    urgency[samples] = own_urgency
    return rounds


def push(
    fit: Solver,
    state: State,
    multipliers: Multipliers,
    urgency: Floats,
    effort: Effort,
    room: int | None = None,
) -> Job[None]:
    """Run one round, which raises the `urgency` (samples,) and the multipliers in place.

    With `room`, it adds no more than about that many keys.
    """
    aim, failing, errors = effort.settle_aim, state.failing, state.relative_errors
    near = ndimage.maximum_filter1d(failing, 3)
    urgency[near] = np.minimum(urgency[near] * effort.settle_growth, MOST_URGENCY)
    shove = effort.settle_push * urgency * (1 - aim / np.maximum(errors, aim))
    crowd = np.square(np.square(np.minimum(errors, 1)))
    multipliers.points += shove + CROWD_PUSH * (urgency - 1) * near * crowd
    pull = effort.settle_push * urgency * (1 - aim / np.maximum(state.deviations, aim))
    if state.overshoot_weights is not None:
        pull *= np.maximum(state.overshoot_weights, 1)
    multipliers.curves += pull
    forces = multipliers.points + shove
    closeness = np.clip((errors / aim - BARRIER_FROM) / (1 - BARRIER_FROM), 0, 1)
    stiffness = forces + BARRIER * urgency * closeness**2 + DAMPING
    fit.weigh(state, stiffness, forces, multipliers.curves)
    yield None
    if room is not None and room <= 0:
        fit.refit(2 * effort.steps - 3)
        return

    editor, misses = fit.editor(effort.steps - 1, multipliers.prices)
    yield None
    failing, trees = fit.by_tree(state)
    need = ndimage.maximum_filter1d(failing * urgency, 9)
    allowed = fit.knots.open_samples(urgency >= OFF_FRAME_URGENCY) & (need > 0)[trees]
    least = HOPELESS * effort.settle_price / max(need.max(), 1)
    edits = editor.appraised(editor.insertions(misses, least, allowed, TRIES), discounts=False)
    rows, samples = np.divmod(edits.places, len(urgency))
    samples += trees[rows] * len(urgency)
    gains = edits.gains
    # Many channels could mend the same frame; only the best gets cheaper as it keeps failing.
    best, order = np.zeros(need.size), np.argsort(gains)
    best[samples[order]] = gains[order]
    leads = gains >= ndimage.maximum_filter1d(best.reshape(need.shape), 7).take(samples)
    gains = gains * np.where(leads, need.take(samples), need.take(samples) > 0)
    if room is None:
        editor = editor.edited(edits, gains - effort.settle_price)
    else:
        editor = editor.edited_best(
            edits._replace(gains=gains).only(gains > effort.settle_price), room
        )
    yield None
    yield from fit.add_keys(editor, max(effort.steps - 2, 2))
