"""What all the `vq` blocks of a clip share, and how a block is decoded with it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Floats, Ints
from ..binary import DamagedError, Reader, Writer, require
from ..lists import read_lists
from ..steps import MOST_EXPONENT, step_sizes
from . import sampling
from .codebook import B_RESIDUALS, HASH_BYTES, I_RESIDUALS, Codebook, read_trees, write_trees
from .prediction import levels, predict
from .root_path import decode_path
from .stages import Codewords, Stages, read_vectors
from .tree import MOST_DEPTH, VARIANT_DEPTH, WIDTH, depth_of, words

# What an I-frame's vector is added to: nothing, an earlier I-frame (only version 1 writes that),
# or the interpolation of I-frames on both sides.
WHOLE, FROM_BEFORE, FROM_BOTH_SIDES = range(3)
# In `FROM_BEFORE`, every so many I-frames one differs from the last such frame.
LANE = 16
MOST_SUB_POSES = 2048


@dataclass(frozen=True, eq=False)
class Scheme:
    """The first sub-pose is the root's path, which may be empty. Its I-frames use no tree."""

    prediction: int
    codebook: Codebook
    embedded: bool
    order: Ints  # (channels,): the coded channels, sub-pose by sub-pose
    widths: Ints  # (sub-poses,)
    trees: Ints  # (sub-poses,): which of the codebook's
    depths: Ints  # (sub-poses + 2,): how much is used of those trees, then of the residual ones
    exponents: Ints  # (channels,): of each one's unit, in that order
    negated: Ints  # (channels,): 1 for those that are mirrored

    @property
    def enhanced(self) -> bool:
        return self.prediction != WHOLE

    @cached_property
    def units(self) -> Floats:
        return step_sizes(self.exponents) * (1 - 2 * self.negated)

    @cached_property
    def slots(self) -> np.ndarray:
        return np.arange(WIDTH) < self.widths[:, None]

    def scaled(self, samples: Floats) -> Floats:
        """(coded channels, samples) to (samples, channels), in order and in units."""
        return np.ascontiguousarray(samples[self.order].T / self.units)

    def unscaled(self, scaled: Floats) -> Floats:
        return (scaled * self.units).T[np.argsort(self.order)]

    def vectors(self, scaled: Floats) -> Floats:
        vectors = np.zeros((len(scaled), *self.slots.shape))
        vectors[:, self.slots] = scaled
        return vectors

    @cached_property
    def i_stages(self) -> Stages:
        first = zip(self.trees.tolist(), self.depths.tolist(), self.widths.tolist(), strict=False)
        own = Codewords.of([words(self.codebook.trees[tree], *rest) for tree, *rest in first])
        return own, self._residuals(I_RESIDUALS)

    @cached_property
    def b_stages(self) -> Stages:
        return (self._residuals(B_RESIDUALS),) * 2

    def _residuals(self, tree: int) -> Codewords:
        depth = int(self.depths[len(self.trees) + tree])
        each = {width: words(self.codebook.trees[tree], depth, width) for width in set(self.widths)}
        return Codewords.of([each[width] for width in self.widths])

    def to_bytes(self) -> bytes:
        writer = Writer()
        writer.count(self.prediction, self.embedded)
        if self.embedded:
            write_trees(writer, self.codebook.trees)
        else:
            writer.data += self.codebook.hash
        writer.count(len(self.widths))
        rows = (self.widths, self.trees, self.depths, self.order, self.exponents, self.negated)
        for row in rows:
            writer.row(row)
        return bytes(writer.data)

    def i_frames(self, reader: Reader, length: int) -> Floats:
        """Read a block up to its B-frame residuals. Returns (samples, channels), in units."""
        spline, step = reader.count("an interpolation", 1), reader.signed("a step", MOST_EXPONENT)
        frames, path = sampling.read_frames(reader, length), int(self.widths[0])
        lengths = [len(self.order), *[len(frames)] * path]
        centres, *numbers = read_lists(reader, lengths, [True] * len(lengths))
        values = read_vectors(reader, len(frames), self.i_stages)[:, self.slots]
        if self.prediction == FROM_BOTH_SIDES:
            for new, terms, weights in levels(frames, bool(spline)):
                values[new] += predict(values, terms, weights)
        elif self.prediction == FROM_BEFORE:
            values[::LANE] = np.cumsum(values[::LANE], axis=0)
            for place in range(1, LANE):
                values[place::LANE] += values[place - 1 : -1 : LANE]
        if path:
            values[:, :path] = decode_path(np.array(numbers), frames, self.enhanced) * step_sizes(
                step
            )
        return sampling.interpolate(values + centres * step_sizes(step), frames, bool(spline))

    def decode_block(self, data: bytes, channels: int, length: int) -> Floats:
        reader = Reader(data)
        scaled = self.i_frames(reader, length)
        scaled += read_vectors(reader, length, self.b_stages)[:, self.slots]
        reader.finish()
        return self.unscaled(scaled)


def named_codebook(data: bytes) -> bytes | None:
    """The hash of the codebook file that a scheme needs, if it needs one."""
    return data[2 : 2 + HASH_BYTES] if data[1:2] == b"\0" else None


def read_scheme(data: bytes, channels: int, codebook: Codebook | None) -> Scheme:
    reader = Reader(data)
    prediction = reader.count("a prediction", FROM_BOTH_SIDES)
    embedded = bool(reader.count("a switch", 1))
    if embedded:
        codebook = Codebook(read_trees(reader))
    elif (wanted := bytes(reader.take(HASH_BYTES))) != (codebook and codebook.hash):
        given = f"the one given is {codebook.hash.hex()}" if codebook else "none was given"
        raise DamagedError(f"it needs the codebook {wanted.hex()}, and {given}")
    assert codebook is not None
    count = reader.count("the number of sub-poses", min(channels + 1, MOST_SUB_POSES), 1)
    widths = reader.row("a sub-pose's width", count, 0, WIDTH)
    trees = reader.row("a tree's number", count, 0, len(codebook.trees) - 1)
    depths = reader.row("a depth", count + 2, 0, MOST_DEPTH)
    order = reader.row("a channel's place", channels, 0, channels - 1)
    exponents = reader.row("a unit", channels, -MOST_EXPONENT, MOST_EXPONENT)
    negated = reader.row("a sign", channels, 0, 1)
    reader.finish()
    whole = widths.sum() == channels == len(np.unique(order))
    require(whole and widths[0] <= 3, "its sub-poses do not add up")
    deepest = [depth_of(codebook.trees[tree]) for tree in (*trees, I_RESIDUALS, B_RESIDUALS)]
    require((depths - VARIANT_DEPTH <= deepest).all(), "it uses a tree too far below its leaves")
    return Scheme(prediction, codebook, embedded, order, widths, trees, depths, exponents, negated)
