"""The objects and bones that Blender's importer has made of an FBX, and how to pose them truly.

The importer is trusted with the hierarchy and the meshes. Where each joint should be comes from the
core's own reading of the file, and is worked back into the values that Blender needs for it.
"""

from dataclasses import dataclass, field
from typing import Any

import bpy
import numpy as np
from mathutils import Matrix

from ...core.arrays import Floats
from ...core.formats.fbx.meshes import clusters_of, geometry_of
from ...core.formats.fbx.nodes import affine, aim_of, as_matrices, geometric_transform
from ...core.formats.fbx.scene import Scene
from ...core.formats.fbx.still import NODE_MARK
from ...core.motion import rotations
from ...core.motion.transforms import Transforms, in_space_of
from ..scene.temporary import setting

SHEAR_PROBES = 30  # The frames of each take on which a bone is checked for shear.
MAX_SHEAR = 1e-4  # The cosine between two axes, up to which they count as square.
SAME_REST = 1e-4  # Of a bone's length.
SHELL_METRES = 0.03  # How far out a joint's turn is measured.


@dataclass(eq=False)
class ImportedJoint:
    """An object or a bone. Its world matrix is its parent's, times `offset`, times its basis."""

    obj: Any
    bone: str
    parent: "ImportedJoint | None"
    node: int | None  # The file's node that it is. The importer adds some joints of its own.
    offset: Floats = field(default_factory=lambda: np.eye(4))
    # The joint should be at its node's world matrix times this.
    correction: Floats = field(default_factory=lambda: np.eye(4))
    is_skin: bool = False  # A skinned mesh stays where it was bound.
    inherits_scale: bool = True

    @property
    def holder(self) -> Any:
        """The object, or the pose bone."""
        return self.obj.pose.bones[self.bone] if self.bone else self.obj

    @property
    def is_placed(self) -> bool:
        """Whether the file says where it is."""
        return self.node is not None and not self.is_skin


