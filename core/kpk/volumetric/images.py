"""Decodes an image with the wavelet transform and the entropy coder that motion is coded with."""

from functools import lru_cache

import numpy as np

from ...arrays import Floats, Ints
from .. import contexts_v1, entropy
from ..binary import Reader
from ..steps import MOST_EXPONENT, step_sizes
from ..transform import Pyramid

GRID = 2**12  # Whole numbers to a step while decoding.


@lru_cache(maxsize=8)
def image_layout(rows: int, columns: int) -> tuple[Pyramid, Pyramid, Floats]:
    """The transform down and across, and each coefficient's step: finer the more cells it spans."""
    down, across = Pyramid(rows), Pyramid(columns)
    return down, across, step_sizes(-2 * (down.levels[:, None] + across.levels - 2))


def read_image(reader: Reader, planes: int, rows: int, columns: int) -> Floats:
    across = image_layout(rows, columns)[1]
    exponents = reader.row("a step", planes, -MOST_EXPONENT, MOST_EXPONENT)
    numbers = entropy.read_numbers(
        reader, planes * rows, across.bands, contexts_v1.context_model()
    ).reshape(planes, rows, columns)
    return image_of(numbers, exponents)


def image_of(numbers: Ints, exponents: Ints) -> Floats:
    """(planes, rows, columns), from its quantised coefficients and each plane's step."""
    planes, rows, columns = numbers.shape
    down, across, steps = image_layout(rows, columns)
    whole = down.synthesise(np.rint(numbers * steps * GRID).swapaxes(1, 2).reshape(-1, rows))
    whole = across.synthesise(
        whole.reshape(planes, columns, rows).swapaxes(1, 2).reshape(-1, columns)
    )
    return whole.reshape(planes, rows, columns) * (step_sizes(exponents) / GRID)[:, None, None]
