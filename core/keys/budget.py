"""Spends a given number of keys where they cut the error most."""

from ..arrays import Floats
from ..jobs import Job
from .edits import Editor
from .effort import Effort
from .fit import Fit
from .search import STEPS_BEFORE_EDITS, Multipliers, reweigh_overshoot

EXCHANGE = 0.08  # The share of the keys that each round adds, to then drop as many.
MOST_AT_ONCE = 0.2  # Of the keys: costs are stale once many have gone.


def spend(fit: Fit, multipliers: Multipliers, budget: int, effort: Effort) -> Job[None]:
    """Bring the fit to `budget` keys, or as near as its fixed keys allow."""
    rounds = effort.rounds + 2
    for round_ in range(rounds):
        state = yield from fit.state()
        reweigh_overshoot(multipliers, state)
        fit.weigh(state, multipliers.points, multipliers.points, multipliers.curves)
        editor, misses = fit.editor(STEPS_BEFORE_EDITS, multipliers.prices)
        wanted = budget + round(EXCHANGE * budget * (1 - round_ / (rounds - 1)))
        editor = yield from _grow(editor, misses, wanted)
        for _ in range(2):
            moves = editor.appraised([editor.moves(0)])
            editor = editor.edited(moves, moves.gains)
            yield None
        editor = yield from _trim(editor, budget)
        yield from fit.adopt(editor, effort.steps)
        yield (round_ + 1) / rounds


def _grow(editor: Editor, misses: Floats, count: int) -> Job[Editor]:
    while len(editor.at) < count:
        insertions = editor.appraised(editor.insertions(misses, 0, editor.knots.open_samples()))
        grown = editor.edited(insertions, insertions.gains, _step(editor, count))
        if grown is editor:
            break
        editor = grown
        yield None
    return editor


def _trim(editor: Editor, count: int) -> Job[Editor]:
    while len(editor.at) > count:
        removals = editor.removals()
        trimmed = editor.edited(removals, -1 / removals.gains, _step(editor, count))
        if trimmed is editor:
            break
        editor = trimmed
        yield None
    return editor


def _step(editor: Editor, count: int) -> int:
    return min(abs(count - len(editor.at)), int(MOST_AT_ONCE * len(editor.at)) + 1)
