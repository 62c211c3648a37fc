"""A glTF file's nodes as a skeleton, and its meshes as the skin.

Node 0 stands the scene up along Z. A node's rest matrix holds its default place, turn and mean
scale, so that channels measure the change from those, along the bone's own axes.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints
from ..errors import FileError
from ..measure.body import rigid_bind
from ..measure.character import Character
from ..measure.skin import Skin
from ..motion import rotations
from ..motion.plain import Z_UP_TO_Y_UP, depth_first
from ..motion.skeleton import MAX_NODES, Skeleton
from .document import Document
from .tracks import unit

DEFAULTS = {"translation": (0, 0, 0), "rotation": (0, 0, 0, 1), "scale": (1, 1, 1)}
PROPS = {"translation": "location", "rotation": "rotation", "scale": "scale"}


@dataclass(frozen=True, eq=False)
class Scene:
    document: Document
    skeleton: Skeleton
    numbers: Ints  # Each glTF node's in the skeleton.
    character: Character
    morph_reaches: dict[int, Floats]  # By glTF node: the farthest that each target moves a vertex.
    notes: tuple[str, ...]
    unit: float = 1.0  # Metres.

    def default(self, node: int, path: str) -> Floats:
        return _default(self.document, node, path)

    def conversion(self, node: int, path: str) -> tuple[Floats, Floats]:
        """Channels are this matrix times a track's values less this origin."""
        rest = self.skeleton.rest[self.numbers[node]]
        if path == "translation":
            return np.linalg.inv(rest[:3, :3]), rest[:3, 3:]
        if path == "scale":
            return np.eye(3) / np.linalg.norm(rest[:3, 0]), np.zeros((3, 1))
        x, y, z, w = unit(self.default(node, path))
        return np.array([[x, y, z, w], [w, z, -y, -x], [-z, w, x, -y], [y, -x, w, -z]]), np.zeros(
            (4, 1)
        )


def _default(document: Document, node: int, path: str) -> Floats:
    values = np.array(document.item("nodes", node).get(path, DEFAULTS[path]), float)
    if values.shape != np.shape(DEFAULTS[path]) or not (np.abs(values) < 1e12).all():
        raise FileError(document.path, f"node {node} has a bad {path}")
    return values


def read_scene(document: Document) -> Scene:
    nodes = document.json.get("nodes", [])
    if len(nodes) >= MAX_NODES:
        raise FileError(document.path, f"it has more than the limit of {MAX_NODES - 1:,} nodes")
    parents = np.full(len(nodes), -1)
    for parent, node in enumerate(nodes):
        for child in node.get("children", ()):
            document.item("nodes", child)
            parents[child] = parent
    order = depth_first(parents)
    if len(order) < len(nodes):
        raise FileError(document.path, "its hierarchy runs in a circle")
    numbers, count = np.append(np.argsort(order) + 1, 0), len(nodes) + 1

    rest, scales = np.tile(np.eye(4), (count, 1, 1)), np.ones((count, 3))
    rest[0, :3, :3] = Z_UP_TO_Y_UP.T
    for index, number in enumerate(numbers[:-1].tolist()):
        place, turn, scale = (_default(document, index, path) for path in DEFAULTS)
        mean = np.cbrt(np.abs(scale.prod())) if np.abs(scale).min() > 1e-6 else 1.0
        rest[number, :3, :3] = (
            rotations.to_matrices("QUATERNION", turn[[3, 0, 1, 2], None])[..., 0] * mean
        )
        rest[number, :3, 3], scales[number] = place, scale / mean
        if "matrix" in nodes[index]:
            rest[number] = np.array(nodes[index]["matrix"], float).reshape(4, 4).T
    if not (np.abs(rest) < 1e12).all():
        raise FileError(document.path, "a node has a bad matrix")
    names = ("scene", *(str(nodes[index].get("name", f"node {index}")) for index in order))
    above, modes = np.append(-1, numbers[parents[order]]), ("QUATERNION",) * count
    skeleton = Skeleton.at_rest(names, above, rest, np.zeros((count, 3)), modes)
    skeleton.pose[:, 7:] = scales
    skeleton = replace(skeleton, is_object=np.arange(count) == 0)
    return _with_meshes(Scene(document, skeleton, numbers[:-1], Character(), {}, ()))


