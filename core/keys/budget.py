"""Spends a given number of keys where they cut the error most."""

import numpy as np

from ..jobs import Job
from .edits import Editor
from .effort import Effort
from .fit import Fit
from .search import MOVE_REACH, STEPS_BEFORE_EDITS, Multipliers

EXCHANGE = 0.08  # The share of the keys that each round adds, to then drop as many.
MOST_AT_ONCE = 0.2  # Of the keys: costs are stale once many have gone.


def spend(fit: Fit, multipliers: Multipliers, budget: int, effort: Effort) -> Job[None]:
    """Bring the fit to `budget` keys, or as near as its fixed keys allow."""
    rounds = effort.rounds + 2
    for round_ in range(rounds):
        state = yield from fit.state()
        fit.weigh(state, multipliers.points, multipliers.points, multipliers.curves)
        editor, misses = fit.editor(STEPS_BEFORE_EDITS)
        wanted = budget + round(EXCHANGE * budget * (1 - round_ / (rounds - 1)))
        while len(editor.at) < wanted:
            new, gains = editor.candidates(misses, effort.tries)
            if not len(new):
                break
            segments = np.searchsorted(editor.at, new) - 1
            ranks = -gains / multipliers.prices[fit.rows(new)]
            count = min(wanted - len(editor.at), len(new) // 2 + 1)
            chosen = editor.system.knots.first_groups(segments, ranks, count)
            editor.insert(new[np.isin(segments, chosen)])
            yield None
        for parity in range(2):
            editor.move(parity, MOVE_REACH, effort.tries)
        yield from _trim(editor, multipliers, budget)
        fit.adopt(editor, effort.steps)
        yield (round_ + 1) / rounds


def _trim(editor: Editor, multipliers: Multipliers, budget: int) -> Job[None]:
    while len(editor.at) > budget:
        most = min(len(editor.at) - budget, int(MOST_AT_ONCE * len(editor.at)) + 1)
        if not editor.remove(multipliers.prices * 1e100, most):
            return
        yield None
