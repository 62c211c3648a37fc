"""Residual VQ: each stage codes what the ones before left of a vector, until that is small enough.

Vectors are (frames, sub-poses, WIDTH), and are numbered in that order.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Ints
from ..binary import Reader, Writer, pack_bits, require, unpack_bits
from ..lists import read_lists, write_lists
from ..steps import step_sizes
from .tree import WIDTH

MOST_STAGES = 200
MOST_GAIN = 120  # Each is half an octave.
_SIGNED = (False, False, True)
_PRODUCTS_AT_ONCE = 4_000_000


@dataclass(frozen=True, eq=False)
class Codewords:
    """What each sub-pose may choose from in one stage."""

    depths: Ints  # (sub-poses,)
    directions: Floats  # (sub-poses, words, WIDTH): zero past a sub-pose's own words

    @classmethod
    def of(cls, each: list[Floats]) -> "Codewords":
        directions = np.zeros((len(each), max(map(len, each)), WIDTH))
        for row, own in zip(directions, each, strict=True):
            row[: len(own)] = own
        return cls(np.array([len(own).bit_length() - 1 for own in each]), directions)

    def steps(self, groups: Ints, codes: Ints, gains: Ints) -> Floats:
        """(n, WIDTH). A code is twice the word's number, plus one if it is negated."""
        sizes = step_sizes(2 * gains) * (1 - 2 * (codes & 1))
        return self.directions[groups, codes >> 1] * sizes[:, None]


Stages = tuple[Codewords, Codewords]  # For the first stage, and for all later ones.


def quantize(
    left: Floats, limits: Floats, stages: Stages, numbers: Ints, taken: Ints
) -> list[Ints]:
    """Take steps off `left` until each vector's squared length is under its limit.

    `numbers` are the frames that `left` stands for, and `taken` (frames, sub-poses) counts each
    vector's stages; it and `left` change in place. Returns rows of vector, stage, code and gain.
    """
    found: list[Ints] = [np.zeros((4, 0), np.int64)]
    count = left.shape[1]
    while True:
        open_ = (np.einsum("fgw,fgw->fg", left, left) > limits) & (taken < MOST_STAGES)
        if not open_.any():
            return found
        opening = open_ & (taken == 0)
        words, chosen = (stages[0], opening) if opening.any() else (stages[1], open_)
        frames, groups = np.nonzero(chosen)
        codes, sizes = _best_words(left, frames, groups, words)
        gains = np.clip(np.rint(2 * np.log2(sizes + 1e-30)), -MOST_GAIN, MOST_GAIN).astype(np.int64)
        left[frames, groups] -= words.steps(groups, codes, gains)
        found.append(np.array([numbers[frames] * count + groups, taken[chosen], codes, gains]))
        taken += chosen


def _best_words(left: Floats, frames: Ints, groups: Ints, words: Codewords) -> tuple[Ints, Floats]:
    used, rows = np.unique(frames, return_inverse=True)
    directions = words.directions.transpose(0, 2, 1)
    best = np.empty((left.shape[1], len(used)), np.int64)
    step = max(_PRODUCTS_AT_ONCE // words.directions[..., 0].size, 1)
    for start in range(0, len(used), step):
        products = left[used[start : start + step]].transpose(1, 0, 2) @ directions
        best[:, start : start + step] = np.abs(products, out=products).argmax(axis=2)
    chosen = best[groups, rows]
    sizes = np.einsum("nw,nw->n", left[frames, groups], words.directions[groups, chosen])
    return 2 * chosen + (sizes < 0), np.abs(sizes)


def write_steps(writer: Writer, found: list[Ints], vector_count: int, stages: Stages) -> None:
    steps = np.hstack(found)
    vectors, levels, codes, gains = steps[:, np.lexsort((steps[1], steps[0]))]
    first = levels == 0
    writer.count(len(vectors))
    if len(vectors):
        least = int(gains[first].min())
        writer.count(first.sum())
        writer.signed(least)
        counts = np.bincount(vectors, minlength=vector_count)
        drops = -np.diff(gains, prepend=0)[~first]
        write_lists(writer, [counts, gains[first] - least, drops - 1], _SIGNED)
        writer.blob(pack_bits(codes, _widths(vectors, first, stages)))


def _widths(vectors: Ints, first: np.ndarray, stages: Stages) -> Ints:
    groups = vectors % len(stages[0].depths)
    return 1 + np.where(first, stages[0].depths[groups], stages[1].depths[groups])


def read_vectors(reader: Reader, frames: int, stages: Stages) -> Floats:
    count = len(stages[0].depths)
    sums = np.zeros((frames * count, WIDTH))
    if total := reader.count("the number of codes", 8 * reader.left):
        coded = reader.count("the number of vectors", min(total, len(sums)), 1)
        least = reader.signed("a gain", MOST_GAIN)
        counts, firsts, drops = read_lists(reader, [len(sums), coded, total - coded], _SIGNED)
        adds_up = counts.sum() == total and np.count_nonzero(counts) == coded
        require(adds_up and counts.max() <= MOST_STAGES, "a block's codes do not add up")
        vectors, starts = np.repeat(np.arange(len(sums)), counts), np.cumsum(counts) - counts
        first = np.arange(total) == starts[vectors]
        codes = unpack_bits(reader.blob(), _widths(vectors, first, stages))
        gains, drop = np.zeros(len(sums), np.int64), np.zeros(total, np.int64)
        gains[counts > 0], drop[~first] = least + firsts, drops + 1
        chosen = np.flatnonzero(counts)
        for level in range(counts.max()):
            chosen = chosen[counts[chosen] > level]
            gains[chosen] -= drop[starts[chosen] + level]
            require(np.abs(gains[chosen]).max() <= MOST_GAIN, "a gain is out of range")
            own = codes[starts[chosen] + level]
            sums[chosen] += stages[min(level, 1)].steps(chosen % count, own, gains[chosen])
    return sums.reshape(frames, count, WIDTH)
