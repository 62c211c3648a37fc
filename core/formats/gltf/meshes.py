"""Wherever a glTF file puts a vertex: by a node, a skin, morph targets or instancing.

A camera counts as four vertices: the corners of its view, at its focus distance.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ...arrays import Floats, Ints, Mask
from ...jobs import Job
from ...measure.meshes import FOCUS_DISTANCE, MorphTarget, WeightedMesh, skin_of, view_corners
from ...measure.skin import Skin
from ...motion import rotations
from .document import TYPES, Document

DRACO, INSTANCING = "KHR_draco_mesh_compression", "EXT_mesh_gpu_instancing"
# With more vertices than this among its instances, a rigid mesh is held by the corners of its box.
MAX_INSTANCED = 50_000
ASPECT_RATIO = 16 / 9  # For a camera that states none.
BUSIEST_VERTICES = 8  # Besides each target's farthest: those that all targets together move most.
# The faces, edges and corners of a cube, one of each opposite pair.
_DIRECTIONS = np.array(list(itertools.product((-1, 0, 1), repeat=3)))[14:]


@dataclass(frozen=True, eq=False)
class Meshes:
    skin: Skin | None
    rigs: list[Ints]  # For each skinned mesh, its own node and its joints.
    shapes: dict[tuple[int, int], int]  # The skin's shape for each glTF node and morph target.
    shape_defaults: Floats  # (shapes,)
    # By glTF node (vertices, 3, targets): how the targets move a few vertices in the world.
    morph_offsets: dict[int, Floats]
    notes: tuple[str, ...]

    @cached_property
    def hulls(self) -> dict[int, Floats]:
        """For each node (points, 3): in its own space, the outermost vertices that it moves.

        A vertex that it has under half of counts as lying that much nearer.
        """
        if self.skin is None:
            return {}
        bind, hulls = sparse.csc_array(self.skin.bind), {}
        for node in np.flatnonzero(np.diff(bind.indptr)[3::4]).tolist():
            vertices = bind.indices[bind.indptr[4 * node + 3] : bind.indptr[4 * node + 4]]
            own = bind[:, 4 * node : 4 * node + 4].toarray()[vertices]
            local = own[:, :3] / np.maximum(own[:, 3:], 0.5)
            reach = local @ _DIRECTIONS.T
            hulls[node] = local[np.union1d(reach.argmax(axis=0), reach.argmin(axis=0))]
        return hulls


def read_meshes(
    document: Document, numbers: Ints, world: Floats, moved: Mask, focus: Mapping[str, float]
) -> Job[Meshes]:
    """`numbers` and `world` are as in a Scene. Only meshes that a `moved` node moves are read.

    `focus` has the focus distances that are known, by the name of the camera's node.
    """
    count, notes, rigs = len(world), [], []
    binds, morphs = list[sparse.csr_array](), list[MorphTarget]()
    shapes, defaults, offsets = (
        dict[tuple[int, int], int](),
        list[float](),
        dict[int, list[Floats]](),
    )
    opaque, first_vertex = set(), 0
    for index, node in enumerate(document.json.get("nodes", ())):
        if "camera" in node and moved[numbers[index]]:
            distance = focus.get(node.get("name"), FOCUS_DISTANCE)
            view = _view(document.item("cameras", node["camera"]), distance, numbers[index], world)
            binds.append(view.bind(view.positions, 4, count))
            first_vertex += len(view.positions)
        if "mesh" not in node:
            continue
        mesh, nodes = document.item("meshes", node["mesh"]), numbers[[index]]
        if "skin" in node:
            nodes = numbers[[index, *document.item("skins", node["skin"])["joints"]]]
        if not moved[nodes].any():
            continue
        rigs.append(nodes)
        weights = node.get("weights", mesh.get("weights", ()))
        for entry in (each for each in mesh["primitives"] if "POSITION" in each["attributes"]):
            if _is_hidden(document, entry):
                opaque.add(index)
                notes.append("Meshes that Draco has compressed are held by their bounding boxes")
            primitive = _read_primitive(document, node, entry, nodes)
            yield None
            binds.append(primitive.bind(primitive.positions, 4, count))
            own = []
            for target, moves in enumerate(primitive.targets):
                yield None
                if shapes.setdefault((index, target), len(shapes)) == len(defaults):
                    defaults.append(float(weights[target]) if target < len(weights) else 0.0)
                own.append(primitive.bind(moves, 3, count))
                morphs.append((shapes[index, target], first_vertex, own[-1]))
            if own:
                offsets.setdefault(index, []).append(_telling_offsets(own, world))
            first_vertex += len(primitive.positions)
            yield None
    skin = (yield from skin_of(binds, morphs, count)) if binds else None
    joined = {node: np.concatenate(parts) for node, parts in offsets.items() if node not in opaque}
    return Meshes(skin, rigs, shapes, np.array(defaults), joined, tuple(dict.fromkeys(notes)))


def _view(camera: dict[str, Any], distance: float, node: int, world: Floats) -> WeightedMesh:
    if camera["type"] == "orthographic":
        width, height = camera["orthographic"]["xmag"], camera["orthographic"]["ymag"]
    else:
        height = distance * np.tan(camera["perspective"]["yfov"] / 2)
        width = height * camera["perspective"].get("aspectRatio", ASPECT_RATIO)
    return view_corners(width, height, distance, node, world)


def _is_hidden(document: Document, primitive: dict[str, Any]) -> bool:
    """Whether only a Draco decoder could tell where its vertices are."""
    positions = document.item("accessors", primitive["attributes"]["POSITION"])
    return DRACO in primitive.get("extensions", {}) and "bufferView" not in positions


def _read_primitive(
    document: Document, node: dict[str, Any], entry: dict[str, Any], nodes: Ints
) -> WeightedMesh:
    """`nodes` are the mesh's own, and then any joints."""
    attributes, hidden = entry["attributes"], _is_hidden(document, entry)
    skinned = "skin" in node and "JOINTS_0" in attributes
    if hidden:
        positions, targets = _stated_corners(document, entry), []
    else:
        positions = document.array(attributes["POSITION"])
        targets = [
            document.array(each["POSITION"]) if "POSITION" in each else np.zeros(positions.shape)
            for each in entry.get("targets", ())
        ]
    if skinned:
        matrices, nodes = _inverse_binds(document, node, len(nodes) - 1), nodes[1:]
    else:
        matrices = _instances(document, node)
        nodes = nodes[:1].repeat(len(matrices))
    if skinned and not hidden:
        return WeightedMesh(positions, targets, *_influences(document, attributes), matrices, nodes)

    # A copy for each instance or, as the weights of a hidden mesh are unknown, for each joint.
    copies = len(matrices)
    if copies > 1 and copies * len(positions) > MAX_INSTANCED and not targets:
        positions = _corners(positions.min(axis=0), positions.max(axis=0))
    slots = np.arange(copies).repeat(len(positions))[:, None]
    positions, *targets = (np.tile(each, (copies, 1)) for each in (positions, *targets))
    return WeightedMesh(positions, targets, slots, np.ones(slots.shape), matrices, nodes)


