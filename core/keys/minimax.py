"""Lowers the largest relative error of a fit that has few keys left to add, or none.

Method: the rounds of `settling.py`, under limits that are scaled to stay just within reach. The
best keys that were seen are kept.
"""

from dataclasses import replace

import numpy as np

from ..jobs import Job
from .effort import Effort
from .search import Multipliers
from .settling import push
from .solver import Solver, State

IN_REACH = 0.4  # The share of the samples that a search has within its limits.
CHEAPENING = 1.5  # The power of the rounds left that the price of a key follows.
SWAPPING = 0.7  # The share of the rounds in which keys may be swapped.
FAR_STRAY = 1.5  # Times a curve's own limit.
TIGHTENING = 0.94  # The limits stay at most this share of the largest error,
LOOSENING = 0.25  # and go this part of the way up to it in a round without keys to add.


class Best:
    """Remembers the keys with the smallest largest error."""

    def __init__(self) -> None:
        self._error = np.inf

    def offer(self, fit: Solver, state: State, multipliers: Multipliers) -> None:
        error = float(state.relative_errors.max())
        if error < self._error or not np.isfinite(self._error):
            self._error = error
            self._kept = fit.knots, fit.keys, multipliers.points.copy(), multipliers.curves.copy()

    def restore(self, fit: Solver, multipliers: Multipliers) -> None:
        fit.knots, fit.keys, multipliers.points, multipliers.curves = self._kept


def reach(state: State, share: float = IN_REACH) -> float:
    """Return the factor on the limits that this share of the samples would keep to."""
    return float(np.quantile(state.relative_errors.max(axis=0), share)) + 1e-9


def scaled(state: State, scale: float) -> State:
    """Return the state under limits that are this many times as wide.

    A curve fails only if it strays far, since keys are too few to hold it to its own limit.
    """
    near = np.minimum(state.deviations / scale, 1.0)
    return replace(
        state,
        relative_errors=state.relative_errors / scale,
        deviations=np.where(state.deviations > FAR_STRAY, state.deviations, near),
    )


def even_out(
    fit: Solver,
    multipliers: Multipliers,
    effort: Effort,
    rounds: int,
    max_keys: int = 0,
    swapped: int = 0,
) -> Job[None]:
    """Push the worst errors down. Keys are added where that fails, until there are `max_keys`.

    From then on, all but the last rounds may add `swapped` keys and drop as many that do least.
    """
    best = Best()
    urgency = np.ones(len(fit.tracks.times), fit.limits.dtype)
    state = yield from fit.state()
    scale = reach(state)
    for round_ in range(rounds):
        best.offer(fit, state, multipliers)
        tightest = TIGHTENING * reach(state, 1)
        room = max_keys - len(fit.knots)
        if room <= 0:
            scale += LOOSENING * (min(tightest, reach(state, 0.9)) - scale)
        scale = min(scale, tightest)
        # Keys get cheaper round by round, so that few are left over.
        price = effort.settle_price * scale**2 * (1 - round_ / rounds) ** CHEAPENING
        own = replace(effort, settle_price=price)
        count = len(fit.knots)
        swaps = swapped if room <= 0 and round_ < SWAPPING * rounds else 0
        yield from push(fit, scaled(state, scale), multipliers, urgency, own, swaps or room)
        if swaps:
            yield from _give_back(fit, multipliers, effort, count)
        state = yield from fit.state()
        yield (round_ + 1) / rounds
    best.offer(fit, state, multipliers)
    best.restore(fit, multipliers)


def _give_back(fit: Solver, multipliers: Multipliers, effort: Effort, count: int) -> Job[None]:
    """Drop the keys that do least until `count` are left, and move others to where they do more."""
    editor, _ = fit.editor(0, multipliers.prices)
    while (surplus := len(editor.at) - count) > 0:
        editor = editor.edited_best(editor.removals(), surplus)
    moves = editor.appraised([editor.moves(0)])
    yield None
    yield from fit.adopt(editor.edited(moves, moves.gains), effort.steps)
