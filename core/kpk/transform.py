"""A 9/7 wavelet transform with mirrored ends, as many coefficients as samples, and cuts.

The filters are the rational neighbours of those of Cohen, Daubechies and Feauveau, "Biorthogonal
Bases of Compactly Supported Wavelets". Their synthesis taps are small multiples of a power of two
and each level is rounded to whole numbers, so no sum is ever rounded by the machine: every
platform decodes the same bits.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import pywt

from ..arrays import Floats, Ints

_WAVELET = pywt.Wavelet(
    "rational 9/7",
    filter_bank=[
        np.array([0, 9, -6, -24, 86, 190, 86, -24, -6, 9]) / 320,
        np.array([0, -3, 2, 19, -36, 19, 2, -3, 0, 0]) / 40,
        np.array([0, -3, -2, 19, 36, 19, -2, -3, 0, 0]) / 32,
        np.array([0, -9, -6, 24, 86, -190, 86, 24, -6, -9]) / 256,
    ],
)
_LEAD = 2  # PyWavelets' coefficients before the first sample's own.
Split = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Pyramid:
    """The layout of a block's coefficients along the last axis.

    Each piece between two cuts is halved until one mean is left. The means come first, then the
    details from the coarsest level to level 1, each level running through all the pieces.
    """

    def __init__(self, length: int, cuts: tuple[int, ...] = ()) -> None:
        self.length, self.cuts = length, cuts
        self._pieces = list(zip((0, *cuts), (*cuts, length), strict=True))
        self._sizes = [_halvings(end - start) for start, end in self._pieces]
        self._places: list[dict[int, slice]] = [{} for _ in self._pieces]
        self.bands = [slice(0, len(self._pieces))]
        self.levels = np.empty(
            length, np.int64
        )  # A mean counts as one level above its piece's last.
        self.levels[self.bands[0]] = [len(sizes) + 1 for sizes in self._sizes]
        for level in range(max(map(len, self._sizes)), 0, -1):
            start = end = self.bands[-1].stop
            for sizes, places in zip(self._sizes, self._places, strict=True):
                if level <= len(sizes):
                    places[level] = slice(end, end + sizes[level - 1] // 2)
                    end = places[level].stop
            self.bands.append(slice(start, end))
            self.levels[start:end] = level

    def descend(self, samples: np.ndarray, split: Split) -> np.ndarray:
        """Lay out what `split` gives for the odd samples, and go on with the even ones."""
        laid_out = np.empty_like(samples)
        for piece, ((start, end), places) in enumerate(
            zip(self._pieces, self._places, strict=True)
        ):
            coarse = samples[..., start:end]
            for level in sorted(places):
                coarse, laid_out[..., places[level]] = split(coarse)
            laid_out[..., piece] = coarse[..., 0]
        return laid_out

    def analyse(self, samples: Floats) -> Floats:
        return self.descend(samples, _analyse_once)

    def synthesise(self, coefficients: Floats) -> Floats:
        """`coefficients` are whole numbers, and so is the result."""
        samples = np.empty_like(coefficients)
        for piece, ((start, end), places) in enumerate(
            zip(self._pieces, self._places, strict=True)
        ):
            coarse = coefficients[:, piece : piece + 1]
            for level in sorted(places, reverse=True):
                size = self._sizes[piece][level - 1]
                even, odd = _mirrored(size)
                details = coefficients[:, places[level]].take(odd, axis=1)
                coarse = pywt.idwt(coarse.take(even, axis=1), details, _WAVELET, "zero")[:, :size]
                coarse = np.rint(coarse)
            samples[:, start:end] = coarse
        return samples

    def centres(self) -> Ints:
        """The sample that each coefficient lies on."""
        centres = self.descend(np.arange(self.length), lambda x: (x[0::2], x[1::2]))
        centres[self.bands[0]] = [(start + end) // 2 for start, end in self._pieces]
        return centres

    def averaged(self, samples: Floats) -> Floats:
        """About the mean of `samples` under each coefficient's wavelet."""
        return self.descend(samples, _average_once)

    def largest(self, samples: np.ndarray) -> np.ndarray:
        """The largest among the 2 ** level samples that each coefficient stands for."""

        def pair(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            pairs = np.maximum.reduceat(x, np.arange(0, len(x), 2))
            return pairs, pairs[: len(x) // 2]

        return self.descend(samples, pair)

    def energies(self) -> Floats:
        """About the squared error in the samples from a unit error in each coefficient."""
        energies = 0.8 * 2.0 ** (self.levels - 1)
        energies[self.bands[0]] = [end - start for start, end in self._pieces]
        return energies


def _halvings(size: int) -> list[int]:
    sizes = []
    while size > 1:
        sizes.append(size)
        size = (size + 1) // 2
    return sizes


def _analyse_once(samples: Floats) -> tuple[Floats, Floats]:
    coarse, details = pywt.dwt(samples, _WAVELET, "reflect")
    size = samples.shape[-1]
    return coarse[..., _LEAD : _LEAD + (size + 1) // 2], details[..., _LEAD : _LEAD + size // 2]


def _average_once(samples: Floats) -> tuple[Floats, Floats]:
    smooth = samples * 2
    smooth[..., 1:] += samples[..., :-1]
    smooth[..., :-1] += samples[..., 1:]
    smooth[..., 0] += samples[..., 0]
    smooth[..., -1] += samples[..., -1]
    smooth /= 4
    return smooth[..., 0::2], smooth[..., 1::2]


@lru_cache(maxsize=256)
def _mirrored(size: int) -> tuple[Ints, Ints]:
    """Which coarse values and details PyWavelets needs, past both ends, for `size` samples."""
    places = np.arange(-2 * _LEAD, size + size % 2 + 2 * _LEAD) % (2 * size - 2)
    places = np.minimum(places, 2 * size - 2 - places) // 2
    return places[0::2], places[1::2]
