"""One block of the `wavelet` method: quantized coefficients, their steps, and their bytes."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints
from . import entropy
from .binary import Reader, Writer, pack_bits, require, unpack_bits
from .transform import Pyramid

# A step is 2 ** (exponent / 4), with these whole numbers over 16 for the quarters.
_QUARTERS = np.array([16.0, 19.0, 23.0, 27.0])
GRID_BITS = 16  # Values are whole multiples of about this many halvings of a channel's step.
CELL = 16  # Samples that share one refinement.
MOST_REFINEMENT = 24  # Each is half an octave.
MOST_EXPONENT = 300
MOST_CUTS = 255
MOST_PREDICTIONS = 4  # For each channel, on average.
MOST_WEIGHT_EXPONENT = 120


@dataclass(frozen=True)
class Prediction:
    """One channel's details start from a multiple of another's."""

    target: int
    source: int
    exponent: int  # As for a step.
    negative: bool

    @property
    def weight(self) -> float:
        size = math.ldexp(_QUARTERS[self.exponent % 4], self.exponent // 4 - 4)
        return -size if self.negative else size


@dataclass(frozen=True, eq=False)
class Block:
    pyramid: Pyramid
    exponents: Ints  # (channels,): of the step on level 1
    refinements: Ints  # (cells,)
    numbers: Ints  # (channels, coefficients)
    predictions: tuple[Prediction, ...] = ()

    def samples(self) -> Floats:
        steps, grids = steps_of(self.pyramid, self.exponents, self.refinements)
        coefficients, details = np.rint(self.numbers * steps), self.pyramid.bands[0].stop
        for p in self.predictions:
            factor = p.weight * (grids[p.source, 0] / grids[p.target, 0])
            coefficients[p.target, details:] += np.rint(coefficients[p.source, details:] * factor)
        return self.pyramid.synthesise(coefficients) * grids

    def to_bytes(self) -> bytes:
        writer, cuts, refined = Writer(), self.pyramid.cuts, np.flatnonzero(self.refinements)
        writer.count(len(cuts), *np.diff(cuts, prepend=0))
        writer.count(len(refined))
        for gap, cell in zip(np.diff(refined, prepend=-1), refined, strict=True):
            writer.count(gap, self.refinements[cell])
        least = int(self.exponents.min())
        width = int(self.exponents.max() - least).bit_length()
        writer.signed(least)
        writer.count(width)
        writer.data += pack_bits(self.exponents - least, np.full(len(self.exponents), width))
        writer.count(len(self.predictions))
        for p in self.predictions:
            writer.count(p.target, 2 * p.source + p.negative)
            writer.signed(p.exponent)
        entropy.write_numbers(writer, self.numbers, self.pyramid.bands)
        return bytes(writer.data)


def cell_count(length: int) -> int:
    return -(-length // CELL)


def steps_of(pyramid: Pyramid, exponents: Ints, refinements: Ints) -> tuple[Floats, Floats]:
    """Each coefficient's step in units of its channel's grid, and the grids (channels, 1)."""
    finer = pyramid.levels - 1 + pyramid.largest(np.repeat(refinements, CELL)[: pyramid.length])
    quarters = np.arange(4)[:, None] - 2 * finer
    steps = np.ldexp(_QUARTERS[quarters % 4], (quarters // 4 + GRID_BITS - 4).astype(np.int32))
    return steps[exponents % 4], np.ldexp(1.0, (exponents // 4 - GRID_BITS).astype(np.int32))[
        :, None
    ]


def decode_block(data: bytes, channels: int, length: int) -> Floats:
    with np.errstate(over="ignore", invalid="ignore"):  # The caller refuses what is out of range.
        return read_block(data, channels, length).samples()


def read_block(data: bytes, channels: int, length: int) -> Block:
    reader, cuts = Reader(data), [0]
    for _ in range(reader.count("the number of cuts", MOST_CUTS)):
        cuts.append(cuts[-1] + reader.count("a cut", length - 1 - cuts[-1], 1))
    refinements, cell = np.zeros(cell_count(length), int), -1
    for _ in range(reader.count("the number of refinements", len(refinements))):
        cell += reader.count("a refined cell", len(refinements) - 1 - cell, 1)
        refinements[cell] = reader.count("a refinement", MOST_REFINEMENT, 1)
    least, width = reader.signed("a step", MOST_EXPONENT), reader.count("a step's width", 10)
    exponents = least + unpack_bits(
        reader.take((channels * width + 7) // 8), np.full(channels, width)
    )
    require(exponents.max() <= MOST_EXPONENT, "a step is too large")
    predictions = []
    for _ in range(reader.count("the number of predictions", MOST_PREDICTIONS * channels)):
        target = reader.count("a predicted channel", channels - 1)
        source, negative = divmod(reader.count("a predicting channel", 2 * channels - 1), 2)
        exponent = reader.signed("a prediction's weight", MOST_WEIGHT_EXPONENT)
        predictions.append(Prediction(target, source, exponent, bool(negative)))
    pyramid = Pyramid(length, tuple(cuts[1:]))
    numbers = entropy.read_numbers(reader, channels, pyramid.bands)
    reader.finish()
    return Block(pyramid, exponents, refinements, numbers, tuple(predictions))