class ImportedJoints:
    """All joints of the open file, each after its parent."""

    def __init__(self, file: Scene) -> None:
        """Take the marks off what the importer has made, and put every joint where it rests."""
        self.file = file
        self.all: list[ImportedJoint] = []
        self._by_name: dict[tuple[Any, str], ImportedJoint] = {}
        pending = [obj for obj in bpy.data.objects if not obj.parent]
        while pending:
            self._add_object(pending[-1])
            pending[-1:] = pending[-1].children
        self._read_offsets()
        self._correct_objects()
        for rig in (each for each in self.all if each.obj.pose and not each.bone):
            self._correct_bones(rig)
        self._read_offsets()
        self._find_shear()
        self.still = self.bases(self.wanted(file.nodes.pose({}, 1)))[0]
        self.rest()

    def _add_object(self, obj: Any) -> None:
        above = obj.parent_bone if obj.parent_type == "BONE" else ""
        self._add(obj, "", self._by_name.get((obj.parent, above)))
        pending = [bone for bone in obj.data.bones if not bone.parent] if obj.pose else []
        while pending:
            bone = pending.pop()
            self._add(obj, bone.name, self._by_name[obj, bone.parent.name if bone.parent else ""])
            pending += bone.children

    def _add(self, obj: Any, bone: str, parent: ImportedJoint | None) -> None:
        joint = ImportedJoint(obj, bone, parent, None)
        for holder in (joint.holder, *([obj.data.bones[bone]] if bone else [])):
            joint.node = holder.pop(NODE_MARK, joint.node)
        self.all.append(joint)
        self._by_name[obj, bone] = joint

    def _read_offsets(self) -> None:
        for joint in self.all:
            obj = joint.obj
            if joint.bone:
                bone = obj.data.bones[joint.bone]
                above = bone.parent.matrix_local if bone.parent else Matrix()
                joint.offset = np.linalg.solve(np.array(above, float), np.array(bone.matrix_local))
            elif joint.parent:  # An object hangs from a bone's tail.
                length = obj.parent.data.bones[joint.parent.bone].length if joint.parent.bone else 0
                joint.offset = affine(shift=np.array([0, length, 0])) @ obj.matrix_parent_inverse

    def _as_imported(self, joint: ImportedJoint) -> Floats:
        """Return the world matrix that a joint has now. Blender gives none for a hidden one."""
        world = np.eye(4)
        above: ImportedJoint | None = joint
        while above:
            world = above.offset @ np.array(above.holder.matrix_basis) @ world
            above = above.parent
        return world

    def _correct_objects(self) -> None:
        nodes = self.file.nodes
        for joint in self.all:
            if joint.node is None or joint.bone:
                continue
            model = nodes.models[joint.node]
            joint.correction = aim_of(model)
            joint.is_skin = bool(joint.obj.find_armature())
            # Blender's older importer moves an object by its geometric transform, and the newer
            # one moves its vertices.
            geometry = geometry_of(self.file, model)
            if geometry and joint.obj.type == "MESH" and len(joint.obj.data.vertices):
                placed = np.empty(3 * len(joint.obj.data.vertices), np.float32)
                joint.obj.data.vertices.foreach_get("co", placed)
                stated = geometry.floats("Vertices")
                if len(placed) == len(stated) and np.allclose(placed, stated, 1e-6, 1e-6):
                    joint.correction = geometric_transform(model)

    def _correct_bones(self, rig: ImportedJoint) -> None:
        """Let every bone move away from its parent, and have it rest where its skin was bound."""
        bones = {j.node: j for j in self.all if j.bone and j.obj == rig.obj and j.node is not None}
        bound: dict[ImportedJoint, Floats] = {}
        for skin in (j for j in self.all if j.is_skin and j.obj.find_armature() == rig.obj):
            assert skin.node is not None
            model = self.file.nodes.models[skin.node]
            geometry = geometry_of(self.file, model)
            in_rig = np.linalg.pinv(self._as_imported(rig)) @ self._as_imported(skin)
            for _, node, to_bone in clusters_of(self.file, geometry) if geometry else ():
                if node in bones and np.linalg.det(to_bone @ skin.correction):
                    bound.setdefault(bones[node], in_rig @ np.linalg.inv(to_bone @ skin.correction))

        layer: Any = bpy.context.view_layer
        with setting(rig.obj, "hide_viewport", False), setting(layer.objects, "active", rig.obj):
            bpy.ops.object.mode_set(mode="EDIT")
            for bone in rig.obj.data.edit_bones:
                bone.use_connect = False
            for joint, matrix in bound.items():
                bone = rig.obj.data.edit_bones[joint.bone]
                parts = Transforms.of(matrix[None])
                parts.scale[:] = 1
                rest = parts.matrices()[0]
                gaps = np.abs(rest - np.array(bone.matrix)) * [1, 1, 1, 1 / bone.length]
                if gaps.max() > SAME_REST:
                    bone.matrix = Matrix(rest.tolist())
            bpy.ops.object.mode_set(mode="OBJECT")
        for joint, matrix in bound.items():  # What is left is a scale, which no bone can rest with.
            rest = np.array(rig.obj.data.bones[joint.bone].matrix_local)
            joint.correction = np.linalg.pinv(matrix) @ rest

    def _find_shear(self) -> None:
        """A bone that undoes its parent's stretch would need shear, unless it inherits no scale."""
        poses = [self.file.nodes.pose({}, 1)]
        for take in (each for each in self.file.takes if each.curves):
            poses.append(take.pose(np.linspace(*take.span, SHEAR_PROBES)))
        wanted = self.wanted(np.concatenate(poses, axis=-1))
        for joint in wanted:
            if joint.parent in wanted and joint.parent and joint.parent.bone and joint.bone:
                local = in_space_of(wanted[joint.parent], wanted[joint])
                if _has_shear(local) and not _has_shear(wanted[joint]):
                    joint.inherits_scale = False
                    joint.holder.bone.inherit_scale = "NONE"

    def wanted(self, world: Floats) -> dict[ImportedJoint, Floats]:
        """Return where joints should be (samples, 4, 4), for a pose (3, nodes, 4, samples)."""
        matrices = as_matrices(world * self.file.metres_per_unit)
        return {j: matrices[j.node] @ j.correction for j in self.all if j.is_placed}

    def bases(
        self, wanted: dict[ImportedJoint, Floats]
    ) -> tuple[dict[ImportedJoint, Transforms], dict[ImportedJoint, Floats]]:
        """Return the values that take the joints nearest to `wanted`, and where that is."""
        shape = next(iter(wanted.values()), np.zeros((1, 4, 4))).shape
        bases = {}
        reached: dict[ImportedJoint, Floats] = {}
        for joint in self.all:
            above = reached[joint.parent] if joint.parent else np.broadcast_to(np.eye(4), shape)
            space = above @ joint.offset
            if joint not in wanted:
                reached[joint] = space @ np.array(joint.holder.matrix_basis)
                continue
            local = in_space_of(space, wanted[joint])
            axes = space
            if not joint.inherits_scale:
                rig = reached[self._by_name[joint.obj, ""]]
                axes = rig @ _without_scale(in_space_of(rig, above)) @ joint.offset
                local[:, :3, :3] = in_space_of(axes, wanted[joint])[:, :3, :3]
            bases[joint] = Transforms.of(local)
            basis = bases[joint].matrices()
            reached[joint] = axes @ basis
            reached[joint][:, :, 3:] = space @ basis[:, :, 3:]
        return bases, reached

    def rest(self) -> None:
        """Put every joint where the file has it when no take plays."""
        for joint, parts in self.still.items():
            for path, values in basis_values(joint, parts).items():
                setattr(joint.holder, path, values[:, 0])


def basis_values(joint: ImportedJoint, parts: Transforms) -> dict[str, Floats]:
    """Return the values (components, samples) of a joint's location, rotation and scale."""
    quaternions = rotations.continuous("QUATERNION", parts.rotation.T[[3, 0, 1, 2]])
    quaternions = quaternions * (-1 if quaternions[0, 0] < 0 else 1)
    mode = joint.holder.rotation_mode
    values = {"location": parts.translation.T}
    if mode == "QUATERNION":
        values["rotation_quaternion"] = quaternions
    else:
        turns = rotations.to_matrices("QUATERNION", quaternions)
        values["rotation_euler"] = rotations.from_matrices(mode, turns)[:3]
    return values | {"scale": parts.scale.T}


def _without_scale(matrices: Floats) -> Floats:
    lengths = np.linalg.norm(matrices[:, :3, :3], axis=1)
    unscaled = matrices.copy()
    unscaled[:, :3, :3] /= np.where(lengths > 0, lengths, 1)[:, None]
    return unscaled


def _has_shear(matrices: Floats) -> bool:
    axes = _without_scale(matrices)[:, :3, :3]
    return bool(np.abs(np.triu(axes.swapaxes(1, 2) @ axes, 1)).max() > MAX_SHEAR)


def shell_gaps(wanted: Floats, found: Floats) -> Floats:
    """Return (samples,): how far a joint, or a point around it, is from where it should be."""
    gaps = (found - wanted)[:, :3]
    lengths = np.linalg.norm(wanted[:, :3, :3], axis=1).max(axis=1)
    turned = np.linalg.norm(gaps[:, :, :3], axis=1).max(axis=1) / np.maximum(lengths, 1e-6)
    return np.linalg.norm(gaps[:, :, 3], axis=1) + SHELL_METRES * turned
