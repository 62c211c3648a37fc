"""Arithmetic on many small matrices (rows, columns, count) and vectors (rows, count) at once."""

import numpy as np

from ..arrays import Floats


def apply(blocks: Floats, vectors: Floats) -> Floats:
    return np.einsum("ijk,jk->ik", blocks, vectors)


def dot(a: Floats, b: Floats) -> Floats:
    return np.einsum("ik,ik->k", a, b)


def product(a: Floats, b: Floats) -> Floats:
    return np.einsum("ijk,jlk->ilk", a, b)


def transposed(blocks: Floats) -> Floats:
    return blocks.transpose(1, 0, 2)


def inverse(blocks: Floats) -> Floats:
    """Of positive definite 2 x 2 blocks."""
    (a, b), (c, d) = blocks
    return np.array([[d, -b], [-c, a]]) / np.maximum(a * d - b * c, 1e-14 * np.abs(a * d) + 1e-300)


def eliminated(rows: list[Floats], count: int) -> list[Floats]:
    """The Schur complements of symmetric blocks, without their first `count` unknowns.

    The blocks are given by the rows of their upper triangles, which are changed in place.
    """
    for _ in range(count):
        pivots, *rows = rows
        ratios = pivots[1:] / np.maximum(pivots[0], 1e-100)
        for number, row in enumerate(rows):
            row -= ratios[number] * pivots[1 + number :]
    return rows
