"""A glTF file's nodes as a skeleton, and its meshes as the skin.

Node 0 stands the scene up along Z. A node's rest matrix holds its default place, turn and mean
scale, so that channels measure the change from those, along the bone's own axes.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial.transform import Rotation

from ...arrays import Floats, Ints, Mask, norms
from ...errors import FileError
from ...jobs import Job, run
from ...lengths import Length
from ...measure.body import character_sizes
from ...measure.character import Character
from ...motion import rotations
from ...motion.clip import Clip
from ...motion.plain import Z_UP_TO_Y_UP, depth_first
from ...motion.skeleton import MAX_NODES, Skeleton, rest_pose
from .document import Document
from .meshes import Meshes, read_meshes
from .tracks import unit

DEFAULTS = {"translation": (0, 0, 0), "rotation": (0, 0, 0, 1), "scale": (1, 1, 1)}
PROPS = {"translation": "location", "rotation": "rotation", "scale": "scale", "weights": "weights"}


@dataclass(frozen=True, eq=False)
class Scene:
    """All that reducing an animation needs to know of its file."""

    skeleton: Skeleton
    numbers: Ints  # Each glTF node's in the skeleton.
    defaults: dict[str, Floats]  # By path: (glTF nodes, components).
    world: Floats  # (nodes, 4, 4), in the default pose
    meshes: Meshes
    # (nodes,): the character or prop that each belongs to. That is all that hangs from one animated
    # node, or from several that move the same skin.
    characters: Ints
    unit: float = 1.0  # Metres.
    fps: float | None = None  # The frame rate, if it is known. glTF stores none.
    tolerances: Mapping[int, Length] = field(default_factory=dict)  # By the skeleton's node.
    _conversions: dict[tuple[int, str], tuple[Floats, Floats]] = field(default_factory=dict)

    def default(self, node: int, path: str) -> Floats:
        return self.defaults[path][node]

    @cached_property
    def scales(self) -> Floats:
        """(nodes,): the mean scale of each in world space. One that is hidden at first has 1."""
        scales = norms(self.world[:, :3, :3].transpose(1, 0, 2)).mean(axis=1)
        at_rest = norms(self.skeleton.world_rest[:, :3, :3].transpose(1, 0, 2)).mean(axis=1)
        return np.where(scales > 1e-3 * at_rest, scales, np.maximum(at_rest, 1e-9))

    def sizes(self, clip: Clip) -> Floats:
        """Return (nodes,): the size of each node's character, as `character_sizes` defines it.

        As in Blender, a joint that moves none of its character's vertices does not count.
        """
        skin = self.meshes.skin
        owners = skin.owners if skin else np.zeros(0, np.int64)
        measured = ~np.isin(self.characters, self.characters[owners])
        measured[owners] = True
        clip = replace(clip, skeleton=_in_default_pose(self.skeleton))
        return character_sizes(clip, Character(skin, measured), self.characters)

    def with_tails(self, tails: Mapping[int, Sequence[float]]) -> "Scene":
        """Return the scene with the tips of some bones, by glTF node, as more measured points."""
        if not tails:
            return self
        all_tails = self.skeleton.tails.copy()
        all_tails[self.numbers[list(tails)]] = list(tails.values())
        skin = self.meshes.skin and replace(self.meshes.skin, deformed=False)
        skeleton = replace(self.skeleton, tails=all_tails)
        return replace(self, skeleton=skeleton, meshes=replace(self.meshes, skin=skin))

    def conversion(self, node: int, path: str) -> tuple[Floats, Floats]:
        """Channels are this matrix times a track's values less this origin."""
        if (node, path) not in self._conversions:
            self._conversions[node, path] = self._conversion(node, path)
        return self._conversions[node, path]

    def _conversion(self, node: int, path: str) -> tuple[Floats, Floats]:
        rest = self.skeleton.rest[self.numbers[node]]
        if path == "translation":
            return np.linalg.inv(rest[:3, :3]), rest[:3, 3:]
        if path == "scale":
            return np.eye(3) / np.linalg.norm(rest[:3, 0]), np.zeros((3, 1))
        x, y, z, w = unit(self.default(node, path))
        undo = np.array([[x, y, z, w], [w, z, -y, -x], [-z, w, x, -y], [y, -x, w, -z]])
        return undo, np.zeros((4, 1))


