"""Chooses the entropy table of each of a block's numbers, from its neighbours decoded so far.

A small neural network, with one hidden layer, predicts the odds that a number is not zero and its
size if it is not. All its sums are of whole numbers under 2 ** 24, which 32-bit floats hold
exactly, so every platform chooses the same tables.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np

from ..arrays import Floats, Ints
from . import trained
from .entropy import CLASS_COUNT, PASSES, PRECISION, ContextModel, Place

# What a neighbour of each class counts as: about 8 log2(1 + its size).
LOG_SIZES = np.minimum([0, 8, 13, 16, 20, 23, 27, 31, *range(37, 325, 8)], 125).astype(np.float32)
FEATURES = 22
MOST_HIDDEN, OUTPUT_UNIT = 2**14 - 1, 2**15
ODDS, SIZES = 16, 24  # How many steps each of the two outputs has.
_LAST_STEPS = np.array([[ODDS - 1], [SIZES - 1]], np.float32)
_EDGE = 3  # The farthest neighbour.


def features(classes: Ints, bands: list[slice]) -> Iterator[tuple[Place, Floats]]:
    """For each pass over the details: its place, and (FEATURES, channels, positions).

    `classes` (channels, coefficients) is read at that place only after the yield, so a decoder can
    fill it in meanwhile.
    """
    rows = len(classes)
    parent = np.pad(LOG_SIZES.take(classes[:, bands[0]]), _EDGE)
    grandparent = np.zeros((rows, 1), np.float32)
    for number, band in enumerate(bands[1:]):
        width, above = band.stop - band.start, parent[_EDGE:-_EDGE, _EDGE:-_EDGE]
        known = np.zeros((rows + 2 * _EDGE, width + 2 * _EDGE), np.float32)
        row_means, column_means = _means(above, 1, above.shape[1]), _means(above, 0, rows)
        for pass_, (row, column) in enumerate(PASSES):
            if row >= rows or column >= width:
                continue
            own, positions = (
                (slice(row, rows, 2), slice(column, width, 2)),
                np.arange(column, width, 2),
            )
            over = positions * above.shape[1] // width
            up, level, down = (parent[_EDGE + row + k : _EDGE + rows + k : 2] for k in (-1, 0, 1))

            def near(down: int, right: int, own: Place = own, known: Floats = known) -> Floats:
                return known[_shifted(own[0], down), _shifted(own[1], right)]

            found = np.zeros((FEATURES, len(level), len(over)), np.float32)
            side = 2 * column - 1  # Toward the nearer of the parent's neighbours.
            for index, shift in enumerate((0, side, -side, 2 * side)):
                level.take(over + _EDGE + shift, axis=1, out=found[index], mode="clip")
            found[4] = (up + down).take(over + _EDGE, axis=1)
            found[5] = grandparent[own[0]].take(positions * grandparent.shape[1] // width, axis=1)
            found[6], found[7] = row_means[own[0], None], column_means[over]
            found[8], found[9] = 8 * min(len(bands) - 2 - number, 7), 8 * min(number, 4)
            found[10 + pass_] = 8
            if pass_:
                np.add(near(-1, -1) + near(-1, 1), near(1, -1) + near(1, 1), out=found[14])
            if pass_ >= 2:
                np.maximum(near(0, -1), near(0, 1), out=found[15])
                np.minimum(near(0, -1), near(0, 1), out=found[16])
                np.add(near(0, -3), near(0, 3), out=found[17])
                np.add(near(-1, 0), near(1, 0), out=found[18])
                np.add(near(-3, 0), near(3, 0), out=found[19])
                found[20] = _means(known[_shifted(own[0], 0)], 1, width)[:, None]
                found[21] = _means(known[:, _shifted(own[1], 0)], 0, rows)
            place = own[0], slice(band.start + column, band.stop, 2)
            yield place, found
            near(0, 0)[:] = LOG_SIZES.take(classes[place])
        parent, grandparent = known, above


def _shifted(own: slice, by: int) -> slice:
    """In an array with a border."""
    return slice(own.start + _EDGE + by, own.stop + _EDGE + by, 2)


def _means(sizes: Floats, axis: int, count: int) -> Ints:
    """Four times the mean, rounded down."""
    return 4 * sizes.sum(axis=axis).astype(np.int32) // count


def tables_for(found: Floats, hidden: Floats, outputs: Floats, biases: Floats) -> Ints:
    """From features (FEATURES, n) and the network's weights."""
    sums = hidden @ found
    steps = (outputs @ np.clip(sums, 0, MOST_HIDDEN, out=sums) + biases) / OUTPUT_UNIT
    odds, sizes = np.clip(steps, 0, _LAST_STEPS).astype(np.uint16)
    return odds * SIZES + sizes


def _passes(classes: Ints, bands: list[slice]) -> Iterator[tuple[Place, Ints]]:
    means = slice(None), bands[0]
    yield means, np.full(classes[means].shape, ODDS * SIZES, np.uint16)
    weights = [
        np.array(each, np.float32) for each in (trained.HIDDEN, trained.OUTPUTS, trained.BIASES)
    ]
    for place, found in features(classes, bands):
        yield place, tables_for(found.reshape(FEATURES, -1), *weights).reshape(found.shape[1:])


@cache
def context_model() -> ContextModel:
    """A table for each pair of odds and size, and a last one for the means."""
    counts = np.zeros((SIZES + 1, CLASS_COUNT), np.int64)
    for row, (first, *listed) in zip(counts, trained.SIZE_COUNTS, strict=True):
        row[first : first + len(listed)] = listed
    shares = np.array(trained.NOT_ZERO)[:, None, None] * counts[:-1] // 16
    frequencies = 16 + np.vstack([*shares, 4000 * counts[-1:]])
    frequencies[:, 0] += 2**PRECISION - frequencies.sum(axis=1)
    return ContextModel(frequencies, _passes)
