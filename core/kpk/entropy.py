"""Codes whole numbers with fixed tables, each chosen by the sizes of the neighbours decoded so far.

A number is a symbol for its size class, then its sign and its place in the class as raw bits.
Symbols go through constriction's ANS coder (Duda, "Asymmetric Numeral Systems"). Tables are chosen
by integer arithmetic alone, and a quarter of a band is coded at a time so that NumPy does the work.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any

import constriction
import numpy as np

from ..arrays import Floats, Ints, Mask
from . import tables
from .binary import Reader, Writer, pack_bits, require, unpack_bits

# The smallest size in each class, and how many raw bits tell the sizes in it apart.
CLASS_STARTS = np.array([0, 1, 2, 3, 4, 6, 8, 12, *(1 << bits for bits in range(4, 41))])
CLASS_BITS = np.log2(np.diff(CLASS_STARTS)).astype(int)
CLASS_COUNT = len(CLASS_BITS)
LARGEST = int(CLASS_STARTS[-1]) - 1
# What a neighbour of each class counts as.
SIZES = np.minimum(CLASS_STARTS[:-1] + np.diff(CLASS_STARTS) // 2, 4096).astype(np.int32)
# The channel's and the position's parity in each pass over a band.
PASSES = ((0, 0), (1, 1), (0, 1), (1, 0))
PRECISION = 24  # constriction's: a table's frequencies add up to 2 ** 24.
_SMALL_CLASSES = (np.searchsorted(CLASS_STARTS, np.arange(4097), "right") - 1).astype(np.int32)
Place = tuple[slice, slice]


def classes_of(numbers: Ints) -> Ints:
    sizes = np.abs(numbers)
    classes = _SMALL_CLASSES.take(sizes, mode="clip")
    large = sizes > 4096
    classes[large] = np.searchsorted(CLASS_STARTS, sizes[large], "right") - 1
    return classes


@cache
def frequencies() -> Ints:
    """(tables, classes). What a table does not list is least likely."""
    listed = np.ones((len(tables.FREQUENCIES), CLASS_COUNT), np.int64)
    for row, counts in zip(listed, tables.FREQUENCIES, strict=True):
        row[: len(counts)] = counts
    listed <<= PRECISION - 16
    listed[np.arange(len(listed)), listed.argmax(axis=1)] += (1 << PRECISION) - listed.sum(axis=1)
    return listed


def exact_model(counts: Ints) -> Any:
    """A model with exactly these frequencies. constriction adds one to each, and scales by one."""
    return constriction.stream.model.Categorical((counts - 1).astype(float), perfect=False)


@cache
def models() -> list[Any]:
    return [exact_model(row) for row in frequencies()]


@cache
def bit_costs() -> Floats:
    """(tables, classes): raw bits included."""
    return PRECISION - np.log2(frequencies()) + CLASS_BITS + (np.arange(CLASS_COUNT) > 0)


def neighbourhoods(classes: Ints, bands: list[slice]) -> Iterator[tuple[int, Place, list[Ints]]]:
    """For each pass over the details: its number, its place, and what is known around it.

    `classes` (channels, coefficients) is read at that place only after the yield, so a decoder can
    fill it in meanwhile.
    """
    rows = len(classes)
    parent = np.zeros((rows + 2, 3), np.int32)
    for band in bands[1:]:
        width, parents = band.stop - band.start, parent.shape[1] - 2
        known = np.zeros((rows + 2, width + 2), np.int32)  # With a border of zeros.
        over = np.arange(width) * parents // width
        above = parent[1:-1].take(over + 1, axis=1)
        beside_above = (parent[1:-1, :-2] + parent[1:-1, 2:]).take(over, axis=1)
        level_above = 16 * parent[1:-1].sum(axis=1, keepdims=True, dtype=np.int32) // parents
        for number, (row, column) in enumerate(PASSES):
            if row >= rows or column >= width:
                continue
            own = slice(row, rows, 2), slice(column, width, 2)
            up, mid, down = (known[row + shift : rows + shift : 2] for shift in range(3))
            left, centre, right = (slice(column + k, width + k, 2) for k in range(3))
            around = up + down
            yield number, (own[0], slice(band.start + column, band.stop, 2)), [
                16 * above[own],
                16 * beside_above[own],
                level_above[own[0]],
                16 * (mid[:, left] + mid[:, right]),
                16 * around[:, centre],
                16 * (around[:, left] + around[:, right]),
                16 * mid.sum(axis=1, keepdims=True, dtype=np.int32) // width,
            ]  # fmt: skip
            mid[:, centre] = SIZES.take(classes[own[0], band.start + column : band.stop : 2])
        parent = known


def table_for(activity: Ints) -> Ints:
    return np.searchsorted(tables.THRESHOLDS, activity, "right").astype(np.uint8)


def passes(classes: Ints, bands: list[slice]) -> Iterator[tuple[Place, Ints]]:
    """The places in coding order, each with its numbers' tables."""
    means, last = (slice(None), bands[0]), len(tables.FREQUENCIES) - 1
    yield means, np.full(classes[means].shape, last, np.uint8)
    for number, place, features in neighbourhoods(classes, bands):
        if place[1].start < bands[1].stop:  # The coarsest details have nothing above them.
            yield place, np.full(features[0].shape, last - 1, np.uint8)
            continue
        weighted = zip(tables.WEIGHTS[number], features, strict=True)
        activity = sum(weight * feature for weight, feature in weighted if weight)
        yield place, table_for(np.asarray(activity))


