"""A cheap upper bound on the error of many vertices at once.

A vertex's offset is its row of the bind matrix times the change in the pose's columns. Nearby
vertices have nearly the same row: a centre, plus a few principal axes times factors within -1 and
1, plus a small remainder. With u the centre's offset and w that of the axes,

    |u + w|^2 = |u|^2 + 2 u.w + |w|^2

is at most what the axes give one by one, and Cauchy and Schwarz's inequality bounds the remainder.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints, norms
from ..jobs import Job

AXES = 5  # Three for a patch's place, and two for weights that do not follow from it.
FEWEST_VERTICES = 1000  # Under this many, measuring them all is as quick.
# More clusters bound more tightly but take longer to bound. These balance the two.
CLUSTERS, SMALLEST_CLUSTER = 160, 96
ROUNDING = 1e-4  # A share of the bound, for 32-bit arithmetic.


@dataclass(frozen=True, eq=False)
class Cluster:
    vertices: Ints
    columns: Ints  # Those that move any of its vertices.
    bind: Floats  # (vertices, columns)

    def distances(self, change: Floats, samples: Ints) -> Floats:
        """(vertices, samples), exactly, for a `change` (all columns, 3, all samples)."""
        own = change.take(self.columns, axis=0).take(samples, axis=2)
        moved = (self.bind @ own.reshape(len(own), -1)).reshape(-1, 3, len(samples))
        return np.sqrt(np.einsum("vis,vis->vs", moved, moved))


@dataclass(frozen=True, eq=False)
class VertexClusters:
    clusters: list[Cluster]
    owners: Ints  # (clusters,), rising: all of a cluster's vertices have one owner
    boxes: sparse.csr_array  # ((1 + AXES) * clusters, columns): the centres, then each axis
    remainders: sparse.csr_array  # (clusters, columns): squared

    def bounds(self, change: Floats) -> Floats:
        """(clusters, samples): no vertex moves farther, for a `change` (3, columns, samples)."""
        change = change.astype(np.float32, copy=False)
        moved = np.stack([self.boxes @ rows for rows in change])
        moved = moved.reshape(3, 1 + AXES, len(self.owners), -1)
        lengths = norms(moved)
        along = np.abs(np.einsum("ics,iacs->acs", moved[:, 0], moved[:, 1:])).sum(axis=0)
        boxed = np.sqrt(lengths[0] ** 2 + 2 * along + lengths[1:].sum(axis=0) ** 2)
        rest = np.sqrt(self.remainders @ np.einsum("ics,ics->cs", change, change))
        return (boxed + rest) * (1 + ROUNDING)


def make_clusters(
    bind: sparse.csr_array, vertices: Ints, owners: Ints, node_count: int
) -> Job[VertexClusters | None]:
    if len(vertices) < FEWEST_VERTICES:
        return None
    largest, scales = max(len(vertices) // CLUSTERS, SMALLEST_CLUSTER), _scales(bind, node_count)
    clusters, nodes = list[Cluster](), list[int]()
    for node in np.unique(owners[vertices]).tolist():
        own = vertices[owners[vertices] == node]
        rows = bind[own]
        columns = np.flatnonzero(np.bincount(rows.indices, minlength=bind.shape[1]))
        dense = rows[:, columns].astype(np.float32).toarray()
        for members in _split(dense * scales[columns], largest):
            used = dense[members].any(axis=0)
            clusters.append(Cluster(own[members], columns[used], dense[members][:, used]))
            nodes.append(node)
        yield None

    boxes = np.zeros((1 + AXES, len(clusters), bind.shape[1]), np.float32)
    remainders = np.zeros(boxes.shape[1:], np.float32)
    for number, cluster in enumerate(clusters):
        scale = scales[cluster.columns]
        box, remainder = _box(cluster.bind * scale.astype(float))
        boxes[: len(box), number, cluster.columns] = box / scale
        remainders[number, cluster.columns] = (remainder / scale) ** 2
        yield None
    flat = sparse.csr_array(boxes.reshape(-1, bind.shape[1]))
    return VertexClusters(clusters, np.array(nodes), flat, sparse.csr_array(remainders))


def _scales(bind: sparse.csr_array, node_count: int) -> Floats:
    """(columns,): makes lengths of the bare weights, which multiply the nodes' places."""
    places = np.arange(3, 4 * node_count, 4)
    squares = np.bincount(bind.indices, bind.data**2, bind.shape[1])
    weights = squares[places].sum()
    scales = np.ones(bind.shape[1], np.float32)
    scales[places] = np.sqrt(max(squares[: 4 * node_count].sum() / weights - 1, 1e-12))
    return scales


def _split(rows: Floats, largest: int) -> Iterator[Ints]:
    """Halves along the column that varies most, as a k-d tree does."""
    pending = [np.arange(len(rows))]
    while pending:
        members = pending.pop()
        if len(members) <= largest:
            yield members
            continue
        some = rows[members[:: 1 + len(members) // 256]]
        half = len(members) // 2
        order = members[np.argpartition(rows[members, some.var(axis=0).argmax()], half)]
        pending += [order[:half], order[half:]]


def _box(rows: Floats) -> tuple[Floats, float]:
    """The centre and half axes of a box around the rows, and the longest part that it misses."""
    mean = rows.mean(axis=0)
    spread = rows - mean
    some = spread[:: 1 + len(spread) // 48]  # Any axes are safe, so a few rows may choose them.
    axes = np.linalg.svd(some, full_matrices=False)[2][:AXES]
    places = spread @ axes.T
    low, high = places.min(axis=0), places.max(axis=0)
    box = np.vstack([mean + (low + high) / 2 @ axes, (high - low)[:, None] / 2 * axes])
    remainder = norms((spread - places @ axes).T).max()
    return box, float(remainder + ROUNDING * np.abs(rows).max(initial=0))
