"""Lists of whole numbers, each entropy coded with a table of its own that is stored beside it."""

import math
from collections.abc import Sequence

import constriction
import numpy as np

from ..arrays import Ints
from . import entropy
from .binary import Reader, Writer, require


def _model(table: bytes) -> object:
    """From rough counts of the first classes, in integer arithmetic: too few for NumPy to pay."""
    counts = [root * root for byte in table for root in (byte & 15, byte >> 4)]
    spare, total = 2**entropy.PRECISION - entropy.CLASS_COUNT, max(sum(counts), 1)
    frequencies = [1 + count * spare // total for count in counts]
    frequencies += [1] * (entropy.CLASS_COUNT - len(counts))
    frequencies[counts.index(max(counts))] += 2**entropy.PRECISION - sum(frequencies)
    return entropy.exact_model(np.array(frequencies))


def write_lists(writer: Writer, lists: Sequence[Ints], signed: Sequence[bool]) -> None:
    """A table is stored as the square roots of its counts, in four bits each."""
    coder, classes, models = constriction.stream.stack.AnsCoder(), [], []
    lists = [np.asarray(numbers, np.int64).ravel() for numbers in lists]
    for numbers in lists:
        classes.append(entropy.classes_of(numbers))
        counts = np.bincount(classes[-1], minlength=2).tolist()
        most = max(*counts, 1)
        roots = [math.ceil(15 * math.sqrt(count / most)) for count in counts] + [0]
        table = bytes(low | high << 4 for low, high in zip(roots[::2], roots[1::2], strict=False))
        writer.blob(table)
        models.append(_model(table))
    for symbols, model in zip(classes[::-1], models[::-1], strict=True):
        coder.encode_reverse(symbols, model)
    entropy.write_words(writer, coder)
    signs = np.repeat(signed, list(map(len, lists)))
    entropy.write_raw_bits(writer, np.concatenate(lists), np.concatenate(classes), signs)


def read_lists(reader: Reader, lengths: Sequence[int], signed: Sequence[bool]) -> list[Ints]:
    models = []
    for _ in lengths:
        size = reader.count("a table's length", entropy.CLASS_COUNT // 2, 1)
        models.append(_model(bytes(reader.take(size))))
    coder = entropy.read_words(reader)
    classes = [coder.decode(model, length) for model, length in zip(models, lengths, strict=True)]
    require(coder.is_empty(), "a block has symbols left over")
    numbers = entropy.read_raw_bits(reader, np.concatenate(classes), np.repeat(signed, lengths))
    return np.split(numbers, np.cumsum(lengths)[:-1])
