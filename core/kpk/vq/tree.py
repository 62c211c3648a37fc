"""Tree-structured codebooks of directions. A vector is one of them times a signed gain.

Only the leaves are stored. A word on a higher level is the sum of those beneath it, so that one
tree serves every depth up to its own. Below the leaves, a word is a leaf with its entries moved
round and some signs changed: that gives a small tree many directions for no bytes.
"""

import numpy as np

from ...arrays import Floats, Ints

WIDTH = 9  # The most channels in a sub-pose, as in the thesis. Narrower ones are padded with zeros.
MOST_DEPTH = 10
VARIANT_DEPTH = 4  # Levels below the leaves.
TRAINING_VECTORS = 40_000
SPLIT_ROUNDS, LEAF_ROUNDS = 3, 4


def depth_of(tree: Ints) -> int:
    return len(tree).bit_length() - 1


def words(tree: Ints, depth: int, width: int = WIDTH) -> Floats:
    """(2 ** depth, WIDTH): of unit length in their first `width` entries, and zero after."""
    variants = np.arange(1 << max(depth - depth_of(tree), 0))[:, None]
    signs = np.where(variants >> 3 & np.arange(WIDTH) & 1, -1, 1)
    grown = tree[:, (np.arange(WIDTH) + variants % 8) % WIDTH] * signs
    sums = grown.reshape(1 << depth, -1, WIDTH).sum(axis=1) * (np.arange(WIDTH) < width)
    return sums / np.sqrt(np.maximum((sums * sums).sum(axis=1, keepdims=True), 1))


def leftover(vectors: Floats, directions: Floats) -> Floats:
    """What the best of the unit `directions` leaves of each vector."""
    products = vectors @ directions.T
    best = np.abs(products).argmax(axis=1)
    return vectors - np.take_along_axis(products, best[:, None], 1) * directions[best]


def train_tree(vectors: Floats, depth: int, largest: int, spanning: bool = False) -> Ints:
    """Leaves (2 ** depth, WIDTH) with entries up to `largest`, by splitting each cell in two.

    Seeded noise joins the vectors, so that no cell is empty. A `spanning` tree gets enough of it
    to point every way, which residual coding needs to reach any precision.
    """
    vectors = vectors[:: len(vectors) // TRAINING_VECTORS + 1]
    vectors = _unit(vectors[np.abs(vectors).any(axis=1)])
    count = max((4 << depth) - len(vectors), len(vectors) // 2 * spanning, (8 << depth) * spanning)
    noise = np.random.Generator(np.random.PCG64(depth)).random((count, WIDTH)) - 0.5
    vectors = np.vstack([vectors, _unit(noise)])

    cells = [vectors * np.sign(vectors @ _main_axis(vectors) + 1e-30)[:, None]]
    for _ in range(depth):
        cells = [half for cell in cells for half in _split(cell)]
    leaves = _unit(np.array([cell.sum(axis=0) for cell in cells]))
    for _ in range(LEAF_ROUNDS):  # The encoder searches all the leaves, so fit them to that.
        products = vectors.astype(np.float32) @ leaves.T.astype(np.float32)
        best = np.abs(products).argmax(axis=1)
        pulls = vectors * np.take_along_axis(products, best[:, None], 1)
        sums = np.array([np.bincount(best, column, len(leaves)) for column in pulls.T]).T
        leaves = _unit(sums + 0.1 * leaves)
    return np.rint(leaves * (largest / np.abs(leaves).max(axis=1, keepdims=True))).astype(np.int64)


def _unit(vectors: Floats) -> Floats:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-30)


def _main_axis(vectors: Floats) -> Floats:
    axis = np.linalg.eigh(vectors.T @ vectors)[1][:, -1]
    return axis * np.sign(axis[np.abs(axis).argmax()])


def _split(cell: Floats) -> tuple[Floats, Floats]:
    """Two-means, with halves of equal size so that every index is about as likely."""
    axis = _main_axis(cell - cell.mean(axis=0))
    for _ in range(SPLIT_ROUNDS):
        low, high = np.array_split(cell[np.argsort(cell @ axis, kind="stable")], 2)
        axis = high.mean(axis=0) - low.mean(axis=0)
    return low, high
