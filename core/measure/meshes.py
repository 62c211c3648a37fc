"""Builds a `Skin` from meshes as files store them: weighted vertices, and morph targets."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints, norms
from ..jobs import Job
from .skin import Morphs, Skin

FOCUS_DISTANCE = 10.0  # Metres, for a camera whose file states none. It is Blender's default.
# A shape's number, the first vertex of its mesh in the skin, and the bind matrix of its offsets.
MorphTarget = tuple[int, int, sparse.csr_array]


@dataclass(frozen=True, eq=False)
class WeightedMesh:
    """Each vertex is a weighted sum over slots. A slot is a matrix into the space of a node."""

    positions: Floats  # (vertices, 3)
    targets: list[Floats]  # The offsets (vertices, 3) of each morph target.
    slots: Ints  # (vertices, influences)
    weights: Floats  # (vertices, influences)
    matrices: Floats  # (slots, 3, 4)
    nodes: Ints  # (slots,)

    def bind(self, vectors: Floats, width: int, node_count: int) -> sparse.csr_array:
        """Return (vertices, width * nodes): positions take a `width` of 4, and offsets of 3."""
        counted = (self.weights > 0) & (vectors.any(axis=1) | (width == 4))[:, None]
        vertices, influences = np.nonzero(counted)
        slots = self.slots[vertices, influences]
        local = np.ones((len(vertices), width))
        local[:, :3] = np.einsum("nij,nj->ni", self.matrices[slots, :, :3], vectors[vertices])
        if width == 4:
            local[:, :3] += self.matrices[slots, :, 3]
        local *= self.weights[vertices, influences, None]
        columns = width * self.nodes[slots, None] + np.arange(width)
        entries = (local.ravel(), (vertices.repeat(width), columns.ravel()))
        return sparse.csr_array(entries, shape=(len(vectors), width * node_count))


def view_corners(
    half_width: float, half_height: float, distance: float, node: int, world: Floats
) -> WeightedMesh:
    """Return the corners of the view of a camera that looks along its node's -Z.

    Lengths are in world space, since a camera ignores its scale. `world` is (nodes, 4, 4).
    """
    corners = [(x * half_width, y * half_height, -distance) for x in (-1, 1) for y in (-1, 1)]
    scale = norms(world[node, :3, :3]).mean() or 1
    slots = np.zeros((4, 1), np.int64)
    matrices = np.eye(3, 4)[None]
    return WeightedMesh(
        np.array(corners) / scale, [], slots, slots + 1.0, matrices, np.array([node])
    )


def skin_of(binds: list[sparse.csr_array], morphs: list[MorphTarget], node_count: int) -> Job[Skin]:
    """Join the meshes' bind matrices into one skin, in which each vertex stands only once."""
    bind = sparse.csr_array(sparse.vstack(binds))
    bind.eliminate_zeros()
    yield None
    moves, pairs = _joined_morphs(morphs, bind.shape[0], node_count)
    yield None

    # Vertices repeat along seams and flat faces. Equal rows have equal random projections.
    rng = np.random.default_rng(0)
    prints = sum(each @ rng.random((each.shape[1], 2)) for each in (bind, moves))
    kept = np.sort(np.unique(prints @ np.array([1, 1j]), return_index=True)[1])
    bind = bind[kept]
    yield None
    weights = bind[:, 3::4].tocoo()
    order = np.argsort(weights.data, kind="stable")
    owners = np.zeros(len(kept), np.int64)
    owners[weights.row[order]] = weights.col[order]  # The heaviest is written last.
    if not len(pairs):
        return Skin(bind, owners, True)
    return Skin(bind, owners, True, Morphs(moves[kept], pairs // node_count, pairs % node_count))


def _joined_morphs(
    morphs: list[MorphTarget], vertex_count: int, node_count: int
) -> tuple[sparse.csr_array, Ints]:
    """Return the bind matrix of `Morphs`, and each of its pairs as shape * nodes + node."""
    rows = [np.zeros(0, np.int64)]
    columns = [np.zeros(0, np.int64)]
    values = [np.zeros(0)]
    for shape, first_vertex, bind in morphs:
        entries = bind.tocoo()
        rows.append(entries.row + first_vertex)
        columns.append(entries.col.astype(np.int64) + 3 * node_count * shape)
        values.append(entries.data)
    pair, axis = np.divmod(np.concatenate(columns), 3)
    used = np.bincount(pair) > 0
    places = np.concatenate(rows), 3 * (np.cumsum(used) - 1)[pair] + axis
    size = vertex_count, 3 * int(used.sum())
    return sparse.csr_array((np.concatenate(values), places), shape=size), np.flatnonzero(used)
