"""Codes an image with the wavelet transform and the entropy coder that motion is coded with."""

import numpy as np

from ..arrays import Floats, Ints
from ..kpk import contexts_v1, entropy
from ..kpk.binary import Writer
from ..kpk.steps import step_sizes
from ..kpk.volumetric.images import image_layout

ROUNDING = 0.25  # Under a half, since a zero costs far less than a one.


def write_image(writer: Writer, image: Floats, exponents: Ints) -> Ints:
    """`image` is (planes, rows, columns), and each plane has a step. Returns the numbers."""
    down, across, steps = image_layout(*image.shape[1:])
    sizes = down.analyse(across.analyse(image).swapaxes(1, 2)).swapaxes(1, 2)
    sizes = sizes / (steps * step_sizes(exponents)[:, None, None])
    numbers = np.clip(np.trunc(sizes + ROUNDING * np.sign(sizes)), -(2**24), 2**24).astype(np.int64)
    writer.row(exponents)
    entropy.write_numbers(
        writer, numbers.reshape(-1, image.shape[2]), across.bands, contexts_v1.context_model()
    )
    return numbers
