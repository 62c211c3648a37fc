"""Puts right the samples on which decoded blocks break the bound.

Objective: the fewest corrections, each of one channel on one sample.
Constraint: on every sample, each point is within its limit and each curve near its source.
Method: greedy coordinate descent. The weighted error's quadratic names the most promising
channels, and the true error picks among them. Where that stalls, channels are set back to their
sources, ever more finely, which always ends.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..jobs import Job
from ..kpk.corrections import MOST_EXPONENT, Corrections
from ..measure.body import Body
from ..measure.bound import POINT_SAMPLES_AT_ONCE, Bound
from ..measure.meter import relative_errors_of
from ..measure.quadratic import Quadratic

GREEDY_ROUNDS, SETTING_BACK_ROUNDS = 24, 14
CHANNELS_TRIED, SHARES_TRIED = 3, (0.8, 0.4, 0.2)  # Shares of the quadratic's own best change.
FOCUS = 8  # The power of a point's relative error that is its weight.
FIRST_STEP = 0.6  # Of the tolerance: the first step in which a channel is set back.
FINEST = 2.0**-36  # Of a change: its step keeps its number within the format's range.


@dataclass(frozen=True, eq=False)
class SourceSamples:
    """The source in the rig's own modes, once for each place of the coded sequence."""

    bound: Bound
    channels: Ints  # Those that may be corrected.
    values: Floats  # (all channels, places)
    times: Floats  # (places,)
    sensitivities: Floats  # (channels, nodes)
    max_deviations: Floats  # (channels,)
    settled: Mask  # (channels, places): the values that a flat stretch gives


