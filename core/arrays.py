"""Names for the kinds of array in use. Time is always the last axis."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]


def runs(mask: Mask) -> list[tuple[int, int]]:
    """The start and the end (exclusive) of each stretch of true values."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def following(values: NDArray[Any]) -> NDArray[Any]:
    """Return each entry's successor, and the first for the last. `np.roll` takes far longer."""
    return np.concatenate((values[1:], values[:1]))


def preceding(values: NDArray[Any]) -> NDArray[Any]:
    """Return each entry's predecessor, and the last for the first."""
    return np.concatenate((values[-1:], values[:-1]))


def norms(vectors: Floats) -> Floats:
    """Lengths of vectors whose components lie along the first axis."""
    return np.sqrt(np.einsum("i...,i...->...", vectors, vectors))


def cross(a: Floats, b: Floats) -> Floats:
    """Cross products along the first axis; several times quicker than `np.cross` there."""
    product = np.empty(np.broadcast_shapes(a.shape, b.shape), a.dtype)
    for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
        np.multiply(a[j], b[k], out=product[i])
        product[i] -= a[k] * b[j]
    return product


def corners(times: Floats, path: Floats, error: float, order: int = 2) -> Ints:
    """The samples between which straight lines stay within `error` of a path (n, samples).

    This is Douglas and Peucker's method, with distance as the norm of that `order`.
    """
    found, pending = [0], [len(times) - 1] * (len(times) > 1)
    while pending:
        start, end = found[-1], pending[-1]
        own, elapsed = (
            path[:, start : end + 1] - path[:, start, None],
            times[start : end + 1] - times[start],
        )
        off = np.linalg.norm(own - own[:, -1:] * (elapsed / elapsed[-1]), order, axis=0)
        if off[1:-1].max(initial=0) > error:
            pending.append(start + 1 + int(off[1:-1].argmax()))
        else:
            found.append(pending.pop())
    return np.array(found)
