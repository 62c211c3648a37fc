"""The nodes of an FBX file, and where their properties put them.

A node's own matrix is, from the right to the left,

    translation, rotation offset, rotation pivot, pre-rotation, rotation, inverse post-rotation,
    inverse rotation pivot, scaling offset, scaling pivot, scaling, inverse scaling pivot.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Floats, Ints, Mask
from ...errors import FileError
from ...motion import rotations
from ...motion.skeleton import MAX_NODES
from .objects import FbxObject, Objects

TRANSLATION, ROTATION, SCALING = "Lcl Translation", "Lcl Rotation", "Lcl Scaling"
PRE_ROTATION, POST_ROTATION = "PreRotation", "PostRotation"
PIVOTS = ("RotationOffset", "RotationPivot", "ScalingOffset", "ScalingPivot")
TRANSFORM = (TRANSLATION, ROTATION, SCALING, PRE_ROTATION, POST_ROTATION, *PIVOTS)
ROTATION_ORDERS = ("XYZ", "XZY", "YZX", "YXZ", "ZXY", "ZYX")  # In the order of FBX's numbers.
# How a node takes on its parent's scale: along its own axes, as a matrix does, or not at all.
# Maya calls the last Segment Scale Compensate.
ALONG_OWN_AXES, AS_MATRIX, COMPENSATED = range(3)
BONE_TYPES = ("LimbNode", "Limb")
# Cameras and lights aim along other axes in an FBX than in Blender, by these turns in degrees.
AIMS = {"Camera": (0, -90, 0), "Light": (-90, 0, 0)}

# Values of properties, each (axes, samples), by the object's identifier and the property's name.
Values = Mapping[tuple[int, str], Floats]


@dataclass(frozen=True, eq=False)
class Nodes:
    """All of a file's nodes, each listed after its parent."""

    models: tuple[FbxObject, ...]
    parents: Ints  # (nodes,), -1 for a root
    orders: tuple[str, ...]
    inherit_types: Ints  # (nodes,)
    defaults: dict[str, Floats]  # (3, nodes) for each property of TRANSFORM
    limits: dict[str, Floats]  # (2, 3, nodes): the least and the most, for the properties with any
    # (3, 3): it turns the file's axes into Blender's, where Z is up and the front faces -Y.
    to_z_up: Floats

    def __len__(self) -> int:
        return len(self.models)

    @cached_property
    def numbers(self) -> dict[int, int]:
        """Each node's place in the list, by its identifier."""
        return {model.id: number for number, model in enumerate(self.models)}

    @cached_property
    def is_bone(self) -> Mask:
        return np.array([model.subtype in BONE_TYPES for model in self.models], bool)

    @cached_property
    def at_rest(self) -> Floats:
        """(nodes, 4, 4): the world matrices when no take plays."""
        return as_matrices(self.pose({}, 1))[:, 0]

    def pose(self, values: Values, samples: int) -> Floats:
        """Return the world matrices (3, nodes, 4, samples), in the file's units and with Z up."""
        own = {name: default[:, :, None] for name, default in self.defaults.items()}
        for name in {name for _, name in values}.intersection(TRANSFORM):
            own[name] = own[name].repeat(samples, axis=2)
        for (identifier, name), animated in values.items():
            if name in own and identifier in self.numbers:
                own[name][:, self.numbers[identifier]] = animated
        for name, (least, most) in self.limits.items():
            own[name] = np.clip(own[name], least[:, :, None], most[:, :, None])

        shape = (3, len(self), samples)
        turns = np.empty((3, 3, *own[ROTATION].shape[1:]))
        orders = np.array(self.orders)
        for order in set(self.orders):
            turns[:, :, orders == order] = turn_matrices(own[ROTATION][:, orders == order], order)
        after = turn_matrices(own[POST_ROTATION]).swapaxes(0, 1)
        turns = _product(_product(turn_matrices(own[PRE_ROTATION]), turns), after)
        turn_offset, turn_pivot, scale_offset, scale_pivot = (own[name] for name in PIVOTS)
        inner = scale_offset + scale_pivot * (1 - own[SCALING]) - turn_pivot
        places = own[TRANSLATION] + turn_offset + turn_pivot + _applied(turns, inner)
        turns = np.broadcast_to(turns, (3, *shape))
        scales = np.broadcast_to(own[SCALING], shape)
        return self._inherited(np.broadcast_to(places, shape), turns, scales)

    def _inherited(self, places: Floats, turns: Floats, scales: Floats) -> Floats:
        """Multiply the nodes' own transforms through the hierarchy, as their inherit types say."""
        samples = places.shape[-1]
        world = np.empty((3, len(self), 4, samples))
        unscaled = np.empty((len(self), 3, 3, samples))  # The axes, before the scale is applied.
        taken_on = np.ones((len(self), 3, samples))  # The scale that a node has from its parents.
        for node, parent in enumerate(self.parents.tolist()):
            if parent < 0:
                above = self.to_z_up[:, :, None]
                world[:, node, 3] = _applied(above, places[:, node])
            else:
                above = world[:, parent, :3]
                world[:, node, 3] = world[:, parent, 3] + _applied(above, places[:, node])
            if parent >= 0 and self.inherit_types[node] != AS_MATRIX:
                above = unscaled[parent]
                taken_on[node] = taken_on[parent]
                if self.inherit_types[node] == ALONG_OWN_AXES:
                    taken_on[node] *= scales[:, parent]
            unscaled[node] = _product(above, turns[:, :, node])
            world[:, node, :3] = unscaled[node] * (taken_on[node] * scales[:, node])
        return world


