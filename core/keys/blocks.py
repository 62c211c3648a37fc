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


def eliminated(blocks: Floats, count: int) -> Floats:
    """The Schur complements of symmetric blocks, without their first `count` unknowns."""
    for _ in range(count):
        column = blocks[1:, 0]
        blocks = blocks[1:, 1:] - column[:, None] * (column / np.maximum(blocks[0, 0], 1e-100))
    return blocks
