"""Chooses a block's whole numbers.

Objective: the least sum of bits and weighted squared error, for given weights.
Constraint: each coefficient is its prediction plus a whole number of its channel's step.
Method: rate-distortion optimised quantization, channel by channel from the root outward, as in
Babai's nearest-plane rounding. Each channel aims at what those before it left over, and counts on
those after it to make up for its own error. Only the encoder needs to know.
"""

import numpy as np

from ...arrays import Floats, Ints
from ...jobs import Job
from ...kpk import entropy
from ...kpk.steps import MOST_EXPONENT
from ...kpk.wavelet_block import Block, Prediction, steps_of
from .error_model import ErrorModel, Factors, SourceBlock
from .prediction import find_predictions
from .rates import RateEstimate

# The bits that an error of one step is worth. Theory says 8.7 where no coefficient is zero.
STEP_WORTH = 8.0
# A step suits this power mean of its coefficients' stiffness. Above 0, stiff stretches count more.
STEP_MEAN = 0.45
# At first, a coefficient is taken to be dropped if it is worth fewer bits than this with nothing
# making up for it.
FIRST_DEAD_ZONE = 200.0


class Quantizer:
    def __init__(self, source: SourceBlock, doubt: float) -> None:
        self._source, self.model = source, ErrorModel(source, doubt)
        self._exact = source.pyramid.analyse(source.values)
        self._rounded = self._exact.copy()
        self._rates = RateEstimate(source.pyramid)
        self._predictions: dict[int, list[Prediction]] = {}
        self._predicted = np.zeros(self._exact.shape)
        self._bias = np.zeros(self._exact.shape)
        self._numbers: Floats | None = None

    def quantize(self, new_steps: bool = False, largest: Floats | float = np.inf) -> Job[None]:
        """Round at the model's present weights, if asked with new steps of at most `largest`."""
        if self._numbers is None:
            locked = self._exact**2 * self.model.rough_stiffness < FIRST_DEAD_ZONE
        else:
            locked = self._numbers == 0
        self._factors = self.model.factors(locked, self._predicted - self._exact, self._bias)
        yield None
        if new_steps or self._numbers is None:
            self._choose_steps(~locked, largest)
        self._round(self._factors)
        yield None

    def samples(self) -> Floats:
        """What the present numbers decode to."""
        return self._source.pyramid.synthesise(np.rint(self._rounded / self._grids)) * self._grids

    def block(self) -> Block:
        assert self._numbers is not None
        pyramid, numbers = self._source.pyramid, self._numbers.astype(np.int64)
        predictions = tuple(p for own in self._predictions.values() for p in own)
        return Block(pyramid, self._exponents, numbers, predictions)

    def choose_predictions(self) -> Job[None]:
        """After a rounding: let channels start from those that are rounded before them."""
        details = slice(self._source.pyramid.bands[0].stop, None)
        self._predictions = yield from find_predictions(
            self._exact[:, details],
            self._rounded[:, details],
            np.sqrt(self._factors.stiffness[:, details]),
            self.model.order,
        )
        for row in self.model.order:
            self._predict(row)
        self._numbers = self._first_guess()

    def correct(self, slopes: Floats, trust: float) -> None:
        """Move the model's gradient toward the true one, `slopes` (channels, samples)."""
        pyramid = self._source.pyramid
        true = pyramid.analyse(slopes) * pyramid.energies()
        missed = true - self.model.product(self._rounded - self._exact)
        self._bias = (1 - trust) * self._bias + trust * missed

    def _choose_steps(self, kept: np.ndarray, largest: Floats | float) -> None:
        pyramid, counts = self._source.pyramid, kept + 0.01
        stiffness = (self._factors.stiffness / pyramid.energies()) ** STEP_MEAN
        typical = ((stiffness * counts).sum(axis=1) / counts.sum(axis=1)) ** (1 / STEP_MEAN)
        steps = np.minimum(np.sqrt(STEP_WORTH / (0.8 * typical)), largest)
        steps = np.maximum(steps, np.abs(self._source.values).max(axis=1) * 2.0**-24)  # As 32 bits.
        exponents = np.clip(np.round(4 * np.log2(steps)), -MOST_EXPONENT, MOST_EXPONENT)
        self._exponents: Ints = exponents.astype(np.int64)
        in_grids, self._grids = steps_of(pyramid, self._exponents)
        self._steps = in_grids * self._grids
        self._numbers = self._first_guess()

    def _first_guess(self) -> Floats:
        """Numbers with a wide dead zone, only to know what each will cost."""
        left = (self._exact - self._predicted) / self._steps
        return np.trunc(left + 0.3 * np.sign(left))

    def _round(self, factors: Factors) -> None:
        assert self._numbers is not None
        numbers, steps, model = self._numbers, self._steps, self.model
        # In squared steps: what it costs to leave zero, and then to grow by one.
        to_leave, to_grow = self._rates.costs(numbers) / (factors.stiffness * steps**2)
        np.minimum(to_grow, 50, out=to_grow)

        def round_row(row: int, slopes: Floats) -> None:
            predicted = self._predict(row)
            wanted = (self._exact[row] - predicted - slopes / factors.stiffness[row]) / steps[row]
            size = np.minimum(np.abs(wanted), entropy.LARGEST)
            grow = to_grow[row] / np.maximum(size, 2)
            whole = np.maximum(np.rint(size - grow), 1)
            whole *= whole * (2 * size - whole) > to_leave[row] + 2 * grow * (whole - 1)
            np.copysign(whole, wanted, out=numbers[row])
            self._rounded[row] = predicted + numbers[row] * steps[row]

        for row in model.loose_rows:
            round_row(row, factors.slopes[row])
        motions, still = dict[int, Floats](), np.zeros_like(model.twists[0])
        for node, parent, rows in model.tree:
            motion = motions.get(parent, still)
            for row in rows:
                inherited = np.einsum("is,is->s", factors.momenta[row], motion)
                round_row(row, factors.slopes[row] + inherited)
                error = (self._rounded[row] - self._exact[row]).astype(still.dtype)
                motion = motion + model.twists[row] * error
            motions[node] = motion

    def _predict(self, row: int) -> Floats:
        predicted = self._predicted[row]
        predicted[:] = 0
        for prediction in self._predictions.get(row, ()):
            predicted += prediction.weight * self._rounded[prediction.source]
        predicted[self._source.pyramid.bands[0]] = 0
        return predicted
