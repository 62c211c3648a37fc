"""Finds few keys that come near to the bound.

Objective: the fewest keys. Constraint: each point's limit, as a weight for each point and sample.
Method: iteratively reweighted least squares in the manner of Lawson's algorithm, by turns with a
local search on the key times. A key stays if it saves more weighted error than its price.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..jobs import Job
from .edits import Editor, Edits
from .effort import Effort
from .solver import Solver, State

SHARING_POWER = 0.25  # A key that channels share costs less than one for each.
FIRST_PULL = 0.5  # At first each curve is also held to its own source: a toe moves few points.
# The first keys are thinned out at these prices, until a pass takes less than this share of them.
FIRST_PRICES, FIRST_STOP = (0.2, 0.4, *[0.85] * 7), 0.05
INSERT_FROM = 0.6  # Prices. An insertion is tried only in a segment that has this much error.
# One pass adds a key to at most every other segment. Up to this many more follow while this share
# of the keys gained this much, as on a burst of noise.
STARVED_PASSES, STARVED_SHARE, STARVED_GAIN = 2, 0.02, 3
# A weight follows this power of its error, but changes by no more than these factors in a round.
RESPONSE = 3.4
WEIGHT_STEPS = (0.6, 3.4)
OVERSHOOT_PULL = 0.1  # The least weight of an overshoot that is near its limit.
# Error shifts a little in time as keys move, so weights are spread to the neighbouring samples.
NEIGHBOUR_ERROR = 0.66
NEIGHBOUR_WEIGHT = 0.16


@dataclass(eq=False)
class Multipliers:
    points: Floats  # (points, samples)
    curves: Floats  # (channels, samples)
    prices: Floats  # (channels,)


def first_editor(fit: Solver, effort: Effort) -> Job[tuple[Editor, Multipliers]]:
    """Prepare the fit, and return an editor of plenty of keys under even weights."""
    yield from fit.prepare()
    points = np.full(fit.limits.shape, effort.first_weight, fit.limits.dtype)
    curves = np.full(fit.tracks.target.shape, effort.pull)
    fit.weigh((yield from fit.source_state()), points, points, curves + FIRST_PULL)
    yield None
    redundancy = np.log(fit.quadratic.redundancy())
    prices = np.exp(effort.redundancy_power * (redundancy - redundancy.mean()))
    prices = fit.tracks.shared(prices) * fit.tracks.shared(np.ones(len(prices))) ** -SHARING_POWER
    yield None
    return fit.first_editor(prices, effort.first_spacing), Multipliers(points, curves, prices)


def begin(fit: Solver, effort: Effort) -> Job[Multipliers]:
    """Thin out each channel by itself, under even weights."""
    editor, multipliers = yield from first_editor(fit, effort)
    for price in FIRST_PRICES:
        count, removals = len(editor.at), editor.removals(price)
        editor = editor.edited(removals, removals.gains + price)
        yield None
        if price == FIRST_PRICES[-1] and count - len(editor.at) < FIRST_STOP * len(editor.at):
            break
    fit.begin(editor.system)
    return multipliers


def search(fit: Solver, multipliers: Multipliers, effort: Effort, rounds: range) -> Job[None]:
    """These of the effort's rounds."""
    for round_ in rounds:
        state = yield from fit.state()
        if round_:
            reweigh(multipliers, state, effort)
        fit.weigh(state, multipliers.points, multipliers.points, multipliers.curves)
        yield None
        editor, misses = fit.editor(effort.steps_before_edits, multipliers.prices)
        yield None
        progress = round_ / max(effort.rounds - 1, 1)
        insertion, removal = (
            first + progress * (last - first)
            for first, last in (effort.insertion_prices, effort.removal_prices)
        )
        editor = yield from _insert(editor, misses, insertion, effort)
        editor = yield from _remove(editor, removal, effort)
        yield from fit.adopt(editor, effort.steps)
        yield (round_ + 1) / effort.rounds


def _insert(editor: Editor, misses: Floats, price: float, effort: Effort) -> Job[Editor]:
    for number in range(1 + STARVED_PASSES):
        allowed = editor.knots.open_samples()
        trials = editor.insertions(misses, INSERT_FROM * price, allowed, effort.tries)
        if effort.moves and not number:
            trials.append(editor.moves(effort.move_from))
        edits = editor.appraised(trials)
        starved = np.count_nonzero((edits.gains > STARVED_GAIN) & (edits.added > 0))
        yield None
        editor = editor.edited(edits, edits.gains - price * edits.added)
        if starved < STARVED_SHARE * effort.tries * len(editor.at):
            break
    return editor


def _remove(editor: Editor, price: float, effort: Effort) -> Job[Editor]:
    for _ in range(effort.moves - 1):
        moves = editor.appraised([editor.moves(effort.move_from) for _ in range(2)])
        yield None
        editor = editor.edited(moves, moves.gains)
    edits = editor.removals(price)
    yield None
    if effort.moves:
        trials = [editor.moves(effort.move_from), editor.merges(effort.merge_below * price)]
        edits = Edits.joined([edits, editor.appraised(trials)])
        yield None
    return editor.edited(edits, edits.gains - price * edits.added)


def reweigh(multipliers: Multipliers, state: State, effort: Effort) -> None:
    """Raise the weights of what is near its limit, and lower the others."""
    errors = _with_neighbours(state.relative_errors, NEIGHBOUR_ERROR, np.maximum)
    least, most = (effort.aim * step ** (1 / RESPONSE) for step in WEIGHT_STEPS)
    points = np.clip(errors, least, most, out=errors) ** RESPONSE
    points *= multipliers.points
    points *= (1 - 2 * NEIGHBOUR_WEIGHT) / effort.aim**RESPONSE
    points = _with_neighbours(points, NEIGHBOUR_WEIGHT / (1 - 2 * NEIGHBOUR_WEIGHT), np.add)
    multipliers.points = np.clip(points, effort.least_weight, effort.most_weight, out=points)
    factors = np.clip((state.deviations / effort.aim) ** 2, *WEIGHT_STEPS)
    multipliers.curves = np.maximum(multipliers.curves * factors, effort.pull)
    if state.overshoot_weights is not None:
        least = OVERSHOOT_PULL * state.overshoot_weights
        np.maximum(multipliers.curves, least, out=multipliers.curves)


def _with_neighbours(values: Floats, share: float, combine: np.ufunc) -> Floats:
    """Each of (points, samples), combined with this share of the samples on either side."""
    flat = values.ravel()  # A row's end meets the next row's start, but both are fixed keys.
    combined, spilled = flat.copy(), flat * share
    combine(combined[1:], spilled[:-1], out=combined[1:])
    combine(combined[:-1], spilled[1:], out=combined[:-1])
    return combined.reshape(values.shape)