def _with_meshes(scene: Scene) -> Scene:
    document, skeleton, binds, notes = scene.document, scene.skeleton, [], set()
    world = skeleton.world_rest
    scales = np.maximum(np.linalg.norm(world[:, :3, :3], axis=1).mean(axis=1), 1e-9)
    for index, node in enumerate(document.json.get("nodes", ())):
        for primitive in (
            document.item("meshes", node["mesh"])["primitives"] if "mesh" in node else ()
        ):
            if "POSITION" not in primitive["attributes"]:
                continue
            if "bufferView" not in document.item("accessors", primitive["attributes"]["POSITION"]):
                notes.add("Its meshes are compressed, so only the shell around each node is held")
                continue
            bind = _bind(scene, index, primitive["attributes"])
            binds.append(bind)
            if targets := primitive.get("targets"):
                # How much the matrices that carry a vertex enlarge it.
                local = document.array(primitive["attributes"]["POSITION"])
                grown = np.ptp(bind @ world[:, :3].transpose(0, 2, 1).reshape(-1, 3), axis=0)
                zoom = np.linalg.norm(grown) / (np.linalg.norm(np.ptp(local, axis=0)) or np.inf)
                moves = [
                    document.array(t["POSITION"]) if "POSITION" in t else np.zeros((1, 3))
                    for t in targets
                ]
                reaches = np.array([np.linalg.norm(move, axis=1).max() for move in moves])
                reaches *= max(zoom, scales[scene.numbers[index]] * ("skin" not in node))
                scene.morph_reaches[index] = np.maximum(scene.morph_reaches.get(index, 0), reaches)

    points, skin = world[1:, :3, 3], None
    if binds:
        bind = sparse.csr_array(sparse.vstack(binds))
        # Vertices repeat along seams and flat faces.
        prints = bind @ np.random.default_rng(0).random((bind.shape[1], 2))
        bind = bind[np.sort(np.unique(prints, axis=0, return_index=True)[1])]
        skin = Skin(bind, np.asarray(bind[:, 3::4].argmax(axis=1)).ravel(), deformed=True)
        points = bind @ world[:, :3].transpose(0, 2, 1).reshape(-1, 3)
    size = float(np.ptp(points, axis=0).max()) if len(points) else 0.0
    character = Character(skin, object_scales=scales, size=size or 1.0)
    return replace(scene, character=character, notes=tuple(notes))


def _bind(scene: Scene, index: int, attributes: dict[str, Any]) -> sparse.csr_array:
    document, count = scene.document, len(scene.skeleton)
    node, local = document.item("nodes", index), document.array(attributes["POSITION"])
    if "skin" not in node or "JOINTS_0" not in attributes:
        return rigid_bind(local, np.full(len(local), scene.numbers[index]), count)
    skin = document.item("skins", node["skin"])
    owners, inverses = (
        scene.numbers[skin["joints"]],
        np.tile(np.eye(4), (len(skin["joints"]), 1, 1)),
    )
    if "inverseBindMatrices" in skin:
        inverses[:] = (
            document.array(skin["inverseBindMatrices"])[: len(owners)]
            .reshape(-1, 4, 4)
            .transpose(0, 2, 1)
        )
    sets = [name for name in attributes if name.startswith("JOINTS_")]
    joints = np.hstack([document.array(attributes[name]) for name in sets]).astype(int)
    weights = np.hstack(
        [document.array(attributes[name.replace("JOINTS", "WEIGHTS")]) for name in sets]
    )
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-9)  # As engines do on loading.
    bind = sparse.csr_array((len(local), 4 * count))
    for joint, weight in zip(joints.T, weights.T, strict=True):
        carried = np.einsum("nij,nj->ni", inverses[joint, :3, :3], local) + inverses[joint, :3, 3]
        bind += rigid_bind(carried, owners[joint], count).multiply(weight[:, None])
    bind.eliminate_zeros()
    return sparse.csr_array(bind)
