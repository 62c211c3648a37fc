"""Finds the fewest bytes that keep one block within its limits.

Objective: the fewest bits.
Constraint: on every sample, each point is within its limit and each curve near its source.
Method: Lagrangian relaxation by iteratively reweighted least squares, as in Lawson's algorithm.
Each limit becomes a weight: the bits that a squared error is worth there. Weights rise where the
error is near the limit and fall elsewhere. The last few offenders are left to `corrections`.

The constants were tuned on jumps, dance and walking outside the benchmark clips.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ...arrays import Floats
from ...jobs import Job
from ...kpk.wavelet_block import Block
from ...measure.bound import Bound
from ...measure.meter import LOST
from .error_model import SourceBlock
from .quantizer import Quantizer

LARGEST_STEP = 1.0  # Of how far a curve may leave its source.
TRUST = 0.05  # In each correction. With twice as much the search runs away on a quadruped.
# Where a channel is weighed on its own, as a shape key is, a failing sample takes many corrections.
# On very few samples, even one correction weighs. The search then goes on for so many more rounds.
MORE_SETTLING, FEW_SAMPLES = 12, 40


@dataclass(frozen=True)
class WaveletEffort:
    # In the first rounds weights rise and fall, by (error / aim) ** response within `factors`.
    rounds: int = 12
    step_rounds: int = 7  # In so many of them the steps are chosen anew.
    predict_on: tuple[int, ...] = (1, 5)  # The rounds after which predictions are chosen.
    first_weight: float = 0.4
    least_weight: float = 0.2
    most_weight: float = 30
    pull: float = 0.1  # The least weight that draws a curve to its own source.
    aim: float = 0.83
    response: float = 2.0
    factors: tuple[float, float] = (0.6, 3.0)
    # Then, until no more than `left_over` of the samples fail, weights only rise.
    settling_rounds: int = 10
    left_over: float = 0.01
    settling_aim: float = 0.93
    settling_response: float = 4.0
    # Around a failing sample, every group gains this weight times a power of its error. Raising
    # the offender's alone would only push its neighbours out. The gain grows with each failure.
    push: float = 1.0
    push_growth: float = 1.6
    corrections: int = 0  # Roundings more in each round, each told the error of the one before.
    doubt: float = 1.0  # A factor on the error model's. Without more, corrections overshoot.


# Ten rounds would save 1% of the bytes, and take about a fifth longer.
_NORMAL = WaveletEffort(rounds=7, step_rounds=5, predict_on=(1,), first_weight=0.7)
_FAST = WaveletEffort(
    rounds=2, predict_on=(0,), first_weight=3, least_weight=1.5, pull=1, settling_rounds=4, push=4
)
_CORRECTED = WaveletEffort(settling_rounds=16, corrections=3, doubt=4)
# Each round plays the whole block in Blender, so there are fewer, and more corrections.
_BLENDER_POSED = replace(_FAST, rounds=5, least_weight=0.5, left_over=0.1)
# In a file of a hundred bytes, luck decides. These stay well inside the limits, and add chances.
_CAUTIOUS = tuple(replace(_FAST, first_weight=w, least_weight=w, pull=w) for w in (3, 10, 30))
FEW_VALUES = 300
# Outcomes scatter, so `best` also tries what `normal` does. It is then never the larger.
EFFORTS = {"fast": (_FAST,), "normal": (_NORMAL,), "best": (_NORMAL, _CORRECTED)}


def efforts_for(name: str, values: int, posed_by_blender: bool) -> tuple[WaveletEffort, ...]:
    """The searches to try on a clip whose blocks hold so many values. The smallest result wins."""
    if posed_by_blender:
        return (_BLENDER_POSED,) if name == "normal" else EFFORTS[name]
    return EFFORTS[name] + _CAUTIOUS if values < FEW_VALUES else EFFORTS[name]


class BlockSearch:
    def __init__(
        self, bound: Bound, source: SourceBlock, max_deviations: Floats, effort: WaveletEffort
    ) -> None:
        self._source, self._effort, self._quantizer = (
            source,
            effort,
            Quantizer(source, effort.doubt),
        )
        self._max_deviations = max_deviations[:, None]
        self._limits = bound.limits(source.body, source.times)[source.groups.members[0]]
        # In bits for an error as large as the limit: (groups, samples) and (channels, samples).
        self._weights = np.full(self._limits.shape, effort.first_weight, self._limits.dtype)
        self._pulls = np.full(source.values.shape, effort.pull, np.float32)

    def run(self, shares: Floats) -> Job[Block]:
        """Keep to `shares` (nodes, samples) of the limits, on all but a few samples."""
        limits, effort = self._limits * shares[self._source.groups.nodes], self._effort
        for round_ in range(effort.rounds):
            yield from self._quantize(limits, new_steps=round_ < effort.step_rounds)
            self._reweigh(*(yield from self._relative_errors(limits)))
            if round_ in effort.predict_on:
                yield from self._quantizer.choose_predictions()
            yield round_ / (effort.rounds + effort.settling_rounds)
        yield from self._quantize(limits, new_steps=effort.rounds < effort.step_rounds)

        failures, rounds = np.zeros(len(self._source.times), limits.dtype), effort.settling_rounds
        if self._quantizer.model.loose_rows or len(failures) < FEW_SAMPLES:
            rounds += MORE_SETTLING
        for _ in range(rounds):
            errors, deviations = yield from self._relative_errors(limits)
            failing = (errors > 1).any(axis=0) | (deviations > 1).any(axis=0)
            if failing.mean() <= effort.left_over:
                break
            near = ndimage.maximum_filter1d(failing, 5)
            failures += near
            self._push(errors, deviations, near, failures)
            yield from self._quantize(limits, new_steps=bool(failing.mean() > 0.6))
        return self._quantizer.block()

    def _quantize(self, limits: Floats, new_steps: bool) -> Job[None]:
        quantizer, source = self._quantizer, self._source
        weights, pulls = self._weights / limits**2, self._pulls / self._max_deviations**2
        quantizer.model.weigh(weights, pulls)
        yield from quantizer.quantize(new_steps, LARGEST_STEP * self._max_deviations[:, 0])
        if not self._effort.corrections:
            return
        exact = source.quadratic(weights, pulls)
        for _ in range(self._effort.corrections):
            quantizer.correct(exact.times(quantizer.samples() - source.values), TRUST)
            yield from quantizer.quantize()

    def _relative_errors(self, limits: Floats) -> Job[tuple[Floats, Floats]]:
        """Of the groups of points, and of the curves."""
        source, decoded = self._source, self._quantizer.samples()
        distances = source.groups.distances((yield from source.offsets(decoded)))
        deviations = (np.abs(decoded - source.values) / self._max_deviations).astype(np.float32)
        return np.fmin(distances / limits, LOST), deviations

    def _reweigh(self, errors: Floats, deviations: Floats) -> None:
        effort = self._effort
        factors = (_widened(_widened(errors)) / effort.aim) ** effort.response
        weights = ndimage.uniform_filter1d(self._weights * np.clip(factors, *effort.factors), 3)
        self._weights = np.clip(weights, effort.least_weight, effort.most_weight)
        factors = np.clip((_widened(deviations) / effort.aim) ** 2, *effort.factors)
        self._pulls = np.maximum(self._pulls * factors, effort.pull)

    def _push(self, errors: Floats, deviations: Floats, near: np.ndarray, failures: Floats) -> None:
        effort = self._effort
        push = effort.push * np.minimum(effort.push_growth ** failures[near], 100)
        for weights, relative in ((self._weights, errors), (self._pulls, deviations)):
            own, relative = weights[:, near], _widened(relative)[:, near]
            raised = (
                own * np.clip(relative / effort.settling_aim, 1, 1.3) ** effort.settling_response
            )
            raised = np.maximum(own, np.minimum(raised, 3 * effort.most_weight))
            weights[:, near] = raised + push * np.minimum(relative, 1) ** 6


def _widened(relative_errors: Floats) -> Floats:
    """The largest of each sample and its two neighbours."""
    widened = relative_errors.copy()
    np.maximum(widened[:, 1:], relative_errors[:, :-1], out=widened[:, 1:])
    np.maximum(widened[:, :-1], relative_errors[:, 1:], out=widened[:, :-1])
    return widened
