"""The vertices that a skeleton carries."""

from dataclasses import dataclass

from scipy.sparse import csr_array

from ..arrays import Ints


@dataclass(frozen=True, eq=False)
class Skin:
    """Vertices that the nodes carry: deformed meshes, and objects parented to a bone."""

    # (vertices, 4 * nodes): weight times (x, y, z, 1) in the space of each node that moves it.
    bind: csr_array
    owners: Ints  # (vertices,): the node with the most weight
    deformed: bool  # Whether there is a true skin, which makes tails meaningless.
