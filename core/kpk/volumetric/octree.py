"""Grows an octree from its root, one bit for each child, with odds from what is known around it.

After Schnabel and Klein, "Octree-based Point-Cloud Compression". The same child of all nodes of a
level is taken in one pass, so that NumPy does the work. The odds are learnt by counting, in whole
numbers, so every platform gets the same.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np

from ...arrays import Ints
from .. import entropy
from ..binary import require

MOST_DEPTH = 20
# Each table's chance of a one, in 4096ths. A context takes the table that is nearest to its own.
_LOW = np.array([2, 12, 32, 72, 136, 232, 368, 560, 800, 1088, 1440, 1840])
CHANCES = np.concatenate([_LOW, 4096 - _LOW[::-1]])
CHILDREN = np.indices((2, 2, 2)).reshape(3, -1).T
_CUBE = np.indices((3, 3, 3)).reshape(3, -1).T - 1
_AROUND = np.vstack(
    [_CUBE[np.abs(_CUBE).sum(axis=1) == n] for n in (1, 2, 0)]
)  # Faces, edges, self.
_FACES, _STRIDES = 6, np.array([2**42, 2**21, 1])
_OPEN, _FILLED = 1, 16  # A child whose bit is still to come, and a one. Sums of them count both.
_CONTEXTS = 4 * 4 * 4 * 4 * 5


@cache
def _models() -> list[Any]:
    scale = 1 << (entropy.PRECISION - 12)
    return [entropy.exact_model(scale * np.array([4096 - one, one])) for one in CHANCES]


def by_table(tables: Ints) -> Iterator[tuple[Any, Ints]]:
    """Each model that is used, with the places of its bits, in coding order."""
    order, start = np.argsort(tables, kind="stable"), 0
    for model, count in zip(_models(), np.bincount(tables).tolist(), strict=False):
        if count:
            yield model, order[start : start + count]
            start += count


@cache
def _beside(child: int) -> tuple[Ints, Ints]:
    """(18,) twice: in which of `_AROUND` each of its neighbours is, and as which child."""
    places = CHILDREN[child] + _AROUND[:-1]
    nodes = ((places >> 1)[:, None] == _AROUND).all(axis=2).argmax(axis=1)
    return nodes, (places & 1) @ np.array([4, 2, 1])


def _neighbours(nodes: Ints) -> Ints:
    """(19, nodes): the number of each of `_AROUND`, or one past the last where there is none."""
    keys = nodes @ _STRIDES
    order = np.argsort(keys)
    keys = keys[order]
    wanted = keys + (_AROUND @ _STRIDES)[:, None]
    places = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    found = np.empty(wanted.shape, np.int32)
    found[:, order] = np.where(keys[places] == wanted, order[places], len(keys))
    return found


def _contexts(child: int, states: Ints, neighbours: Ints, siblings: Ints) -> Ints:
    rows = [states[own].take(neighbours[node]) for node, own in zip(*_beside(child), strict=True)]
    faces, edges = (np.sum(own, 0, np.uint8) for own in (rows[:_FACES], rows[_FACES:]))
    contexts = np.zeros(len(siblings), np.int64)
    for count in (faces >> 4, (faces & 15) >> 1, edges >> 4, (edges & 15) >> 1):
        contexts = 4 * contexts + np.minimum(count, 3)
    none_yet = 2 + (child >= 4) + (child == 7)
    return 5 * contexts + np.where(siblings == 0, none_yet, siblings > 1)


def grow(depth: int, most: int, bits_of: Callable[[Ints], Ints]) -> Ints:
    """(voxels, 3), in Morton order. `bits_of` gets each pass's tables, and gives its bits."""
    nodes = np.zeros((1, 3), np.int64)
    ones, totals = np.zeros(_CONTEXTS, np.int64), np.zeros(_CONTEXTS, np.int64)
    for _ in range(depth):
        neighbours, siblings = _neighbours(nodes), np.zeros(len(nodes), np.int64)
        states = np.full((8, len(nodes) + 1), _OPEN, np.uint8)
        states[:, -1] = 0
        ones, totals = ones // 4, totals // 4  # A level is only somewhat like the one above.
        for child in range(8):
            contexts = _contexts(child, states, neighbours, siblings)
            chances = 4096 * (2 * ones + 1) // (2 * totals + 3)
            tables = np.searchsorted((CHANCES[1:] + CHANCES[:-1]) // 2, chances).astype(np.uint8)
            bits = bits_of(tables[contexts])
            ones += np.bincount(contexts[bits > 0], minlength=_CONTEXTS)
            totals += np.bincount(contexts, minlength=_CONTEXTS)
            states[child, :-1] = _FILLED * bits
            siblings += bits
        require(siblings.all() and siblings.sum() <= most, "its voxels do not add up")
        parents, children = np.nonzero(states[:, :-1].T)
        nodes = 2 * nodes[parents] + CHILDREN[children]
    return nodes


def morton_keys(voxels: Ints, depth: int) -> Ints:
    """The bits of x, y and z, interleaved."""
    keys = np.zeros(len(voxels), np.int64)
    for bit in range(depth):
        keys |= (voxels >> bit & 1) @ np.array([4, 2, 1]) << 3 * bit
    return keys
