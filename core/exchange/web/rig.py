"""The nodes of a glTF file as the skeleton of a .kpk.

The skeleton is the one that Blender has once it has imported the file, so the same .kpk plays in
three.js and in Blender. Node 0 is the object that holds the bones, and its axes have Z up. The
bones keep glTF's axes, and rest in their bind pose. Last comes an object for each mesh whose morph
targets are animated, which only gives them a name.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

from ...arrays import Floats, Ints, Mask
from ...formats.gltf.document import Document
from ...formats.gltf.scene import PROPS, Scene
from ...formats.gltf.tracks import Track, unit
from ...measure.skin import Skin
from ...motion import rotations
from ...motion.clip import Channel
from ...motion.plain import Z_UP_TO_Y_UP
from ...motion.skeleton import Skeleton, implied_tails
from ..gltf.playback import file_sizes
from .names import paths_to, unique_names, weight_property

HOLDER = 0
UP = np.eye(4)  # Takes glTF's axes, which have Y up, to Blender's.
UP[:3, :3] = Z_UP_TO_Y_UP.T
# A bone without children is this share of its character's size long, so that it can be seen.
LEAF_SHARE = 0.01
# Inverse bind matrices have 32 bits, so a bind pose this near to the default pose is that pose.
SAME_POSE = 1e-4


@dataclass(frozen=True, eq=False)
class Rig:
    """A file's skeleton, and how its tracks become channels."""

    document: Document
    scene: Scene
    skeleton: Skeleton
    posed: dict[int, int]  # The skeleton's node for each glTF node whose transform it has.
    morphed: dict[int, int]  # The same for each glTF node whose morph targets are animated.
    scene_nodes: Ints  # (nodes,): the node of the scene's skeleton that each stands for
    sizes: Floats  # (nodes,): of the character that each belongs to
    skin: Skin | None
    paths: dict[str, list[Any]]  # By node number, for those that their name does not find.

    def channels_of(self, track: Track) -> list[Channel]:
        """List the channels that hold a track, in the order of `channel_values`."""
        indices = range(track.first_index, track.first_index + len(track.values))
        if track.path != "weights":
            return [Channel(self.posed[track.node], PROPS[track.path], i) for i in indices]
        properties = (weight_property(self.document, track.node, index) for index in indices)
        return [Channel(self.morphed[track.node], name, 0) for name in properties]

    def channel_values(self, track: Track, values: Floats) -> Floats:
        """Turn values of a track (components, samples) into those of its channels."""
        if track.path == "weights":
            return values
        return _relative_to_rest(self.skeleton, self.posed[track.node], track.path, values)


def read_rig(document: Document, scene: Scene, tracks: Sequence[Track]) -> Rig:
    """Make the skeleton that all these tracks need."""
    order = np.argsort(scene.numbers)
    parents = np.append(-1, order)[scene.skeleton.parents[scene.numbers]]
    # (nodes, nodes), in glTF's numbers: whether the row's node is the column's or hangs from it.
    under = scene.skeleton.moved_by[np.ix_(scene.numbers, scene.numbers)]
    animated = np.isin(np.arange(len(order)), [t.node for t in tracks if t.path != "weights"])
    joints = np.zeros(len(order), bool)
    for skin in document.json.get("skins", ()):
        joints[skin["joints"]] = True

    holder = _choose_holder(under, animated, joints)
    bones = order[_bones(document, under, animated, joints, holder)[order]].tolist()
    meshes = sorted({track.node for track in tracks if track.path == "weights"})
    posed = {node: number for number, node in enumerate(bones, 1)}
    if holder is not None:
        posed[holder] = HOLDER
    morphed = {node: number for number, node in enumerate(meshes, 1 + len(bones))}

    objects = unique_names(
        document, dict.fromkeys([*([] if holder is None else [holder]), *meshes])
    )
    bone_names = unique_names(document, sorted(bones, key=lambda node: (not joints[node], node)))
    names = [document.path.stem if holder is None else objects[holder]]
    names += [bone_names[node] for node in bones] + [objects[node] for node in meshes]
    top = HOLDER if holder is None else -1
    above = [-1, *(posed.get(int(parents[node]), top) for node in bones), *[-1] * len(meshes)]
    scene_nodes = np.append(
        0 if holder is None else scene.numbers[holder], scene.numbers[[*bones, *meshes]]
    )
    sizes = file_sizes(scene, tracks)
    skeleton = _skeleton(document, scene, names, np.array(above), posed, parents, sizes)
    skeleton = _with_tails(
        skeleton,
        scene.skeleton.tails[scene_nodes],
        LEAF_SHARE * (sizes / scene.scales)[scene_nodes],
    )

    needed = [(node, posed[node]) for node in np.flatnonzero(animated).tolist()]
    needed += morphed.items()
    paths = paths_to(document, parents, (node for node, _ in needed))
    numbered = {str(number): paths[node] for node, number in needed if node in paths}
    skin = _moved_skin(scene, posed, morphed, len(skeleton))
    return Rig(
        document, scene, skeleton, posed, morphed, scene_nodes, sizes[scene_nodes], skin, numbered
    )


