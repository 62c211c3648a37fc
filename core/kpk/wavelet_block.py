"""One block of the `wavelet` method: quantized coefficients, their steps, and their bytes."""

import math
from dataclasses import astuple, dataclass

import numpy as np

from ..arrays import Floats, Ints
from . import entropy
from .binary import Reader, Writer
from .steps import MOST_EXPONENT, QUARTERS
from .transform import Pyramid

GRID_BITS = 16  # Values are whole multiples of about this many halvings of a channel's step.
CELL = 16  # Samples that share one refinement.
MOST_REFINEMENT = 24  # Each is half an octave.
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
        size = math.ldexp(QUARTERS[self.exponent % 4], self.exponent // 4 - 4)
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
        writer.row(self.exponents)
        writer.count(len(self.predictions))
        for row in np.array([astuple(p) for p in self.predictions], int).T:
            writer.row(row)
        entropy.write_numbers(writer, self.numbers, self.pyramid.bands)
        return bytes(writer.data)


def cell_count(length: int) -> int:
    return -(-length // CELL)


def steps_of(pyramid: Pyramid, exponents: Ints, refinements: Ints) -> tuple[Floats, Floats]:
    """Each coefficient's step in units of its channel's grid, and the grids (channels, 1)."""
    finer = pyramid.levels - 1 + pyramid.largest(np.repeat(refinements, CELL)[: pyramid.length])
    quarters = np.arange(4)[:, None] - 2 * finer
    steps = np.ldexp(QUARTERS[quarters % 4], (quarters // 4 + GRID_BITS - 4).astype(np.int32))
    return steps[exponents % 4], np.ldexp(1.0, (exponents // 4 - GRID_BITS).astype(np.int32))[
        :, None
    ]


def decode_block(data: bytes, channels: int, length: int) -> Floats:
    return read_block(data, channels, length).samples()


def read_block(data: bytes, channels: int, length: int) -> Block:
    reader, cuts = Reader(data), [0]
    for _ in range(reader.count("the number of cuts", MOST_CUTS)):
        cuts.append(cuts[-1] + reader.count("a cut", length - 1 - cuts[-1], 1))
    refinements, cell = np.zeros(cell_count(length), int), -1
    for _ in range(reader.count("the number of refinements", len(refinements))):
        cell += reader.count("a refined cell", len(refinements) - 1 - cell, 1)
        refinements[cell] = reader.count("a refinement", MOST_REFINEMENT, 1)
    exponents = reader.row("a step", channels, -MOST_EXPONENT, MOST_EXPONENT)
    count = reader.count("the number of predictions", MOST_PREDICTIONS * channels)
    ranges = [(0, channels - 1)] * 2 + [(-MOST_WEIGHT_EXPONENT, MOST_WEIGHT_EXPONENT), (0, 1)]
    rows = [reader.row("a prediction", count, *each).tolist() for each in ranges if count]
    predictions = [Prediction(*fields) for fields in zip(*rows, strict=True)]
    pyramid = Pyramid(length, tuple(cuts[1:]))
    numbers = entropy.read_numbers(reader, channels, pyramid.bands)
    reader.finish()
    return Block(pyramid, exponents, refinements, numbers, tuple(predictions))
