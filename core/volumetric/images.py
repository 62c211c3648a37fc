"""Codes an image with the wavelet transform and the entropy coder that motion is coded with."""

from functools import lru_cache

import numpy as np

from ..arrays import Floats, Ints
from ..kpk import entropy
from ..kpk.binary import Reader, Writer
from ..kpk.steps import MOST_EXPONENT, step_sizes
from ..kpk.transform import Pyramid

GRID = 2**12  # Whole numbers to a step while decoding.
ROUNDING = 0.25  # Under a half, since a zero costs far less than a one.


@lru_cache(maxsize=8)
def _layout(rows: int, columns: int) -> tuple[Pyramid, Pyramid, Floats]:
    """The transform down and across, and each coefficient's step: finer the more cells it spans."""
    down, across = Pyramid(rows), Pyramid(columns)
    return down, across, step_sizes(-2 * (down.levels[:, None] + across.levels - 2))


def write_image(writer: Writer, image: Floats, exponents: Ints) -> None:
    """`image` is (planes, rows, columns), and each plane has a step."""
    down, across, steps = _layout(*image.shape[1:])
    sizes = down.analyse(across.analyse(image).swapaxes(1, 2)).swapaxes(1, 2)
    sizes = sizes / (steps * step_sizes(exponents)[:, None, None])
    numbers = np.clip(np.trunc(sizes + ROUNDING * np.sign(sizes)), -(2**24), 2**24).astype(np.int64)
    writer.row(exponents)
    entropy.write_numbers(writer, numbers.reshape(-1, image.shape[2]), across.bands)


def read_image(reader: Reader, planes: int, rows: int, columns: int) -> Floats:
    down, across, steps = _layout(rows, columns)
    exponents = reader.row("a step", planes, -MOST_EXPONENT, MOST_EXPONENT)
    numbers = entropy.read_numbers(reader, planes * rows, across.bands).reshape(
        planes, rows, columns
    )
    whole = down.synthesise(np.rint(numbers * steps * GRID).swapaxes(1, 2).reshape(-1, rows))
    whole = across.synthesise(
        whole.reshape(planes, columns, rows).swapaxes(1, 2).reshape(-1, columns)
    )
    return whole.reshape(planes, rows, columns) * (step_sizes(exponents) / GRID)[:, None, None]
