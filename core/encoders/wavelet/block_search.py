"""Finds the fewest bytes that keep one block within its limits.

As for keys, the limits become a weight for each point and sample: the bits that a squared error is
worth there. The constants were tuned on jumps, dance and walking outside the benchmark clips.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ...arrays import Floats
from ...jobs import Job
from ...kpk.wavelet_block import CELL, MOST_REFINEMENT, Block
from ...measure.bound import Bound
from ...measure.meter import relative_errors_of
from .quantizer import Quantizer, SourceBlock

LARGEST_STEP = 0.92  # One step of one channel moves no point by more than this share of its limit.
RESPONSE, WEIGHT_STEPS, MOST_WEIGHT = 2.1, (0.76, 3.2), 18
SETTLE_ROUNDS = 60
MOST_PUSH = 1000
CAUTION = 0.004  # Times the squared failures: channels stop making up for each other there.
SETTLE_AIM, SETTLE_RESPONSE, MOST_SETTLED_WEIGHT = 0.935, 4.7, 60
TRUST = 0.05  # In each correction. With twice as much the search runs away on a quadruped.


@dataclass(frozen=True)
class WaveletEffort:
    rounds: int
    first_weight: float = 0.095
    least_weight: float = 0.06
    pull: float = 0.3  # The least weight that draws a curve to its own source.
    aim: float = 0.83
    # Around a failing sample, every point gains this weight times a power of its error. Raising the
    # offender's alone would only push its neighbours out. The gain grows with each failure.
    push: float = 0.33
    push_power: float = 7
    push_growth: float = 1.57
    patience: int = 16  # Failures before the steps there are made finer.
    predict_on: tuple[int, ...] = (1,)  # The rounds after which predictions are chosen.
    corrections: int = 0  # Roundings more in each round, each told the error of the one before.


_CORRECTED = WaveletEffort(
    rounds=12,
    least_weight=0.04,
    pull=0.1,
    aim=0.86,
    push=0.2,
    push_growth=1.3,
    patience=28,
    predict_on=(1, 3, 5),
    corrections=4,
)
# Outcomes scatter, so `best` also tries what `normal` does. It is then never the larger.
EFFORTS = {
    "fast": (WaveletEffort(0, 2.5, pull=3.0, push=6, push_power=1.5, push_growth=3, patience=2),),
    "normal": (WaveletEffort(12),),
    "best": (WaveletEffort(12), _CORRECTED),
}


class BlockSearch:
    """`values` (all channels, samples) and `times` are the block's part of the sequence."""

    def __init__(
        self,
        bound: Bound,
        source_block: SourceBlock,
        values: Floats,
        times: Floats,
        deviations: Floats,
        effort: WaveletEffort,
    ) -> None:
        self._source_block, self._values, self._times, self._effort = (
            source_block,
            values,
            times,
            effort,
        )
        self._max_deviations, self._quantizer = deviations[:, None], Quantizer(source_block)
        self._limits = bound.limits(source_block.body, times)
        self._points = np.full(self._limits.shape, effort.first_weight, self._limits.dtype)
        self._curves = np.full(source_block.values.shape, effort.pull)
        tightest = bound.node_tolerances.copy()
        np.minimum.at(
            tightest, source_block.body.owners, self._limits.min(axis=1)
        )  # With contacts.
        reach = (source_block.sensitivities / tightest).max(axis=1)
        self._largest = np.minimum(LARGEST_STEP / np.maximum(reach, 1e-30), deviations)
        self._block: Block | None = None

    def run(self, shares: Floats) -> Job[Block]:
        """Keep to `shares` (nodes, samples) of the limits. A second run carries on."""
        limits, effort = self._limits * shares[self._source_block.body.owners], self._effort
        if self._block is None:
            for round_ in range(effort.rounds + 1):
                # Steps are settled halfway, so that later rounds only refine the numbers.
                yield from self._quantize(limits, afresh=round_ <= effort.rounds // 2)
                if round_ in effort.predict_on:
                    self._quantizer.choose_predictions()
                if round_ < effort.rounds:
                    self._reweigh(*(yield from self._relative_errors(limits)))
                yield round_ / (effort.rounds + 10)

        failures = np.zeros(len(self._times))
        for _ in range(SETTLE_ROUNDS):
            relative_errors, deviations = yield from self._relative_errors(limits)
            failing = (relative_errors > 1).any(axis=0) | (deviations > 1).any(axis=0)
            if not failing.any():
                break
            near = ndimage.maximum_filter1d(failing, 5)
            failures += near
            self._push(relative_errors, deviations, near, failures)
            stuck = failing & (failures > effort.patience)
            stuck |= ndimage.maximum_filter1d(
                stuck & (failures > effort.patience + 3), 2 * CELL + 1
            )
            cells = np.unique(np.flatnonzero(stuck) // CELL)
            refinements = self._quantizer.refinements
            if (refinements[np.flatnonzero(failing) // CELL] == MOST_REFINEMENT).all():
                break
            refinements[cells] = np.minimum(refinements[cells] + 1, MOST_REFINEMENT)
            self._quantizer.caution = np.maximum(self._quantizer.caution, CAUTION * failures**2)
            yield from self._quantize(limits, afresh=False)
            yield None
        assert self._block is not None
        return self._block

    def _quantize(self, limits: Floats, afresh: bool) -> Job[None]:
        quantizer, source_block = self._quantizer, self._source_block
        weights = self._points / limits**2, self._curves / self._max_deviations**2
        quantizer.weigh(*weights)
        if afresh:
            quantizer.choose_steps(self._largest)
        self._block = quantizer.quantize(sweeps=1 + afresh)
        if not self._effort.corrections:
            return
        exact = source_block.quadratic(*weights)
        for _ in range(self._effort.corrections):
            yield None
            quantizer.correct(exact.times(self._block.samples() - source_block.values), TRUST)
            self._block = quantizer.quantize(sweeps=1)

    def _relative_errors(self, limits: Floats) -> Job[tuple[Floats, Floats]]:
        assert self._block is not None
        source_block, decoded = self._source_block, self._block.samples()
        values = self._values.astype(limits.dtype)
        values[source_block.channels] = decoded
        points = yield from source_block.body.points(values, self._times)
        relative_errors = relative_errors_of(points - source_block.points, limits)
        return relative_errors, np.abs(decoded - source_block.values) / self._max_deviations

    def _reweigh(self, relative_errors: Floats, deviations: Floats) -> None:
        effort = self._effort
        relative_errors, deviations = _widened(_widened(relative_errors)), _widened(deviations)
        points = self._points * np.clip((relative_errors / effort.aim) ** RESPONSE, *WEIGHT_STEPS)
        self._points = np.clip(
            ndimage.uniform_filter1d(points, 3), effort.least_weight, MOST_WEIGHT
        )
        factors = np.clip((deviations / effort.aim) ** 2, *WEIGHT_STEPS)
        self._curves = np.maximum(self._curves * factors, effort.pull)

    def _push(
        self, relative_errors: Floats, deviations: Floats, near: np.ndarray, failures: Floats
    ) -> None:
        effort, relative_errors = self._effort, _widened(relative_errors)
        raised = self._points * np.clip(relative_errors / SETTLE_AIM, 1, 1.3) ** SETTLE_RESPONSE
        self._points = np.maximum(self._points, np.minimum(raised, MOST_SETTLED_WEIGHT))
        push = effort.push * np.minimum(effort.push_growth ** failures[near], MOST_PUSH)
        self._points[:, near] += (
            push * np.minimum(_widened(relative_errors)[:, near], 1) ** effort.push_power
        )
        deviations = _widened(deviations)
        raised = self._curves * np.clip(deviations / SETTLE_AIM, 1, 1.3) ** SETTLE_RESPONSE
        self._curves = np.maximum(self._curves, np.minimum(raised, MOST_SETTLED_WEIGHT))
        self._curves[:, near] += push * np.minimum(deviations[:, near], 1) ** 2


def _widened(relative_errors: Floats) -> Floats:
    """The largest of each sample and its two neighbours."""
    widened = relative_errors.copy()
    np.maximum(widened[:, 1:], relative_errors[:, :-1], out=widened[:, 1:])
    np.maximum(widened[:, :-1], relative_errors[:, 1:], out=widened[:, :-1])
    return widened