def _corners(low: Floats, high: Floats) -> Floats:
    """An error is convex in a point's place, so it is largest on a corner of any box around it."""
    return np.array(list(itertools.product(*zip(low, high, strict=True))))


def _stated_corners(document: Document, primitive: dict[str, Any]) -> Floats:
    """Of the box that the accessors state, with room for every morph target."""

    def box(index: int) -> Floats:
        accessor = document.item("accessors", index)
        one = np.iinfo(TYPES[accessor["componentType"]]).max if accessor.get("normalized") else 1
        return np.array([accessor["min"], accessor["max"]], float).reshape(2, 3) / one

    low, high = box(primitive["attributes"]["POSITION"])
    for target in primitive.get("targets", ()):
        if "POSITION" in target:
            least, most = box(target["POSITION"])
            low, high = low + np.minimum(least, 0), high + np.maximum(most, 0)
    return _corners(low, high)


def _inverse_binds(document: Document, node: dict[str, Any], count: int) -> Floats:
    skin, matrices = document.item("skins", node["skin"]), np.tile(np.eye(4), (count, 1, 1))
    if "inverseBindMatrices" in skin:
        stored = document.array(skin["inverseBindMatrices"])[:count]
        matrices[:] = stored.reshape(-1, 4, 4).transpose(0, 2, 1)
    return matrices[:, :3]


def _influences(document: Document, attributes: dict[str, int]) -> tuple[Ints, Floats]:
    sets = [name for name in attributes if name.startswith("JOINTS_")]
    joints = np.hstack([document.array(attributes[name]) for name in sets]).astype(np.int64)
    weights = np.hstack([document.array(attributes[f"WEIGHTS_{name[7:]}"]) for name in sets])
    # Engines make the weights add up to one on loading.
    return joints, weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-9)


def _instances(document: Document, node: dict[str, Any]) -> Floats:
    """(instances, 3, 4). A node without any has one, in its own place."""
    attributes = node.get("extensions", {}).get(INSTANCING, {}).get("attributes", {})
    places, turns, scales = (
        document.array(attributes[name]) if name in attributes else np.array([default], float)
        for name, default in (
            ("TRANSLATION", (0, 0, 0)),
            ("ROTATION", (0, 0, 0, 1)),
            ("SCALE", (1, 1, 1)),
        )
    )
    matrices = np.zeros((max(len(places), len(turns), len(scales)), 3, 4))
    turned = rotations.to_matrices("QUATERNION", turns.T[[3, 0, 1, 2]]).transpose(2, 0, 1)
    matrices[:, :, :3], matrices[:, :, 3] = turned * scales[:, None], places
    return matrices


def _telling_offsets(binds: list[sparse.csr_array], world: Floats) -> Floats:
    """(vertices, 3, targets), from each target's bind matrix."""
    axes = world[:, :3, :3].transpose(0, 2, 1).reshape(-1, 3)
    lengths = np.array([np.linalg.norm(bind @ axes, axis=1) for bind in binds])
    busiest = np.argsort(-lengths.sum(axis=0), kind="stable")[:BUSIEST_VERTICES]
    chosen = np.union1d(lengths.argmax(axis=1), busiest)
    return np.stack([bind[chosen] @ axes for bind in binds], axis=2)
