"""What is put right after the blocks are decoded, for single channels on a few samples."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints
from .binary import Reader, Writer, require
from .lists import read_lists, write_lists

MOST_EXPONENT = 150
MOST_CORRECTIONS = 2**22
_CORRECTIONS_SIGNED = (False, False, False, True)


@dataclass(frozen=True, eq=False)
class Corrections:
    """Each adds number x 2 ** exponent to one channel, on one place of the coded sequence."""

    entries: Ints  # (n, 4): place, channel, exponent, number; by place, then by channel

    def to_bytes(self) -> bytes:
        writer, (places, channels, exponents, numbers) = Writer(), self.entries.T
        gaps = np.diff(places, prepend=0)
        channels = np.where(gaps > 0, channels, np.diff(channels, prepend=0))
        writer.count(len(places))
        writer.signed(int(exponents.max()))
        lists = [gaps, channels, exponents.max() - exponents, numbers]
        write_lists(writer, lists, _CORRECTIONS_SIGNED)
        return bytes(writer.data)

    def apply(self, values: Floats, places: Ints) -> None:
        """Change `values` (channels, samples) in place. `places` are those of its samples."""
        own = self.entries[(self.entries[:, 0] >= places[0]) & (self.entries[:, 0] <= places[-1])]
        rows, row_of = np.unique(own[:, 1], return_inverse=True)
        sums = np.zeros((len(rows), places[-1] - places[0] + 1))
        amounts = np.ldexp(own[:, 3].astype(float), own[:, 2].astype(np.int32))
        np.add.at(sums, (row_of, own[:, 0] - places[0]), amounts)
        values[rows] += sums[:, places - places[0]]


def read_corrections(data: bytes, channel_count: int, place_count: int) -> Corrections:
    reader = Reader(data)
    most = min(16 * channel_count * place_count, MOST_CORRECTIONS, 8 * len(data))
    count = reader.count("the number of corrections", most, 1)
    largest = reader.signed("a correction's step", MOST_EXPONENT)
    gaps, steps, finer, numbers = read_lists(reader, [count] * 4, _CORRECTIONS_SIGNED)
    reader.finish()
    require(gaps.max() < place_count and gaps.sum() < place_count, "a correction lies past its end")
    require(steps.max() < channel_count, "a correction has no channel")
    require(finer.max() <= largest + MOST_EXPONENT, "a correction's step is out of range")
    firsts = np.maximum.accumulate(np.where(gaps > 0, np.arange(count), 0))
    channels = np.cumsum(steps) - (np.cumsum(steps) - steps)[firsts]
    require(channels.max() < channel_count, "a correction has no channel")
    return Corrections(np.stack([np.cumsum(gaps), channels, largest - finer, numbers], axis=1))
