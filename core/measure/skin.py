"""The vertices that a skeleton carries.

A vertex is linear in the *columns* of a pose: the four of each node's world matrix, and for each
shape key and node, the node's three axes times the key's value. A bind matrix holds the factors.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints, Mask
from ..jobs import Job, run
from .clusters import VertexClusters, make_clusters

# The farthest vertices toward a cube's corners, these and their opposites, outline a bone's skin.
_DIRECTIONS = np.array([[1, 1, 1], [1, 1, -1], [1, -1, 1], [-1, 1, 1]])


@dataclass(frozen=True, eq=False)
class Morphs:
    """What shape keys add to a skin. A pair is a shape key and a node that carries some of it."""

    bind: sparse.csr_array  # (vertices, 3 * pairs): weight times the offset in the node's space
    shapes: Ints  # (pairs,)
    nodes: Ints  # (pairs,)


@dataclass(frozen=True, eq=False)
class ShapeValues:
    """What sets each of a skin's shape keys while one clip plays."""

    channels: Ints  # (shapes,): the clip's, or -1 where something else does
    times: Floats  # (samples,), in frames. One is enough where those others stand still.
    played: Floats  # (shapes, samples): the values of those others
    limits: Floats  # (2, shapes): the least and the most that each can be

    def at(self, values: Floats, times: Floats) -> Floats:
        """(shapes, samples), when the clip's channels have `values` at `times`."""
        shapes = values[self.channels]
        for shape in np.flatnonzero(self.channels < 0):
            shapes[shape] = np.interp(times, self.times, self.played[shape])
        return np.clip(shapes, *self.limits[:, :, None].astype(values.dtype))


@dataclass(frozen=True, eq=False)
class Skin:
    """Deformed meshes, and objects parented to a bone. All of a rig's actions may share one."""

    # (vertices, 4 * nodes): weight times (x, y, z, 1) in the space of each node that moves it.
    bind: sparse.csr_array
    owners: Ints  # (vertices,): the node with the most weight
    deformed: bool  # Whether there is a true skin, which makes tails meaningless.
    morphs: Morphs | None = None

    @cached_property
    def full_bind(self) -> sparse.csr_array:
        """(vertices, columns)."""
        if self.morphs is None:
            return self.bind
        return sparse.csr_array(sparse.hstack([self.bind, self.morphs.bind]))

    @cached_property
    def outline(self) -> Mask:
        """(vertices,): each node's outermost, and those that each shape key moves farthest."""
        chosen, entries = np.zeros(len(self.owners), bool), self.bind.tocoo()
        own = entries.col // 4 == self.owners[entries.row]
        local = np.zeros((len(chosen), 4))
        local[entries.row[own], entries.col[own] % 4] = entries.data[own]
        places = local[:, :3] / np.where(local[:, 3:] > 0, local[:, 3:], 1)
        for node in np.unique(self.owners):
            vertices = np.flatnonzero(self.owners == node)
            reach = places[vertices] @ _DIRECTIONS.T
            chosen[vertices[reach.argmax(axis=0)]] = chosen[vertices[reach.argmin(axis=0)]] = True
        if self.morphs is not None:
            chosen[_farthest_moved(self.morphs, self.owners)] = True
        return chosen

    @cached_property
    def clusters(self) -> VertexClusters | None:
        """Of the vertices that are not in the outline, if they are many."""
        return run(self._make_clusters())

    def prepare_clusters(self) -> Job[None]:
        """Fills in `clusters` in small steps, since a dense skin's take a while."""
        if "clusters" not in vars(self):
            vars(self)["clusters"] = yield from self._make_clusters()

    def _make_clusters(self) -> Job[VertexClusters | None]:
        inner = np.flatnonzero(~self.outline)
        return make_clusters(self.full_bind, inner, self.owners, self.bind.shape[1] // 4)


def _farthest_moved(morphs: Morphs, owners: Ints) -> Ints:
    """For each shape key, and each node that owns some of it, the vertex that moves most."""
    entries, count = morphs.bind.tocoo(), morphs.shapes.max(initial=0) + 1
    by_shape = (entries.data**2, (entries.row, morphs.shapes[entries.col // 3]))
    moves = sparse.csr_array(by_shape, shape=(len(owners), count)).tocoo()
    groups = owners[moves.row] * count + moves.col
    largest = np.zeros((owners.max() + 1) * count)
    np.maximum.at(largest, groups, moves.data)
    farthest = np.flatnonzero(moves.data == largest[groups])
    return moves.row[farthest[np.unique(groups[farthest], return_index=True)[1]]]
