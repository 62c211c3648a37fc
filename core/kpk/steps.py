"""Step sizes in quarters of an octave, which every platform computes to the same bits."""

import numpy as np

from ..arrays import Floats, Ints

QUARTERS = np.array([16.0, 19.0, 23.0, 27.0])  # About 2 ** (n / 4), times 16.
MOST_EXPONENT = 300


def step_sizes(exponents: Ints | int) -> Floats:
    """About 2 ** (exponent / 4)."""
    exponents = np.asarray(exponents)
    return np.ldexp(QUARTERS[exponents % 4], (exponents // 4 - 4).astype(np.int32))


def nearest_exponents(sizes: Floats | float) -> Ints:
    exponents = np.rint(4 * np.log2(np.maximum(sizes, 1e-30)))
    return np.clip(exponents, -MOST_EXPONENT, MOST_EXPONENT).astype(np.int64)
