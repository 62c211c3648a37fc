"""Spends a given number of keys, or of poses, so that the largest error is smallest.

Objective: the largest relative error. Constraint: the number of keys. Method: the search of
`search.py`, with the count held in place of the price and the limits scaled to what is in reach.
The last few keys go where the worst errors are, and `minimax.py` then evens out the rest.
"""

from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..jobs import Job, part
from ..motion.clip import Clip
from ..motion.curve import ON_KEY
from ..settings import Settings
from ..workers.pool import run_all
from . import minimax, search
from .bezier_adapter import BezierAdapter, lock_unfit_curves
from .columns import pose_frames
from .edits import Editor, Edits
from .effort import EFFORTS, Effort
from .fit import Fit
from .freedom import Freedom, free_times
from .plan import Plan
from .repair import watch
from .search import Multipliers

EXCHANGE = 0.08  # The share of the keys that the first round adds, to then drop as many.
MOST_AT_ONCE = 0.2  # Of the keys: costs are stale once many have gone.
MERGE_BELOW = 15  # Two keys are tried as one if each is worth less than this many cheap keys.
RESERVE = 0.04  # The share of the keys that is kept for the worst errors.
SHARED_WEIGHT_POWER = 0.6  # The largest weight grows with this power of a group's size.
SWAPPED = 0.03  # The share of whole poses that each of the last rounds may put elsewhere.
MIN_SCALE = 1e-2  # Of the limits. Below it the errors are those of rounding.
# Rounds, in those of the effort: of the search, and after it for single keys and for whole poses.
SEARCH_ROUNDS = 0.9
LAST_ROUNDS = 1.2
LAST_POSE_ROUNDS = 1.7
# The prices at which the windows of a long take are compared.
DEMAND_PRICES = 4.0 ** np.arange(-4, 9)


def keys_asked_for(clip: Clip, settings: Settings, free: Freedom) -> int:
    """Return all the keys that may not change, and the `keep` share of those that may."""
    assert settings.keep is not None
    may_change = sum(map(len, free_times(clip.as_curves(), free)))
    return int(clip.key_count - may_change + int(settings.keep * may_change))


def share_budget(clip: Clip, plans: list[Plan], settings: Settings) -> Job[list[int]]:
    """Give each window what it needs at the one price at which all together keep the budget."""
    total = settings.poses or keys_asked_for(clip, settings, plans[0].free)
    if len(plans) == 1:
        return [total]
    tasks = [(plan, EFFORTS[settings.effort]) for plan in plans]
    sizes = [len(plan.bound.clip.times) for plan in plans]
    demands = yield from part(run_all(demand, tasks, sizes, settings.processes), 0, 0)
    # Two windows both count the keys on their join.
    total += sum(int((plan.locks.open_channels | plan.still).sum()) for plan in plans[1:])
    counts = np.array(demands, float)
    step = np.interp(-total, -counts.sum(axis=0), np.arange(counts.shape[1]))
    needs = np.array([np.interp(step, np.arange(len(own)), own) for own in counts])
    return [int(total * need / max(needs.sum(), 1)) for need in needs]


def demand(plan: Plan, effort: Effort) -> Job[list[int]]:
    """Return the keys that a window keeps at each of the `DEMAND_PRICES`."""
    fit = Fit(plan)
    if not len(fit.channels):
        return [_count(fit)] * len(DEMAND_PRICES)
    editor, _ = yield from search.first_editor(fit, effort)
    fit.begin(editor.system)
    count, knots, counts = _count(fit), len(editor.at), []
    for price in DEMAND_PRICES:
        for _ in range(2):
            removals = editor.removals(price)
            editor = editor.edited(removals, removals.gains + price)
        counts.append(count - round((knots - len(editor.at)) / _knots_per_unit(fit)))
        yield None
    return counts


def _count(fit: Fit) -> int:
    """Return the poses, if a number of them is the aim, or else the keys within the window."""
    plan, curves = fit.plan, fit.curves()
    start, end = fit.meter.times[[0, -1]]
    within = (curves.times >= start - ON_KEY) & (curves.times <= end + ON_KEY)
    if not plan.whole_poses:
        return int(within.sum())
    frames = pose_frames(curves.curves(), plan.posed, plan.free)
    poses = int(((frames >= start - ON_KEY) & (frames <= end + ON_KEY)).sum())
    if plan.counts_poses:
        return poses
    return int((within & ~plan.still[curves.numbers]).sum() + poses * plan.still.sum())


def _knots_per_unit(fit: Fit) -> float:
    """Return how many of the fit's own keys one unit of the budget buys."""
    if fit.plan.counts_poses:
        return len(fit.channels)
    if fit.plan.whole_poses:
        return len(fit.channels) / int(fit.plan.posed.sum() + fit.plan.still.sum())
    return 1


def _knots_for(fit: Fit, budget: int) -> int:
    return len(fit.knots) + int(np.floor((budget - _count(fit)) * _knots_per_unit(fit)))


