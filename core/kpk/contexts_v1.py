"""Chooses the entropy tables of a version 1 block, by a weighted sum of the neighbours' sizes."""

from collections.abc import Iterator
from functools import cache

import numpy as np

from ..arrays import Ints
from . import tables
from .entropy import CLASS_COUNT, CLASS_STARTS, PASSES, PRECISION, ContextModel, Place

# What a neighbour of each class counts as.
SIZES = np.minimum(CLASS_STARTS[:-1] + np.diff(CLASS_STARTS) // 2, 4096).astype(np.int32)


@cache
def context_model() -> ContextModel:
    """What a table does not list is least likely."""
    listed = np.ones((len(tables.FREQUENCIES), CLASS_COUNT), np.int64)
    for row, counts in zip(listed, tables.FREQUENCIES, strict=True):
        row[: len(counts)] = counts
    listed <<= PRECISION - 16
    listed[np.arange(len(listed)), listed.argmax(axis=1)] += (1 << PRECISION) - listed.sum(axis=1)
    return ContextModel(listed, _passes)


def _neighbourhoods(classes: Ints, bands: list[slice]) -> Iterator[tuple[int, Place, list[Ints]]]:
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


def _passes(classes: Ints, bands: list[slice]) -> Iterator[tuple[Place, Ints]]:
    """The places in coding order, each with its numbers' tables."""
    means, last = (slice(None), bands[0]), len(tables.FREQUENCIES) - 1
    yield means, np.full(classes[means].shape, last, np.uint8)
    for number, place, features in _neighbourhoods(classes, bands):
        if place[1].start < bands[1].stop:  # The coarsest details have nothing above them.
            yield place, np.full(features[0].shape, last - 1, np.uint8)
            continue
        weighted = zip(tables.WEIGHTS[number], features, strict=True)
        activity = sum(weight * feature for weight, feature in weighted if weight)
        yield place, np.searchsorted(tables.THRESHOLDS, activity, "right").astype(np.uint8)