def chosen_tables(classes: Ints, bands: list[slice]) -> Ints:
    chosen = np.empty(classes.shape, np.uint8)
    for place, numbers in passes(classes, bands):
        chosen[place] = numbers
    return chosen


def _grouped(chosen: Ints) -> tuple[Ints, list[tuple[Any, slice]]]:
    """Within a pass, numbers are coded table by table."""
    counts = np.bincount(chosen.ravel()).tolist()
    groups, start = [], 0
    for model, count in zip(models(), counts, strict=False):
        if count:
            groups.append((model, slice(start, start + count)))
            start += count
    return np.argsort(chosen.ravel(), kind="stable"), groups


def write_numbers(writer: Writer, numbers: Ints, bands: list[slice]) -> None:
    classes, coder = classes_of(numbers), constriction.stream.stack.AnsCoder()
    for place, chosen in reversed(list(passes(classes, bands))):
        order, groups = _grouped(chosen)
        symbols = classes[place].ravel()[order]
        for model, group in reversed(groups):
            coder.encode_reverse(symbols[group], model)
    write_words(writer, coder)
    write_raw_bits(writer, numbers, classes)


def read_numbers(reader: Reader, rows: int, bands: list[slice]) -> Ints:
    coder, classes = read_words(reader), np.zeros((rows, bands[-1].stop), np.int32)
    for place, chosen in passes(classes, bands):
        order, groups = _grouped(chosen)
        symbols = np.empty(chosen.size, np.int32)
        symbols[order] = np.concatenate([coder.decode(m, g.stop - g.start) for m, g in groups])
        classes[place] = symbols.reshape(chosen.shape)
    require(coder.is_empty(), "a block has symbols left over")
    return read_raw_bits(reader, classes)


def write_words(writer: Writer, coder: Any) -> None:
    writer.blob(coder.get_compressed().astype("<u4").tobytes().rstrip(b"\0"))


def read_words(reader: Reader) -> Any:
    data = bytes(reader.blob())
    require(not data.endswith(b"\0"), "a block's symbols end in a zero")
    words = np.frombuffer(data + bytes(-len(data) % 4), "<u4")
    return constriction.stream.stack.AnsCoder(words.astype(np.uint32))


def write_raw_bits(
    writer: Writer, numbers: Ints, classes: Ints, signed: Mask | None = None
) -> None:
    """`signed` says which numbers can be negative; by default all."""
    places = np.flatnonzero(classes)
    numbers, used = numbers.take(places), classes.take(places)
    sign_bits = 1 if signed is None else signed.take(places).astype(int)
    raw = (np.abs(numbers) - CLASS_STARTS[used]) << sign_bits | (numbers < 0)
    writer.blob(pack_bits(raw, CLASS_BITS[used] + sign_bits))


def read_raw_bits(reader: Reader, classes: Ints, signed: Mask | None = None) -> Ints:
    places = np.flatnonzero(classes)
    used = classes.take(places)
    sign_bits = 1 if signed is None else signed.take(places).astype(int)
    raw = unpack_bits(reader.blob(), CLASS_BITS[used] + sign_bits)
    numbers = np.zeros(classes.size, np.int64)
    numbers[places] = (CLASS_STARTS[used] + (raw >> sign_bits)) * (1 - 2 * (raw & sign_bits))
    return numbers.reshape(classes.shape)
