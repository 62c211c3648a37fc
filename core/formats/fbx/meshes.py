"""Wherever an FBX file puts a vertex: by a node, a skin or a blend shape.

A camera counts as four vertices, which are the corners of its view.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Floats, Ints
from ...measure.meshes import WeightedMesh, view_corners
from .nodes import Values, aim_of, geometric_transform
from .objects import FbxObject
from .scene import Scene

SHAPE_PERCENT = "DeformPercent"  # The property of a blend shape's channel that a take animates.
MILLIMETRES_PER_INCH = 25.4
FOCUS_UNITS = 1000  # Blender counts a FocusDistance in this part of the unit of its file.


@dataclass(frozen=True, eq=False)
class ShapeStage:
    """One straight part of a blend shape's way. A shape with in-betweens has several."""

    channel: FbxObject
    limits: tuple[
        float, float
    ]  # The part lies between these values of the channel, where 1 is full.


@dataclass(frozen=True, eq=False)
class Mesh:
    """A node's mesh. The nodes of its slots are numbered as in `Scene.nodes`."""

    node: int
    vertices: WeightedMesh  # It has one morph target for each of the stages.
    stages: list[ShapeStage]
    is_dual_quaternion: bool = False

    def posed(self, world: Floats, values: Values, sample: int) -> Floats:
        """Return the vertices (vertices, 3) on one sample of `values`. `world` is (nodes, 4, 4)."""
        own = self.vertices
        positions = own.positions.copy()
        for stage, offsets in zip(self.stages, own.targets, strict=True):
            animated = values.get((stage.channel.id, SHAPE_PERCENT))
            percent = (
                stage.channel.number(SHAPE_PERCENT) if animated is None else animated[0, sample]
            )
            positions += np.clip(percent / 100, *stage.limits) * offsets
        return own.bind(positions, 4, len(world)) @ world[:, :3].swapaxes(1, 2).reshape(-1, 3)


def geometry_of(scene: Scene, model: FbxObject) -> FbxObject | None:
    """Return a node's mesh, if it has one."""
    return next(iter(scene.objects.parts(model, "Geometry", "Mesh")), None)


def shape_channels(scene: Scene, geometry: FbxObject) -> list[FbxObject]:
    """Return the channels of a mesh's blend shapes."""
    parts = scene.objects.parts
    deformers = parts(geometry, "Deformer", "BlendShape")
    return [
        channel for each in deformers for channel in parts(each, "Deformer", "BlendShapeChannel")
    ]


def shapes_of(scene: Scene, channel: FbxObject) -> dict[float, FbxObject]:
    """Return a channel's shapes, by the value at which each is full. A value of 1 is 100%."""
    shapes = scene.objects.parts(channel, "Geometry", "Shape")
    stated = channel.floats("FullWeights") / 100
    full = stated if len(stated) == len(shapes) else np.linspace(0, 1, len(shapes) + 1)[1:]
    return {value or 1.0: shape for value, shape in zip(full.tolist(), shapes, strict=True)}


def shape_weights(full_values: list[float], values: Floats) -> Floats:
    """Return the weights (shapes, samples) of a channel's shapes, when it has these values."""
    edges = np.array(sorted([0.0, *full_values]))
    before = np.clip(np.searchsorted(edges, values) - 1, 0, len(edges) - 2)
    share = (values - edges[before]) / (edges[before + 1] - edges[before])
    places = np.searchsorted(edges, full_values)[:, None]
    return (places == before) * (1 - share) + (places == before + 1) * share


def read_meshes(scene: Scene) -> list[Mesh]:
    """Read the meshes of all nodes."""
    meshes = []
    for node, model in enumerate(scene.nodes.models):
        geometry = geometry_of(scene, model)
        if geometry is None or not len(positions := geometry.floats("Vertices", 3)):
            continue
        stages = []
        targets = []
        for channel in shape_channels(scene, geometry):
            for stage, start, offsets in _stages(scene, channel, len(positions)):
                positions = positions - start * offsets
                stages.append(stage)
                targets.append(offsets)
        vertices = replace(_weighted(scene, node, geometry, positions), targets=targets)
        skins = scene.objects.parts(geometry, "Deformer", "Skin")
        kinds = {skin.element.value_of("SkinningType", b"Linear") for skin in skins}
        meshes.append(Mesh(node, vertices, stages, bool(kinds & {b"DualQuaternion", b"Blend"})))
    return meshes


