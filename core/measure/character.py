"""What is known of a character beyond its skeleton."""

from collections.abc import Callable
from dataclasses import dataclass

from scipy.sparse import csr_array

from ..arrays import Floats, Ints, Mask

# Poses the character with values (channels, samples) at times (samples,). Returns the nodes'
# world matrices (3, nodes, 4, samples) and the skin's vertices (3, vertices, samples), with NaN
# for a vertex that is to follow its nodes.
Evaluator = Callable[[Floats, Floats], tuple[Floats, Floats]]


@dataclass(frozen=True, eq=False)
class Skin:
    """Vertices that the nodes carry: deformed meshes, and objects parented to a bone."""

    # (vertices, 4 * nodes): weight times (x, y, z, 1) in the space of each node that moves it.
    bind: csr_array
    owners: Ints  # (vertices,): the node with the most weight
    deformed: bool  # Whether there is a true skin, which makes tails meaningless.


@dataclass(frozen=True, eq=False)
class Character:
    skin: Skin | None = None
    measured: Mask | None = None  # (nodes,): whose joints count. By default, every bone.
    # Stands in for the core's kinematics on a rig that they do not reproduce.
    evaluate: Evaluator | None = None
    size: float | None = None  # Where the box around it at rest is known already.
    bones_agree: bool = False  # With `evaluate`: only the skin is beyond the core's kinematics.
    # (nodes,): with `evaluate`, the mean scale in world space of the object that holds each.
    object_scales: Floats | None = None
