"""The enhanced coder's prediction: each I-frame from I-frames on both sides, coarse to fine.

This is hierarchical interpolation, as with the B-pyramid of a video coder.
"""

from collections.abc import Iterator

import numpy as np

from ...arrays import Floats, Ints
from . import sampling


def levels(frames: Ints, spline: bool) -> Iterator[tuple[Ints, Ints, Floats]]:
    """For each level: its I-frames' numbers, and (terms, those) earlier numbers and their weights.

    The first level has the two ends, and no terms. Each later one halves the stride.
    """
    last = len(frames) - 1
    ends = np.unique([0, last])
    yield ends, np.zeros((0, len(ends)), np.int64), np.zeros((0, len(ends)))
    for power in reversed(range(max(last - 1, 0).bit_length())):
        stride = 1 << power
        known = np.append(np.arange(0, last, 2 * stride), last)
        new = np.arange(stride, last, 2 * stride)
        terms, weights = sampling.basis(frames[known], spline)
        yield new, known[terms[:, frames[new]]], weights[:, frames[new]]


def predict(values: Floats, terms: Ints, weights: Floats) -> Floats:
    """From values (I-frames, channels), for one level. Term by term, alike on every platform."""
    predicted = np.zeros((terms.shape[1], values.shape[1]))
    for numbers, own in zip(terms, weights, strict=True):
        predicted += values[numbers] * own[:, None]
    return predicted
