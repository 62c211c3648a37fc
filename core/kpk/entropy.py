"""Codes whole numbers with fixed tables, each chosen by the sizes of the neighbours decoded so far.

A number is a symbol for its size class, then its sign and its place in the class as raw bits.
Symbols go through constriction's ANS coder (Duda, "Asymmetric Numeral Systems"). A `ContextModel`
chooses the tables, for a quarter of a band at a time so that NumPy does the work.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import constriction
import numpy as np

from ..arrays import Ints, Mask
from .binary import Reader, Writer, pack_bits, require, unpack_bits

# The smallest size in each class, and how many raw bits tell the sizes in it apart.
CLASS_STARTS = np.array([0, 1, 2, 3, 4, 6, 8, 12, *(1 << bits for bits in range(4, 41))])
CLASS_BITS = np.log2(np.diff(CLASS_STARTS)).astype(np.int64)
CLASS_COUNT = len(CLASS_BITS)
LARGEST = int(CLASS_STARTS[-1]) - 1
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


def exact_model(counts: Ints) -> Any:
    """A model with exactly these frequencies. constriction adds one to each, and scales by one."""
    return constriction.stream.model.Categorical((counts - 1).astype(float), perfect=False)


@dataclass(frozen=True, eq=False)
class ContextModel:
    frequencies: Ints  # (tables, classes)
    # From classes (channels, coefficients) and their bands: the places in coding order, each with
    # its numbers' tables. A place's classes are read only after it was yielded.
    passes: Callable[[Ints, list[slice]], Iterator[tuple[Place, Ints]]]

    @cached_property
    def _models(self) -> list[Any]:
        return [exact_model(row) for row in self.frequencies]

    def grouped(self, chosen: Ints) -> tuple[Ints, list[Any], list[int]]:
        """Within a pass, numbers are coded table by table: their order, the models, the counts."""
        counts = np.bincount(chosen.ravel())
        used = np.flatnonzero(counts)
        models = [self._models[table] for table in used.tolist()]
        return np.argsort(chosen.ravel(), kind="stable"), models, counts[used].tolist()


def write_numbers(writer: Writer, numbers: Ints, bands: list[slice], model: ContextModel) -> None:
    classes, coder = classes_of(numbers), constriction.stream.stack.AnsCoder()
    for place, chosen in reversed(list(model.passes(classes, bands))):
        order, models, counts = model.grouped(chosen)
        symbols, end = classes[place].ravel()[order], chosen.size
        for table, count in zip(models[::-1], counts[::-1], strict=True):
            coder.encode_reverse(symbols[end - count : end], table)
            end -= count
    write_words(writer, coder)
    write_raw_bits(writer, numbers, classes)


def read_numbers(reader: Reader, rows: int, bands: list[slice], model: ContextModel) -> Ints:
    coder, classes = read_words(reader), np.zeros((rows, bands[-1].stop), np.int32)
    for place, chosen in model.passes(classes, bands):
        order, models, counts = model.grouped(chosen)
        symbols = np.empty(chosen.size, np.int32)
        symbols[order] = np.concatenate(list(map(coder.decode, models, counts)))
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
    sign_bits = 1 if signed is None else signed.take(places).astype(np.int64)
    raw = (np.abs(numbers) - CLASS_STARTS[used]) << sign_bits | (numbers < 0)
    writer.blob(pack_bits(raw, CLASS_BITS[used] + sign_bits))


def read_raw_bits(reader: Reader, classes: Ints, signed: Mask | None = None) -> Ints:
    places = np.flatnonzero(classes)
    used = classes.take(places)
    sign_bits = 1 if signed is None else signed.take(places).astype(np.int64)
    raw = unpack_bits(reader.blob(), CLASS_BITS[used] + sign_bits)
    numbers = np.zeros(classes.size, np.int64)
    numbers[places] = (CLASS_STARTS[used] + (raw >> sign_bits)) * (1 - 2 * (raw & sign_bits))
    return numbers.reshape(classes.shape)
