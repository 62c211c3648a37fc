"""Spends a given number of keys where they cut the error most."""

import numpy as np

from ..jobs import Job
from .edits import Editor
from .effort import Effort
from .fit import Fit
from .search import STEPS_BEFORE_EDITS, Multipliers

EXCHANGE = 0.08  # The share of the keys that each round adds, to then drop as many.
MOST_AT_ONCE = 0.2  # Of the keys: costs are stale once many have gone.


def spend(fit: Fit, multipliers: Multipliers, budget: int, effort: Effort) -> Job[None]:
    """Bring the fit to `budget` keys, or as near as its fixed keys allow."""
    rounds = effort.rounds + 2
    for round_ in range(rounds):
        state = yield from fit.state()
        fit.weigh(state, multipliers.points, multipliers.points, multipliers.curves)
        editor, misses = fit.editor(STEPS_BEFORE_EDITS, multipliers.prices)
        wanted = budget + round(EXCHANGE * budget * (1 - round_ / (rounds - 1)))
        while len(editor.at) < wanted:
            most = min(wanted - len(editor.at), int(MOST_AT_ONCE * len(editor.at)) + 1)
            if not editor.edit(editor.insertions(misses, effort.tries), most=most):
                break
            yield None
        for parity in range(2):
            editor.edit(moves=editor.moves((parity,), 2 * effort.tries))
            yield None
        yield from _trim(editor, budget)
        fit.adopt(editor, effort.steps)
        yield (round_ + 1) / rounds


def _trim(editor: Editor, budget: int) -> Job[None]:
    while len(editor.at) > budget:
        most = min(len(editor.at) - budget, int(MOST_AT_ONCE * len(editor.at)) + 1)
        if not editor.edit(removals=1 / np.maximum(editor.removal_costs(), 1e-12), most=most):
            return
        yield None