def composed(translation: Floats, rotation: Floats, scale: Floats) -> Floats:
    """Return the matrix (4, 4) of a node with these values."""
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_quat(rotation).as_matrix() * scale
    matrix[:3, 3] = translation
    return matrix


def decomposed(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the translation, the rotation and the scale of a matrix. Shear is lost."""
    axes = matrix[:3, :3]
    scale = norms(axes) * np.sign(np.linalg.det(axes))
    turn = Rotation.from_matrix(axes / scale) if scale.all() else Rotation.identity()
    return matrix[:3, 3], turn.as_quat(), scale


def _default(document: Document, node: int, path: str) -> Floats:
    values = np.array(document.item("nodes", node).get(path, DEFAULTS[path]), float)
    no_turn = path == "rotation" and not values.any()
    if values.shape != np.shape(DEFAULTS[path]) or not (np.abs(values) < 1e12).all() or no_turn:
        raise FileError(document.path, f"node {node} has a bad {path}")
    return values


def read_scene(document: Document) -> Scene:
    """With every mesh, whether it is animated or not."""
    return run(read_animated_scene(document, set(range(len(document.json.get("nodes", ())))), {}))


def read_animated_scene(
    document: Document, animated: set[int], focus: Mapping[str, float]
) -> Job[Scene]:
    """With the meshes that these glTF nodes move."""
    skeleton, numbers, defaults = _read_nodes(document)
    world = _in_default_pose(skeleton).world_rest
    moved = skeleton.moved_by[:, numbers[sorted(animated)]].any(axis=1)
    yield None
    meshes = yield from read_meshes(document, numbers, world, moved, focus)
    characters = _characters(skeleton, moved, meshes.rigs)
    return Scene(skeleton, numbers, defaults, world, meshes, characters)


def _in_default_pose(skeleton: Skeleton) -> Skeleton:
    """Return the skeleton with all of each node's default scale in its rest matrix."""
    rest = skeleton.rest.copy()
    rest[:, :3, :3] *= skeleton.pose[:, None, 7:]
    return replace(skeleton, rest=rest, pose=rest_pose(skeleton.rotation_modes))


def _characters(skeleton: Skeleton, moved: Mask, rigs: list[Ints]) -> Ints:
    children = np.flatnonzero(moved[skeleton.parents] & (skeleton.parents >= 0))
    links = [np.array([children, skeleton.parents[children]])]
    links += [np.array([nodes[:-1], nodes[1:]]) for nodes in rigs]
    first, second = np.hstack(links)
    graph = sparse.csr_matrix((np.ones(len(first)), (first, second)), shape=(len(skeleton),) * 2)
    return connected_components(graph, directed=False)[1]


def _read_nodes(document: Document) -> tuple[Skeleton, Ints, dict[str, Floats]]:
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
    numbers = np.append(np.argsort(order) + 1, 0)
    count = len(nodes) + 1

    defaults = {
        path: np.array([_default(document, index, path) for index in range(len(nodes))])
        for path in DEFAULTS
    }
    rest = np.tile(np.eye(4), (count, 1, 1))
    scales = np.ones((count, 3))
    rest[0, :3, :3] = Z_UP_TO_Y_UP.T
    for index, number in enumerate(numbers[:-1].tolist()):
        place, turn, scale = (defaults[path][index] for path in DEFAULTS)
        mean = np.cbrt(np.abs(scale.prod())) if np.abs(scale).min() > 1e-6 else 1.0
        rest[number, :3, :3] = (
            rotations.to_matrices("QUATERNION", turn[[3, 0, 1, 2], None])[..., 0] * mean
        )
        rest[number, :3, 3] = place
        scales[number] = scale / mean
        if "matrix" in nodes[index]:
            rest[number] = np.array(nodes[index]["matrix"], float).reshape(4, 4).T
    if not (np.abs(rest) < 1e12).all():
        raise FileError(document.path, "a node has a bad matrix")
    names = ("scene", *(str(nodes[index].get("name", f"node {index}")) for index in order))
    above = np.append(-1, numbers[parents[order]])
    modes = ("QUATERNION",) * count
    skeleton = Skeleton.at_rest(names, above, rest, np.zeros((count, 3)), modes)
    skeleton.pose[:, 7:] = scales
    return replace(skeleton, is_object=np.arange(count) == 0), numbers[:-1], defaults