def _stages(scene: Scene, channel: FbxObject, count: int) -> list[tuple[ShapeStage, float, Floats]]:
    """Return each stage, its value when the channel is at zero, and its offsets for each unit."""
    offsets = {0.0: np.zeros((count, 3))}
    for value, shape in shapes_of(scene, channel).items():
        indices, moves = _indexed(shape, shape.floats("Vertices", 3), count)
        offsets[value] = np.zeros((count, 3))
        offsets[value][indices] = moves
    values = sorted(offsets)
    edges = [-np.inf, *values[1:-1], np.inf]  # The outermost stages go on past their shapes.
    stages: list[tuple[ShapeStage, float, Floats]] = []
    for number in range(len(values) - 1):
        low, high = values[number : number + 2]
        stage = ShapeStage(channel, (edges[number], edges[number + 1]))
        slope = (offsets[high] - offsets[low]) / (high - low)
        stages.append((stage, float(np.clip(0, *stage.limits)), slope))
    return stages


def _indexed(owner: FbxObject, entries: Floats, count: int) -> tuple[Ints, Floats]:
    """Return the vertices that a shape or a cluster lists, and their `entries`.

    A vertex that the mesh does not have is left out, as other readers do.
    """
    indices = owner.array("Indexes")
    if len(indices) != len(entries) or indices.dtype.kind != "i":
        raise owner.damaged("has arrays that do not match")
    exists = (indices >= 0) & (indices < count)
    return indices[exists], entries[exists]


def clusters_of(scene: Scene, geometry: FbxObject) -> list[tuple[FbxObject, int, Floats]]:
    """Return a skin's clusters, each with its bone and the (4, 4) matrix from mesh node to bone."""
    found = []
    for skin in scene.objects.parts(geometry, "Deformer", "Skin")[:1]:
        for cluster in scene.objects.parts(skin, "Deformer", "Cluster"):
            bones = scene.objects.parts(cluster, "Model")
            matrix = cluster.floats("Transform", 4).T
            if bones and matrix.shape == (4, 4):
                found.append((cluster, scene.nodes.numbers[bones[0].id], matrix))
    return found


def _weighted(scene: Scene, node: int, geometry: FbxObject, positions: Floats) -> WeightedMesh:
    """Slot 0 is the mesh's own node, which carries the vertices that have no weight."""
    count = len(positions)
    matrices: list[Floats] = [np.eye(4)]
    nodes = [node]
    influences = np.zeros(count, np.int64)
    entries = []
    for cluster, bone, to_bone in clusters_of(scene, geometry):
        indices, weights = _indexed(cluster, cluster.floats("Weights"), count)
        indices, weights = indices[weights > 0], weights[weights > 0]
        entries.append((indices, influences[indices], weights))
        influences[indices] += 1
        matrices.append(to_bone)
        nodes.append(bone)
    slots = np.zeros((count, influences.max(initial=1)), np.int64)
    shares = np.zeros(slots.shape)
    for slot, (indices, places, weights) in enumerate(entries, 1):
        slots[indices, places] = slot
        shares[indices, places] = weights
    shares[influences == 0, 0] = 1
    shares /= shares.sum(axis=1, keepdims=True)
    to_nodes = np.array(matrices) @ geometric_transform(scene.nodes.models[node])
    return WeightedMesh(positions, [], slots, shares, to_nodes[:, :3], np.array(nodes))


def camera_of(scene: Scene, model: FbxObject) -> FbxObject | None:
    """Return the object that holds a camera's lens, if the node is a camera."""
    return next(iter(scene.objects.parts(model, "NodeAttribute", "Camera")), None)


def camera_view(scene: Scene, node: int, camera: FbxObject, distance: float) -> Mesh:
    """Return the corners of a camera's view, at a distance in the file's units."""
    focal_length = camera.number("FocalLength", 35) or 35
    film = np.array([camera.number("FilmWidth", 0.816), camera.number("FilmHeight", 0.612)])
    half_width, half_height = distance * film * MILLIMETRES_PER_INCH / (2 * focal_length)
    corners = view_corners(half_width, half_height, distance, node, scene.nodes.at_rest)
    return Mesh(node, replace(corners, matrices=aim_of(scene.nodes.models[node])[None, :3]), [])