def _choose_holder(under: Mask, animated: Mask, joints: Mask) -> int | None:
    """Find the node that stands for Blender's armature, or for a lone animated object.

    It is the lowest above all the joints, unless one above that is animated.
    """
    if not joints.any() and animated.sum() == 1:
        return int(animated.argmax())
    bones = joints if joints.any() else animated
    above = np.flatnonzero(under[bones].all(axis=0) & ~bones & bones.any())
    from_the_top = above[np.argsort(under[above].sum(axis=1))].tolist()
    lowest = from_the_top[-1] if from_the_top else None
    return next((node for node in from_the_top if animated[node]), lowest)


def _bones(
    document: Document, under: Mask, animated: Mask, joints: Mask, holder: int | None
) -> Mask:
    """Find the joints, the nodes that move, and all that lies between those and the holder."""
    has_skin = np.array(["skin" in node for node in document.json["nodes"]])
    wanted = joints | animated | (under[:, animated].any(axis=1) & ~has_skin)
    if holder is None:
        return under[wanted].any(axis=0)
    inside = under[wanted & under[:, holder]].any(axis=0) & ~under[holder]
    outside = under[wanted & ~under[:, holder]].any(axis=0)
    return inside | outside


def _skeleton(
    document: Document,
    scene: Scene,
    names: list[str],
    above: Ints,
    posed: dict[int, int],
    parents: Ints,
    sizes: Floats,
) -> Skeleton:
    """Make the skeleton, with the file's default pose as its pose."""
    count = len(names)
    rest = np.tile(np.eye(4), (count, 1, 1))
    skeleton = Skeleton.at_rest(
        tuple(names), above, rest, np.zeros((count, 3)), ("QUATERNION",) * count
    )
    is_object = np.ones(count, bool)
    is_object[list(posed.values())] = False
    is_object[HOLDER] = True
    inverse_binds = _inverse_binds(document, parents)

    for node, number in posed.items():
        scene_node = scene.numbers[node]
        has_matrix = "matrix" in document.item("nodes", node)
        if number == HOLDER:
            fixed = scene_node if has_matrix else scene.skeleton.parents[scene_node]
            rest[number] = scene.world[fixed] @ UP.T
        else:
            rest[number] = scene.skeleton.rest[scene_node]
            if not has_matrix:
                size = sizes[scene_node] / scene.scales[scene_node]
                rest[number] = _rigid_rest(scene, node, inverse_binds, int(parents[node]), size)
            if above[number] <= HOLDER:
                rest[number] = UP @ rest[number]
        if not has_matrix:
            skeleton.pose[number] = np.concatenate(
                [
                    _relative_to_rest(skeleton, number, path, scene.default(node, path)[:, None])
                    for path in ("translation", "rotation", "scale")
                ]
            )[:, 0]
    return replace(skeleton, is_object=is_object)


def _inverse_binds(document: Document, parents: Ints) -> dict[int, Floats]:
    """Give each joint's inverse bind matrix, and the identity for the space that they are in."""
    matrices: dict[int, Floats] = {-1: np.eye(4)}
    for skin in document.json.get("skins", ()):
        if "inverseBindMatrices" not in skin:
            continue
        if (top := skin.get("skeleton")) is not None:
            matrices.setdefault(int(parents[top]) if top in skin["joints"] else top, np.eye(4))
        rows = document.array(skin["inverseBindMatrices"]).reshape(-1, 4, 4)
        matrices.update(zip(skin["joints"], rows.transpose(0, 2, 1), strict=False))
    return matrices


