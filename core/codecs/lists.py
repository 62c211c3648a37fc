"""Lists of whole numbers, each entropy coded with a table of its own that is stored beside it."""

from collections.abc import Sequence

import constriction
import numpy as np

from ..arrays import Ints
from . import entropy
from .binary import Reader, Writer, require


def _model(counts: Ints) -> object:
    """From rough counts of the first classes, in integer arithmetic."""
    counts = np.pad(counts.astype(np.int64) ** 2, (0, entropy.CLASS_COUNT - len(counts)))
    frequencies = 1 + counts * (2**entropy.PRECISION - entropy.CLASS_COUNT) // max(counts.sum(), 1)
    frequencies[counts.argmax()] += 2**entropy.PRECISION - frequencies.sum()
    return entropy.exact_model(frequencies)


def write_lists(writer: Writer, lists: Sequence[Ints], signed: Sequence[bool]) -> None:
    """A table is stored as the square roots of its counts, in four bits each."""
    coder, classes, models = constriction.stream.stack.AnsCoder(), [], []
    lists = [np.asarray(numbers, np.int64).ravel() for numbers in lists]
    for numbers in lists:
        classes.append(entropy.classes_of(numbers))
        counts = np.bincount(classes[-1], minlength=2)
        roots = np.ceil(15 * np.sqrt(counts / max(int(counts.max()), 1))).astype(np.uint8)
        roots = np.pad(roots, (0, len(roots) % 2))
        writer.blob((roots[0::2] | roots[1::2] << 4).tobytes())
        models.append(_model(roots))
    for symbols, model in zip(classes[::-1], models[::-1], strict=True):
        coder.encode_reverse(symbols, model)
    entropy.write_words(writer, coder)
    signs = np.repeat(signed, list(map(len, lists)))
    entropy.write_raw_bits(writer, np.concatenate(lists), np.concatenate(classes), signs)


def read_lists(reader: Reader, lengths: Sequence[int], signed: Sequence[bool]) -> list[Ints]:
    models = []
    for _ in lengths:
        packed = reader.array("u1", reader.count("a table's length", entropy.CLASS_COUNT // 2, 1))
        models.append(_model(np.stack([packed & 15, packed >> 4], axis=1).ravel()))
    coder = entropy.read_words(reader)
    classes = [coder.decode(model, length) for model, length in zip(models, lengths, strict=True)]
    require(coder.is_empty(), "a block has symbols left over")
    numbers = entropy.read_raw_bits(reader, np.concatenate(classes), np.repeat(signed, lengths))
    return np.split(numbers, np.cumsum(lengths)[:-1])