class CorrectionSearch:
    def __init__(self, source: SourceSamples, decoded: Floats) -> None:
        """`decoded` (all channels, places) is what the file gives without corrections."""
        bound = source.bound
        self._source = source
        self._values = decoded
        self._entries = [np.zeros((0, 4), np.int64)]
        self._settled = source.settled.copy()
        self._body: Body = bound.body.only(bound.body.outline)
        reach = (source.sensitivities / bound.node_tolerances).max(axis=1, initial=0)
        self._units = np.minimum(1 / np.maximum(reach, 1e-30), source.max_deviations)
        moved = bound.clip.skeleton.moved_by[:, bound.clip.nodes[source.channels]].T
        self._moves = moved | (source.sensitivities > 0)  # (channels, nodes)

    def corrections(self) -> Corrections:
        """In the order of places and channels."""
        entries = np.vstack(self._entries)
        return Corrections(entries[np.lexsort((entries[:, 1], entries[:, 0]))])

    def set_back(self, places: Ints, chosen: Mask, fineness: float = 1.0) -> None:
        """Bring the `chosen` (channels, places) near to the source: nearer with less `fineness`."""
        misses = -self._deviations(places)
        steps = np.maximum(fineness * FIRST_STEP * self._units[:, None], FINEST * np.abs(misses))
        rows, columns = np.nonzero(chosen & (np.abs(misses) > steps))
        exponents = np.rint(np.log2(steps[rows, columns]))
        self._add(places[columns], rows, exponents, misses[rows, columns])

    def pin(self, places: Ints, chosen: Mask, fineness: float) -> None:
        """Set them back, and use them no more to make up for others."""
        self.set_back(places, chosen, fineness)
        self._settled[:, places] |= chosen

    def moving(self, nodes: Mask) -> Mask:
        """(channels, places): those that move any of the `nodes` (nodes, places)."""
        return self._moves.astype(np.float32) @ nodes.astype(np.float32) > 0

    def run(self, places: Ints, shares: Floats) -> Job[None]:
        """Keep these places to `shares` (nodes, all places) of their limits."""
        source = self._source
        step = max(POINT_SAMPLES_AT_ONCE // len(self._body.owners), 16)
        if not len(source.channels):
            return
        for start in range(0, len(places), step):
            own = places[start : start + step]
            too_far = np.abs(self._deviations(own)) > source.max_deviations[:, None]
            self.set_back(own, too_far)
            limits = source.bound.limits(self._body, source.times[own])
            limits *= shares[:, own][self._body.owners]
            goals = yield from self._points(source.values[:, own], own)
            errors = relative_errors_of(
                (yield from self._points(self._values[:, own], own)) - goals, limits
            )
            failing = np.flatnonzero((errors > 1).any(axis=0))
            tries = CHANNELS_TRIED * len(SHARES_TRIED)
            for some in np.array_split(failing, len(failing) * tries // step + 1):
                yield from self._repair(own[some], goals[:, :, some], limits[:, some])
            yield (start + len(own)) / len(places)

    def _repair(self, places: Ints, goals: Floats, limits: Floats) -> Job[None]:
        body = self._body
        stalled = np.zeros(len(places), np.int64)
        for round_ in range(GREEDY_ROUNDS + SETTING_BACK_ROUNDS):
            if not len(places):
                return
            points = yield from self._points(self._values[:, places], places)
            errors = relative_errors_of(points - goals, limits)
            failing = (errors > 1).any(axis=0)
            places = places[failing]
            stalled = stalled[failing]
            errors = errors[:, failing]
            goals = goals[:, :, failing]
            limits = limits[:, failing]
            hopeful = (stalled == 0) & (round_ < GREEDY_ROUNDS)
            helped = hopeful.copy()
            if hopeful.any():
                job = self._descend(places[hopeful], goals[:, :, hopeful], limits[:, hopeful])
                helped[hopeful] = yield from job
            stalled += ~helped
            for times in np.unique(stalled[~helped]).tolist():
                own = stalled == times
                blamed = self.moving(body.largest_per_node(errors[:, own]) > 1)
                self.set_back(places[own], blamed, 0.5 ** (times - 1))
            yield None

    def _descend(self, places: Ints, goals: Floats, limits: Floats) -> Job[Mask]:
        """One correction on each place where any helps. Returns where."""
        source = self._source
        body = self._body
        count = len(places)
        values = self._values[:, places]
        deviations = self._deviations(places)
        points, poses = yield from body.pose(values.astype(limits.dtype), source.times[places])
        offsets = np.nan_to_num(points - goals)
        errors = relative_errors_of(offsets, limits)
        weights = (errors / errors.max(axis=0, initial=1)) ** FOCUS / limits**2
        pulls = np.repeat(1e-3 / source.max_deviations[:, None] ** 2, count, axis=1)
        quadratic = Quadratic(
            body, source.channels, source.sensitivities, poses, points, weights, pulls
        )
        slopes = quadratic.gradient(weights * offsets, deviations) * ~self._settled[:, places]
        changes = np.nan_to_num(-slopes / (quadratic.stiffness + 1e-300))
        columns = np.arange(count)

        rows = np.argsort(slopes * changes, axis=0, kind="stable")[:CHANNELS_TRIED]
        wanted = np.concatenate([share * changes[rows, columns] for share in SHARES_TRIED])
        rows = np.tile(rows, (len(SHARES_TRIED), 1))  # (tries, places), as all that follow
        exponents = np.rint(np.log2(np.abs(wanted) + 1e-40))
        amounts = np.sign(wanted) * 2**exponents
        tried = np.repeat(values[:, None], len(rows), axis=1)
        tried[source.channels[rows], np.arange(len(rows))[:, None], columns] += amounts
        moved = yield from self._points(tried.reshape(len(values), -1), np.tile(places, len(rows)))
        moved = moved.reshape(3, -1, *rows.shape) - goals[:, :, None]
        costs = _excess(relative_errors_of(moved, limits[:, None]))
        costs[np.abs(deviations[rows, columns] + amounts) > source.max_deviations[rows]] = np.inf
        best = costs.argmin(axis=0), columns
        helps = costs[best] < 0.99 * _excess(errors)
        self._add(places[helps], rows[best][helps], exponents[best][helps], amounts[best][helps])
        return helps

    def _points(self, values: Floats, places: Ints) -> Job[Floats]:
        source = self._source
        return (
            yield from self._body.points(values.astype(source.bound.dtype), source.times[places])
        )

    def _deviations(self, places: Ints) -> Floats:
        source = self._source
        chosen = np.ix_(self._source.channels, places)
        return (self._values[chosen] - source.values[chosen]) * ~source.settled[:, places]

    def _add(self, places: Ints, rows: Ints, exponents: Floats, amounts: Floats) -> None:
        exponents = np.clip(exponents, -MOST_EXPONENT, MOST_EXPONENT)
        channels = self._source.channels[rows]
        numbers = np.rint(amounts / 2**exponents)
        self._values[channels, places] += numbers * 2**exponents
        self._entries.append(
            np.stack([places, channels, exponents, numbers], axis=1).astype(np.int64)
        )


def _excess(errors: Floats) -> Floats:
    """A smooth stand-in for the largest among the points, so that a step toward it counts."""
    return (np.minimum(errors, 100).astype(float) ** (2 * FOCUS)).sum(axis=0)
