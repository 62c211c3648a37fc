"""Finds few keys that come near to the bound.

The bound becomes a weight for each point and sample, raised where the point is near its limit and
lowered elsewhere. A key stays if it saves more weighted error than its price.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..arrays import Floats
from ..jobs import Job
from .effort import Effort
from .solver import Solver, State

# An edit is appraised on its channel alone, which overstates its effect where other channels can
# stand in. Prices grow with this power of a channel's redundancy to make up for it.
REDUNDANCY_POWER = 0.28
SHARING_POWER = 0.5  # A key that channels share costs less than one for each.
# One pass adds a key to at most every other segment. Further passes follow while this share of
# the keys gained this much, as on a burst of noise.
INSERTION_PRICES = (0.65, 1.3, 1.3)
STARVED_SHARE, STARVED_GAIN = 0.005, 3
# At first each curve is also held to its own source, since a toe moves few points.
FIRST_PULL = 0.5
# Removal starts out reckless and ends careful: the keys that come back land in better places.
REMOVAL_PRICES = (2.8, 0.65)
FIRST_PRICES = (1 / 4, 1 / 2, 1, 1, 1, 1, 1, 1, 1)
FIRST_STOP = 0.05
PROGRAM = "I,I,m,n,R"
MOVE_TRIES = 2
FRESH = 1
OVERSHOOT_PULL = 0.1
STEPS_BEFORE_EDITS = 2
# A weight follows this power of its error, but changes by no more than these factors in a round.
RESPONSE = 3.4
WEIGHT_STEPS = (0.6, 3.6)
MOST_WEIGHT = 1.5  # Beyond it, a whole limb contorts for a point whose own curve lacks keys.
# Error shifts a little in time as keys move, so weights are spread to the neighbouring samples.
NEIGHBOUR_ERROR = 0.66
NEIGHBOUR_WEIGHT = 0.16


@dataclass(eq=False)
class Multipliers:
    points: Floats  # (points, samples)
    curves: Floats  # (channels, samples)
    prices: Floats  # (channels,)


def begin(fit: Solver, effort: Effort) -> Job[Multipliers]:
    """Thin out each channel by itself, under even weights."""
    yield from fit.prepare()
    points = np.full(fit.limits.shape, effort.first_weight, fit.limits.dtype)
    curves = np.full(fit.tracks.target.shape, effort.pull)
    fit.weigh((yield from fit.source_state()), points, points, curves + FIRST_PULL)
    redundancy = np.log(fit.quadratic.redundancy())
    prices = np.exp(REDUNDANCY_POWER * (redundancy - redundancy.mean()))
    prices = fit.tracks.shared(prices) * fit.tracks.shared(np.ones(len(prices))) ** -SHARING_POWER
    editor = fit.first_editor(prices)
    for share in FIRST_PRICES:
        removed = editor.remove(share)
        yield None
        if share == 1 and removed < FIRST_STOP * len(editor.at):
            break
    fit.begin(editor)
    return Multipliers(points, curves, prices)


def search(fit: Solver, multipliers: Multipliers, effort: Effort, rounds: range) -> Job[None]:
    for round_ in rounds:
        state = yield from fit.state()
        if round_:
            _reweigh(multipliers, state, effort)
        points = multipliers.points
        fit.weigh(state, points, points, multipliers.curves, round_ % FRESH == 0)
        yield None
        editor, misses = fit.editor(STEPS_BEFORE_EDITS, multipliers.prices)
        price = np.interp(round_, (0, max(effort.rounds - 1, 1)), REMOVAL_PRICES)
        ip = iter(INSERTION_PRICES)
        starved = True
        for step in PROGRAM.split(","):
            ins = mv = rem = None
            if "I" in step and starved:
                places, gains = editor.insertions(misses, effort.tries)
                starved = (gains > STARVED_GAIN).sum() >= STARVED_SHARE * len(editor.at)
                ins = places, gains - next(ip)
            par = (
                (0, 1)
                if "M" in step
                else (round_,)
                if "m" in step
                else (round_ + 1,)
                if "n" in step
                else ()
            )
            if par:
                mv = editor.moves(par, MOVE_TRIES)
            if "R" in step:
                rem = price - editor.removal_costs()
            editor.edit(ins, mv, rem)
            yield None
        fit.adopt(editor, effort.steps)
        yield (round_ + 1) / effort.rounds


def _reweigh(multipliers: Multipliers, state: State, effort: Effort) -> None:
    relative_errors, spilled = state.relative_errors.copy(), state.relative_errors * NEIGHBOUR_ERROR
    np.maximum(relative_errors[:, 1:], spilled[:, :-1], out=relative_errors[:, 1:])
    np.maximum(relative_errors[:, :-1], spilled[:, 1:], out=relative_errors[:, :-1])
    least, most = (step ** (1 / RESPONSE) for step in WEIGHT_STEPS)
    points = multipliers.points * np.clip(relative_errors / effort.aim, least, most) ** RESPONSE
    kernel = [NEIGHBOUR_WEIGHT, 1 - 2 * NEIGHBOUR_WEIGHT, NEIGHBOUR_WEIGHT]
    multipliers.points = np.clip(
        ndimage.correlate1d(points, kernel), effort.least_weight, MOST_WEIGHT
    )
    factors = np.clip((state.deviations / effort.aim) ** 2, *WEIGHT_STEPS)
    multipliers.curves = np.maximum(multipliers.curves * factors, effort.pull)
    if state.overshoot_weights is not None:
        np.maximum(
            multipliers.curves, OVERSHOOT_PULL * state.overshoot_weights, out=multipliers.curves
        )