def _rigid_rest(
    scene: Scene, node: int, inverse_binds: dict[int, Floats], parent: int, size: float
) -> Floats:
    """Give a node's place and turn in the bind pose where that is known, or else by default."""
    rest = np.eye(4)
    rest[:3, :3] = Rotation.from_quat(scene.default(node, "rotation")).as_matrix()
    rest[:3, 3] = scene.default(node, "translation")
    if node not in inverse_binds or parent not in inverse_binds:
        return rest
    bind = inverse_binds[parent] @ np.linalg.pinv(inverse_binds[node])
    if not np.linalg.det(bind[:3, :3]) > 0:
        return rest
    turn = Rotation.from_matrix(bind[:3, :3] / np.linalg.norm(bind[:3, :3], axis=0)).as_matrix()
    if np.abs(turn - rest[:3, :3]).max() > SAME_POSE:
        rest[:3, :3] = turn
    if np.abs(bind[:3, 3] - rest[:3, 3]).max() > SAME_POSE * size:
        rest[:3, 3] = bind[:3, 3]
    return rest


def _relative_to_rest(skeleton: Skeleton, node: int, path: str, values: Floats) -> Floats:
    """Turn glTF's values (components, samples) of a node's transform into those of its pose."""
    up = UP[:3, :3]
    if path == "rotation":
        values = unit(values)
    if node == HOLDER:
        if path == "rotation":
            return np.vstack([values[3], up @ values[:3]])
        return (np.abs(up) if path == "scale" else up) @ values
    rest = skeleton.rest[node]
    if skeleton.parents[node] <= HOLDER:
        rest = UP.T @ rest
    if path == "translation":
        return rest[:3, :3].T @ (values - rest[:3, 3:])
    if path == "scale":
        return values
    w, x, y, z = rotations.from_matrices("QUATERNION", rest[:3, :3, None])[:, 0]
    undo = np.array([[x, y, z, w], [w, z, -y, -x], [-z, w, x, -y], [y, -x, w, -z]])
    turned = undo @ values
    return turned if turned[0, 0] >= 0 else -turned  # So that a bone at rest has w = 1.


def _with_tails(skeleton: Skeleton, known: Floats, leaf_lengths: Floats) -> Skeleton:
    """Where no tail is known, a bone ends amid its children, which takes no bytes, or along Y."""
    tails = implied_tails(skeleton.parents, skeleton.rest[:, :3, 3])
    leaves = ~tails.any(axis=1) & ~skeleton.is_object
    tails[leaves, 1] = leaf_lengths[leaves]
    tails[known.any(axis=1)] = known[known.any(axis=1)]
    return replace(skeleton, tails=tails)


def _moved_skin(
    scene: Scene, posed: dict[int, int], morphed: dict[int, int], count: int
) -> Skin | None:
    """Move the scene's skin onto the nodes of the new skeleton."""
    skin = scene.meshes.skin
    if skin is None:
        return None
    # A node that the skeleton lacks never moves, so a mesh's object carries it from the origin.
    carriers = np.full(len(scene.skeleton), count - 1)
    offsets = scene.world.copy() * bool(morphed)
    for node, number in (morphed | posed).items():
        carriers[scene.numbers[node]] = number
        if node in posed:
            offsets[scene.numbers[node]] = UP if number == HOLDER else np.eye(4)
    blocks = (offsets.transpose(0, 2, 1), carriers, np.arange(len(carriers) + 1))
    bind = sparse.csr_array(skin.bind @ sparse.bsr_array(blocks, (4 * len(carriers), 4 * count)))
    bind.eliminate_zeros()
    morphs = skin.morphs
    if morphs is not None and len(morphs.nodes):
        turns = sparse.block_diag([sparse.coo_array(offsets[n, :3, :3].T) for n in morphs.nodes])
        moves = sparse.csr_array(morphs.bind @ turns)
        morphs = replace(morphs, bind=moves, nodes=carriers[morphs.nodes])
    return replace(skin, bind=bind, owners=carriers[skin.owners], morphs=morphs)
