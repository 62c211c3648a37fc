"""One block of the `wavelet` method: quantized coefficients, their steps, and their bytes."""

import math
from dataclasses import astuple, dataclass

import numpy as np

from ..arrays import Floats, Ints
from . import contexts, contexts_v1, entropy
from .binary import Reader, Writer
from .steps import MOST_EXPONENT, QUARTERS
from .transform import Pyramid

GRID_BITS = 16  # Values are whole multiples of about this many halvings of a channel's step.
# Version 1 had finer steps on cells of so many samples, by up to so many half octaves.
CELL, MOST_REFINEMENT = 16, 24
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
    numbers: Ints  # (channels, coefficients)
    predictions: tuple[Prediction, ...] = ()
    refinements: Ints | int = 0  # (coefficients,), in a block of version 1

    def samples(self) -> Floats:
        steps, grids = steps_of(self.pyramid, self.exponents, self.refinements)
        coefficients, details = np.rint(self.numbers * steps), self.pyramid.bands[0].stop
        for p in self.predictions:
            factor = p.weight * (grids[p.source, 0] / grids[p.target, 0])
            coefficients[p.target, details:] += np.rint(coefficients[p.source, details:] * factor)
        return self.pyramid.synthesise(coefficients) * grids

    def to_bytes(self) -> bytes:
        writer, cuts = Writer(), self.pyramid.cuts
        writer.count(len(cuts), *np.diff(cuts, prepend=0))
        writer.row(self.exponents)
        writer.count(len(self.predictions))
        for row in np.array([astuple(p) for p in self.predictions], np.int64).T:
            writer.row(row)
        entropy.write_numbers(writer, self.numbers, self.pyramid.bands, contexts.context_model())
        return bytes(writer.data)


def steps_of(
    pyramid: Pyramid, exponents: Ints, refinements: Ints | int = 0
) -> tuple[Floats, Floats]:
    """Each coefficient's step in units of its channel's grid, and the grids (channels, 1)."""
    quarters = np.arange(4)[:, None] - 2 * (pyramid.levels - 1 + refinements)
    steps = np.ldexp(QUARTERS[quarters % 4], (quarters // 4 + GRID_BITS - 4).astype(np.int32))
    grids = np.ldexp(1.0, (exponents // 4 - GRID_BITS).astype(np.int32))
    return steps[exponents % 4], grids[:, None]


def decode_block(data: bytes, channels: int, length: int, version: int = 2) -> Floats:
    return read_block(data, channels, length, version).samples()


def read_block(data: bytes, channels: int, length: int, version: int = 2) -> Block:
    reader, cuts = Reader(data), [0]
    for _ in range(reader.count("the number of cuts", MOST_CUTS)):
        cuts.append(cuts[-1] + reader.count("a cut", length - 1 - cuts[-1], 1))
    pyramid = Pyramid(length, tuple(cuts[1:]))
    refinements = _read_refinements(reader, pyramid) if version == 1 else 0
    exponents = reader.row("a step", channels, -MOST_EXPONENT, MOST_EXPONENT)
    count = reader.count("the number of predictions", MOST_PREDICTIONS * channels)
    ranges = [(0, channels - 1)] * 2 + [(-MOST_WEIGHT_EXPONENT, MOST_WEIGHT_EXPONENT), (0, 1)]
    rows = [reader.row("a prediction", count, *each).tolist() for each in ranges if count]
    predictions = [Prediction(*fields) for fields in zip(*rows, strict=True)]
    model = (contexts_v1 if version == 1 else contexts).context_model()
    numbers = entropy.read_numbers(reader, channels, pyramid.bands, model)
    reader.finish()
    return Block(pyramid, exponents, numbers, tuple(predictions), refinements)


def _read_refinements(reader: Reader, pyramid: Pyramid) -> Ints:
    by_cell, cell = np.zeros(-(-pyramid.length // CELL), np.int64), -1
    for _ in range(reader.count("the number of refinements", len(by_cell))):
        cell += reader.count("a refined cell", len(by_cell) - 1 - cell, 1)
        by_cell[cell] = reader.count("a refinement", MOST_REFINEMENT, 1)
    return pyramid.largest(np.repeat(by_cell, CELL)[: pyramid.length])
