"""Finds few keys that come near to the bound.

The bound becomes a weight for each point and sample, raised where the point is near its limit and
lowered elsewhere. A key stays if it saves more weighted error than its price.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..jobs import Job
from .edits import Edits
from .effort import Effort
from .solver import Solver, State

# An edit is appraised on its channel alone, which overstates its effect where other channels can
# stand in. Prices grow with this power of a channel's redundancy to make up for it.
REDUNDANCY_POWER = 0.31
SHARING_POWER = 0.5  # A key that channels share costs less than one for each.
# One pass adds a key to at most every other segment. Further passes follow while this share of
# the keys gained this much, as on a burst of noise.
INSERTION_PRICES = (0.65, 1.3, 1.3)
STARVED_SHARE, STARVED_GAIN = 0.005, 3
# At first each curve is also held to its own source, since a toe moves few points.
FIRST_PULL = 0.5
# Removal starts out reckless and ends careful: the keys that come back land in better places.
REMOVAL_PRICES = (2.4, 0.65)
FIRST_PRICES = (1 / 4, 1 / 2, 1, 1, 1, 1, 1, 1, 1)
FIRST_STOP = 0.05
PROGRAM = "I,Im,mm,mMR"
MERGE_FROM = 20
MOVE_FROM = 0.06
INSERT_FROM = 0.6
INSERT_PRICES = (0.75, 1.1)
FIRST_MERGE = 0
FIRST_PRICE = 0.85
OFF = 1
OVERSHOOT_PULL = 0.1
STEPS_BEFORE_EDITS = 3
# A weight follows this power of its error, but changes by no more than these factors in a round.
RESPONSE = 3.4
WEIGHT_STEPS = (0.6, 3.4)
MOST_WEIGHT = 1.4  # Beyond it, a whole limb contorts for a point whose own curve lacks keys.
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
        count, edits = len(editor.at), editor.removals(share * FIRST_PRICE)
        if FIRST_MERGE and share >= 1:
            edits = Edits.joined([edits, editor.appraised([editor.merges(FIRST_MERGE)])])
        editor = editor.edited(edits, edits.gains + share * FIRST_PRICE)
        yield None
        if share >= 1 and count - len(editor.at) < FIRST_STOP * len(editor.at):
            break
    fit.begin(editor)
    return Multipliers(points, curves, prices)


def search(fit: Solver, multipliers: Multipliers, effort: Effort, rounds: range) -> Job[None]:
    for round_ in rounds:
        state = yield from fit.state()
        if round_:
            _reweigh(multipliers, state, effort)
        points = multipliers.points
        fit.weigh(state, points, points, multipliers.curves)
        yield None
        editor, misses = fit.editor(STEPS_BEFORE_EDITS, multipliers.prices)
        price = np.interp(round_, (0, max(effort.rounds - 1, 1)), REMOVAL_PRICES)
        iprice = np.interp(round_, (0, max(effort.rounds - 1, 1)), INSERT_PRICES)
        for step in PROGRAM.split(","):
            kinds = []
            for letter in step:
                if letter == "I":
                    kinds += editor.insertions(
                        misses,
                        INSERT_FROM * iprice,
                        editor.knots.open_samples() if OFF else fit.tracks.open,
                        effort.tries,
                    )
                if letter == "m":
                    kinds.append(editor.moves(MOVE_FROM))
                if letter == "M":
                    kinds.append(editor.merges(MERGE_FROM * price))
            parts = [editor.appraised(kinds)] if kinds else []
            if "R" in step:
                parts.append(editor.removals(price))
            edits = Edits.joined(parts)
            editor = editor.edited(
                edits, edits.gains - np.where(edits.added > 0, iprice, price) * edits.added
            )
            yield None
        fit.adopt(editor, effort.steps)
        yield (round_ + 1) / effort.rounds


def _reweigh(multipliers: Multipliers, state: State, effort: Effort) -> None:
    errors = _with_neighbours(state.relative_errors, NEIGHBOUR_ERROR, np.maximum)
    least, most = (effort.aim * step ** (1 / RESPONSE) for step in WEIGHT_STEPS)
    points = np.clip(errors, least, most, out=errors) ** RESPONSE
    points *= multipliers.points
    points *= (1 - 2 * NEIGHBOUR_WEIGHT) / effort.aim**RESPONSE
    points = _with_neighbours(points, NEIGHBOUR_WEIGHT / (1 - 2 * NEIGHBOUR_WEIGHT), np.add)
    multipliers.points = np.clip(points, effort.least_weight, MOST_WEIGHT, out=points)
    factors = np.clip((state.deviations / effort.aim) ** 2, *WEIGHT_STEPS)
    multipliers.curves = np.maximum(multipliers.curves * factors, effort.pull)
    reweigh_overshoot(multipliers, state)


def reweigh_overshoot(multipliers: Multipliers, state: State) -> None:
    if state.overshoot_weights is not None:
        np.maximum(
            multipliers.curves, OVERSHOOT_PULL * state.overshoot_weights, out=multipliers.curves
        )


def _with_neighbours(values: Floats, share: float, combine: np.ufunc) -> Floats:
    """Each of (points, samples), combined with this share of the samples on either side."""
    flat = values.ravel()  # A row's end meets the next row's start, but both are fixed keys.
    combined, spilled = flat.copy(), flat * share
    combine(combined[1:], spilled[:-1], out=combined[1:])
    combine(combined[:-1], spilled[1:], out=combined[:-1])
    return combined.reshape(values.shape)
