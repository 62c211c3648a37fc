"""Finds channels that move together, such as a spine's bones or two legs in a jump.

Objective: the fewest bits for each channel's details, less a few multiples of other channels'.
Constraint: a source is rounded before its target.
Method: greedy forward selection (matching pursuit), with weights by reweighted least squares.
"""

import numpy as np

from ...arrays import Floats
from ...jobs import Job
from ...kpk.wavelet_block import MOST_PREDICTIONS, MOST_WEIGHT_EXPONENT, Prediction

PREDICTION_BITS = 27  # Its 18 bits or so, and a margin for the noise that it carries over.
DEAD_ZONE = 3.0  # About the size, in the root of bits, under which a coefficient is dropped.


def find_predictions(
    exact: Floats, rounded: Floats, scales: Floats, order: list[int]
) -> Job[dict[int, list[Prediction]]]:
    """For each channel in `order`, a few earlier ones that save it bits. Arrays are by coefficient.

    `scales` turn a coefficient's error into the root of the bits that it is worth.
    """
    used = rounded.any(axis=0)
    sources = rounded[order][:, used]
    squares, found = sources**2, {}
    for earlier, target in enumerate(order):
        scale = scales[target, used] / DEAD_ZONE
        left, predictions = exact[target, used], list[Prediction]()
        while earlier and len(predictions) < MOST_PREDICTIONS:
            # The bits of a coefficient grow as its logarithm, which these weights stand in for.
            weights = scale**2 / (4 + (left * scale) ** 2)
            shared, own = sources[:earlier] @ (weights * left), squares[:earlier] @ weights + 1e-300
            best = int(np.argmax(shared**2 / own))
            if not shared[best]:
                break
            weight = shared[best] / own[best]
            for _ in range(2):
                weights = (
                    scale**2 / (4 + ((left - weight * sources[best]) * scale) ** 2) * sources[best]
                )
                weight = weights @ left / (weights @ sources[best])
            exponent = np.round(4 * np.log2(abs(weight) + 1e-300))
            prediction = Prediction(target, order[best], int(exponent), bool(weight < 0))
            rest = left - prediction.weight * sources[best]
            if (
                abs(exponent) > MOST_WEIGHT_EXPONENT
                or _bits(left * scale) - _bits(rest * scale) < PREDICTION_BITS
            ):
                break
            left = rest
            predictions.append(prediction)
        if predictions:
            found[target] = predictions
        if earlier % 32 == 31:
            yield None
    return found


def _bits(sizes: Floats) -> float:
    """With the error of a dropped coefficient counted as bits."""
    squares = sizes**2
    return float((5 * np.minimum(squares, 1) + np.log2(1 + squares) / 2).sum())
