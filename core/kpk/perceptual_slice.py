"""One slice of the `wavelet-perceptual` method.

Firouzmanesh, Cheng and Basu, "Perceptually Guided Fast Compression of 3-D Motion Capture Data".
Each channel keeps its largest Daubechies D4 coefficients, as many as its share of attention buys.
They are quantized to QP bits, their zeros are run-length coded, and the rest is entropy coded.
"""

from dataclasses import dataclass

import numpy as np
import pywt

from ..arrays import Floats, Ints
from .binary import Reader, Writer, require
from .lists import read_lists, write_lists
from .steps import MOST_EXPONENT, step_sizes

# D4's taps in units of 2 ** -20. Decoding rounds each level to whole numbers, so no sum is ever
# rounded by the machine and every platform decodes the same bits.
_TAPS = np.array([506423, 877159, 235032, -135696]) / 2**20
_HIGH = _TAPS[::-1] * [1, -1, 1, -1]
_WAVELET = pywt.Wavelet("D4", filter_bank=[_TAPS[::-1], _HIGH[::-1], _TAPS, _HIGH])
GRID = 2**10  # Whole numbers per quantization step while decoding.
MOST_BITS = 16


def _sizes(length: int) -> list[int]:
    """The length at each level, down to the one mean."""
    sizes = [length]
    while sizes[-1] > 1:
        sizes.append((sizes[-1] + 1) // 2)
    return sizes


@dataclass(frozen=True, eq=False)
class SliceTransform:
    """A slice's coefficients, ready to be cut to any number.

    The transform is periodic, so the straight line from the first sample to the last is taken out
    first: otherwise the jump between the two ends would take most of the coefficients.
    """

    coefficients: Floats  # (channels, coefficients), coarsest first
    rises: Floats  # (channels,): of that line
    ranks: Ints  # (channels, coefficients): 0 for the largest in each channel
    variation: Floats  # (channels,): the mean change from frame to frame

    @classmethod
    def of(cls, samples: Floats) -> "SliceTransform":
        rises = samples[:, -1] - samples[:, 0]
        coarse, bands = samples - rises[:, None] * _ramp(samples.shape[1]), []
        while coarse.shape[1] > 1:
            coarse, details = pywt.dwt(coarse, _WAVELET, "periodization")
            bands.append(details)
        coefficients = np.hstack([coarse, *bands[::-1]])
        # Sizes with their places in the low bits: no ties, so the quickest sort will do.
        sizes = np.abs(coefficients).astype(np.float32).view(np.int32).astype(np.int64)
        order = np.sort((-sizes << 16) + np.arange(sizes.shape[1]), axis=1) & 0xFFFF
        ranks = np.empty(order.shape, np.int32)
        np.put_along_axis(ranks, order, np.arange(order.shape[1], dtype=np.int32), axis=1)
        return cls(
            coefficients, rises, ranks, np.abs(np.diff(samples)).sum(axis=1) / samples.shape[1]
        )

    def encode(self, counts: Ints, bits: int) -> bytes:
        """Keep each channel's `counts` largest coefficients, in `bits` bits with the sign."""
        details = np.abs(self.coefficients[:, 1:]).max(axis=1, initial=0)
        # The mean is exempt from the range, or a curve far from zero would lose all its detail.
        largest = np.maximum.reduce(
            [details, np.abs(self.rises), np.abs(self.coefficients[:, 0]) / 2**8]
        )
        exponents = np.ceil(4 * np.log2(np.maximum(largest, 1e-9) / (2 ** (bits - 1) - 1))).astype(
            np.int64
        )
        steps = step_sizes(exponents)
        rows, columns = np.nonzero(self.ranks[:, 1:] < counts[:, None])
        values = np.rint(self.coefficients[rows, columns + 1] / steps[rows]).astype(np.int64)
        rows, columns, values = rows[values != 0], columns[values != 0], values[values != 0]
        starts = np.diff(rows, prepend=-1) > 0
        runs = np.where(starts, columns, np.diff(columns, prepend=0) - 1)
        lines = np.rint(np.array([self.coefficients[:, 0], self.rises]) / steps).astype(np.int64)

        least, writer = int(exponents.min()), Writer()
        writer.signed(least)
        writer.count(len(values))
        write_lists(
            writer,
            [exponents - least, np.bincount(rows, minlength=len(steps)), *lines, runs, values],
            _SIGNED,
        )
        return bytes(writer.data)


def _ramp(length: int) -> Floats:
    return np.arange(length) / max(length - 1, 1)


# A slice's lists: steps, counts, means and rises by channel; then runs of zeros and values.
_SIGNED = (False, False, True, True, False, True)


def decode_slice(data: bytes | memoryview, channels: int, length: int) -> Floats:
    reader, sizes = Reader(data), _sizes(length)
    width = 1 + sum(sizes[1:])
    least = reader.signed("a step", MOST_EXPONENT)
    total = reader.count("the number of coefficients", channels * (width - 1))
    lengths = [channels] * 4 + [total] * 2
    exponents, counts, means, rises, runs, values = read_lists(reader, lengths, _SIGNED)
    reader.finish()
    require(exponents.max() <= MOST_EXPONENT - least, "a step is too large")
    require(counts.max() < width and counts.sum() == total, "a slice's counts do not add up")
    rows, reached = np.repeat(np.arange(channels), counts), np.cumsum(runs + 1)
    columns = reached - np.append(0, reached)[np.cumsum(counts) - counts][rows]
    require(not total or (runs.max() < width and columns.max() < width), "a run leaves its slice")

    coefficients = np.zeros((channels, width))
    coefficients[:, 0], coefficients[rows, columns] = means * float(GRID), values * float(GRID)
    coarse, start = coefficients[:, :1], 1
    for size, half in zip(sizes[-2::-1], sizes[:0:-1], strict=True):
        details = coefficients[:, start : start + half]
        coarse = np.rint(pywt.idwt(coarse, details, _WAVELET, "periodization")[:, :size])
        start += half
    return (coarse / GRID + rises[:, None] * _ramp(length)) * step_sizes(exponents + least)[:, None]