def spend(fit: Fit, budget: int, effort: Effort) -> Job[None]:
    """Bring the fit to `budget` keys or poses, or as near as its fixed keys allow."""
    multipliers = yield from search.begin(fit, effort)
    group = int(np.bincount(fit.plan.groups[fit.channels]).max())
    knots = _knots_for(fit, budget)
    reserve = int(RESERVE * knots / group) * group
    yield from part(_search(fit, multipliers, effort, knots - reserve, group), 0, 0.6)

    enough = knots - group + 1  # One more group would be too many.
    rounds = round((LAST_POSE_ROUNDS if fit.plan.whole_poses else LAST_ROUNDS) * effort.rounds) + 1
    swapped = group * (1 + int(SWAPPED * knots / group)) if fit.plan.whole_poses else 0
    evening = minimax.even_out(fit, multipliers, effort, rounds, enough, swapped)
    yield from part(evening, 0.6, 0.9)
    if len(fit.knots) < enough:
        state = yield from fit.state()
        fit.weigh(state, multipliers.points, multipliers.points, multipliers.curves)
        editor, misses = fit.editor(effort.steps_before_edits, multipliers.prices)
        editor = yield from _grow(editor, misses, enough, effort.tries)
        yield from fit.add_keys(editor, 0)
        yield from part(minimax.even_out(fit, multipliers, effort, 2), 0.9, 1)
    while not fit.plan.counts_poses and lock_unfit_curves(fit, fit.curves()):
        yield from fit.refresh()


def _search(
    fit: Fit, multipliers: Multipliers, effort: Effort, count: int, group: int
) -> Job[None]:
    """Find good times for `count` keys, which come and go in groups of at most this size."""
    rounds = round(effort.rounds * SEARCH_ROUNDS) + 1
    # A key that many curves share must be able to outweigh all of them for one point.
    effort = replace(effort, most_weight=effort.most_weight * group**SHARED_WEIGHT_POWER)
    best = minimax.Best()
    state = yield from fit.state()
    for round_ in range(rounds):
        if round_:
            search.reweigh(multipliers, minimax.scaled(state, minimax.reach(state)), effort)
        fit.weigh(state, multipliers.points, multipliers.points, multipliers.curves)
        more = max(round(EXCHANGE * count * (1 - round_ / rounds)), group)
        yield from _exchange(fit, multipliers, count, more, effort)
        state = yield from fit.state()
        if round_ in (0, rounds // 2):
            yield from fit.rescale(max(minimax.reach(state), MIN_SCALE))
            if round_ and not fit.watched_points.all():
                yield from _watch_vertices(fit, multipliers, effort)
            state = yield from fit.state()
        if round_ >= rounds // 2 and (fit.plan.whole_poses or round_ == rounds - 1):
            best.offer(fit, state, multipliers)
        yield (round_ + 1) / rounds
    best.restore(fit, multipliers)


def _watch_vertices(fit: Fit, multipliers: Multipliers, effort: Effort) -> Job[None]:
    """Bring in the inner vertices that are far off. Half frames have no part in the objective."""
    measurement = yield from fit.read(fit.curves())
    no_samples = replace(measurement, relative_errors=np.zeros_like(measurement.relative_errors))
    yield from watch(BezierAdapter(fit), multipliers, no_samples, effort)


def _exchange(
    fit: Fit, multipliers: Multipliers, count: int, more: int, effort: Effort
) -> Job[None]:
    """Add `more` keys than `count`, move keys, and drop those that are worth least."""
    editor, misses = fit.editor(effort.steps_before_edits, multipliers.prices)
    editor = yield from _grow(editor, misses, count + more, effort.tries)
    editor = yield from _move(editor)
    editor = yield from _trim(editor, count)
    editor = yield from _move(editor)
    yield from fit.adopt(editor, effort.steps)


def _move(editor: Editor) -> Job[Editor]:
    moves = editor.appraised([editor.moves(0)])
    yield None
    return editor.edited(moves, moves.gains)


def _grow(editor: Editor, misses: Floats, count: int, tries: int) -> Job[Editor]:
    """Insert the keys that save most. They are inserted even if they save nothing."""
    misses = np.abs(misses) + 1e-30
    while len(editor.at) < count:
        trials = editor.insertions(misses, 0, editor.knots.open_samples(), tries)
        insertions = editor.appraised(trials)
        grown = editor.edited_best(insertions, _step(editor, count))
        if grown is editor:
            break
        editor = grown
        yield None
    return editor


def _trim(editor: Editor, count: int) -> Job[Editor]:
    while len(editor.at) > count:
        edits = editor.removals()
        if len(edits.gains):
            merges = editor.merges(MERGE_BELOW * -float(np.quantile(edits.gains, 0.9)))
            edits = Edits.joined([edits, editor.appraised([merges])])
        trimmed = editor.edited_best(edits, _step(editor, count))
        if trimmed is editor:
            break
        editor = trimmed
        yield None
    return editor


def _step(editor: Editor, count: int) -> int:
    return min(abs(count - len(editor.at)), int(MOST_AT_ONCE * len(editor.at)) + 1)
