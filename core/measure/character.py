"""What is known of a character beyond its skeleton."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from ..arrays import Floats, Mask
from ..lengths import Length
from .allowance import Allowance
from .skin import ShapeValues, Skin

# Poses the character with values (channels, samples) at times (samples,). Returns the nodes'
# world matrices (3, nodes, 4, samples) and the skin's vertices (3, vertices, samples), with NaN
# for a vertex that is to follow its nodes.
Evaluator = Callable[[Floats, Floats], tuple[Floats, Floats]]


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
    shape_values: ShapeValues | None = None  # For a skin that has morphs.
    batch: int = 8  # With `evaluate`: the samples that it may be asked for between two pauses.
    # Where other clips move the same points, or the scene makes more of an error than this shows.
    allowance: Allowance | None = None
    # (nodes,): where a file has several characters, the size of the one that each node belongs to.
    sizes: Floats | None = None
    # The tolerances that nodes have of their own, by their numbers. The settings' go before these.
    tolerances: Mapping[int, Length] = field(default_factory=dict)