def _product(left: Floats, right: Floats) -> Floats:
    return np.einsum("ij...,jk...->ik...", left, right)


def _applied(matrices: Floats, vectors: Floats) -> Floats:
    return np.einsum("ij...,j...->i...", matrices, vectors)


def turn_matrices(degrees: Floats | tuple[float, ...], order: str = "XYZ") -> Floats:
    """Convert Euler angles (3, ...) to matrices (3, 3, ...)."""
    return rotations.to_matrices(order, np.radians(np.asarray(degrees, float)))


def affine(linear: Floats | None = None, shift: Floats | None = None) -> Floats:
    """Return the (4, 4) matrix of a (3, 3) matrix and a translation."""
    matrix = np.eye(4)
    if linear is not None:
        matrix[:3, :3] = linear
    if shift is not None:
        matrix[:3, 3] = shift
    return matrix


def as_matrices(world: Floats) -> Floats:
    """Rearrange world matrices (3, nodes, 4, samples) as (nodes, samples, 4, 4)."""
    matrices = np.zeros((world.shape[1], world.shape[3], 4, 4))
    matrices[:, :, :3] = world.transpose(1, 3, 0, 2)
    matrices[:, :, 3, 3] = 1
    return matrices


def aim_of(model: FbxObject) -> Floats:
    """Return the (4, 4) turn from a node to Blender's object for it."""
    return affine(turn_matrices(AIMS.get(model.subtype, (0, 0, 0))))


def geometric_transform(model: FbxObject) -> Floats:
    """Return the (4, 4) matrix that moves a node's mesh, and not its children."""
    turn = turn_matrices(model.numbers("GeometricRotation", (0, 0, 0)))
    shift = np.array(model.numbers("GeometricTranslation", (0, 0, 0)))
    return affine(turn * model.numbers("GeometricScaling", (1, 1, 1)), shift)


def read_nodes(objects: Objects, settings: FbxObject) -> Nodes:
    """Read the hierarchy. `settings` are the file's GlobalSettings."""
    models, parents = _parents_first(objects)
    defaults = {}
    for name in TRANSFORM:
        usual = (1, 1, 1) if name == SCALING else (0, 0, 0)
        defaults[name] = np.array([model.numbers(name, usual) for model in models], float)
        defaults[name] = defaults[name].reshape(-1, 3).T
    orders = []
    for number, model in enumerate(models):
        order = int(model.number("RotationOrder"))
        if not model.number("RotationActive"):  # The SDK then ignores all three.
            defaults[PRE_ROTATION][:, number] = defaults[POST_ROTATION][:, number] = order = 0
        orders.append(ROTATION_ORDERS[order if order in range(len(ROTATION_ORDERS)) else 0])
    stated = (model.number("InheritType", ALONG_OWN_AXES) for model in models)
    inherit_types = np.array(
        [int(kind) if kind in range(3) else AS_MATRIX for kind in stated], np.int64
    )
    limits = _read_limits(models)
    return Nodes(
        models, parents, tuple(orders), inherit_types, defaults, limits, _to_z_up(settings)
    )


def _read_limits(models: tuple[FbxObject, ...]) -> dict[str, Floats]:
    limits = {}
    for name in (TRANSLATION, ROTATION, SCALING):
        prefix = name.removeprefix("Lcl ")
        own = np.full((2, 3, len(models)), np.inf) * np.array([-1, 1])[:, None, None]
        for number, model in enumerate(models):
            for side, end in enumerate(("Min", "Max") if model.number(prefix + "Active") else ()):
                is_set = [bool(model.number(prefix + end + axis)) for axis in "XYZ"]
                own[side, is_set, number] = np.array(model.numbers(prefix + end, (0, 0, 0)))[is_set]
        if np.isfinite(own).any():
            limits[name] = own
    return limits


def _parents_first(objects: Objects) -> tuple[tuple[FbxObject, ...], Ints]:
    """Return the nodes and the number of each one's parent."""
    everyone = objects.of_kind("Model")
    if len(everyone) > MAX_NODES:
        cause = f"its {len(everyone):,} nodes are over the limit of {MAX_NODES:,}"
        raise FileError(objects.document.path, cause)
    children: dict[FbxObject | None, list[FbxObject]] = {}
    for model in everyone:
        above = (each for each, name in objects.targets(model) if each.kind == "Model" and not name)
        children.setdefault(next(above, None), []).append(model)
    models: list[FbxObject] = []
    parents = []
    pending = [(model, -1) for model in reversed(children.get(None, []))]
    while pending:
        model, parent = pending.pop()
        pending += [(child, len(models)) for child in reversed(children.get(model, []))]
        models.append(model)
        parents.append(parent)
    listed = set(models)
    for model in everyone:
        if model not in listed:
            raise model.damaged("is among its own parents")
    return tuple(models), np.array(parents, np.int64)


def _to_z_up(settings: FbxObject) -> Floats:
    rows = np.zeros((3, 3))
    for row, (name, usual, sign) in enumerate((("Coord", 0, 1), ("Front", 2, -1), ("Up", 1, 1))):
        axis = int(settings.number(f"{name}Axis", usual)) % 3
        rows[row, axis] = sign * np.sign(settings.number(f"{name}AxisSign", 1))
    return rows if np.linalg.det(rows) else turn_matrices((90, 0, 0)).round()
