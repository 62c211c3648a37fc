"""The points of any object that are measured, where Blender has put them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.arrays import Floats, Ints

_AROUND = np.vstack([np.eye(3), -np.eye(3)])
_CORNERS = np.array([[x, y, z] for x in (0, 1) for y in (0, 1) for z in (0, 1)])
# Of one object's instances, so many vertices are read. For the rest their boxes stand in.
MOST_INSTANCED_VERTICES = 200_000
# Which points of an object: its own geometry, the shell around its joints, or what it instances.
GEOMETRY, JOINTS, INSTANCES = range(3)


@dataclass(frozen=True, eq=False)
class PointSet:
    object: Any
    kind: int
    # For JOINTS: each point's bone, or -1 for the object, and where it lies in that one's space.
    bones: Ints | None = None
    local: Floats | None = None


def point_sets(objects: Sequence[Any], shell: float, depsgraph: Any) -> list[PointSet]:
    """All that is measured of these objects. `shell` is the radius around a joint."""
    instancers = {each.parent.original for each in depsgraph.object_instances if each.is_instance}
    skinned = {obj.find_armature() for obj in objects if obj.type == "MESH"}
    sets = []
    for obj in objects:
        if has_geometry(obj):
            sets.append(PointSet(obj, GEOMETRY))
        if obj.type != "MESH":
            scale = np.abs(obj.evaluated_get(depsgraph).matrix_world.to_scale()).mean() or 1
            sets.append(_joints(obj, shell / scale, obj in skinned))
        if obj in instancers:
            sets.append(PointSet(obj, INSTANCES))
    return sets


def has_geometry(obj: Any) -> bool:
    return obj.type not in ("ARMATURE", "EMPTY", "LIGHT")


def _joints(obj: Any, radius: float, skinned: bool) -> PointSet:
    """As the core measures a rig: with a skin, only bones that deform, and no tails."""
    if not (obj.pose and len(obj.pose.bones)):
        return PointSet(obj, JOINTS, np.full(6, -1), _AROUND * radius)
    skinned = skinned and any(bone.use_deform for bone in obj.data.bones)
    bones, local = [], []
    for number, bone in enumerate(pose_bone.bone for pose_bone in obj.pose.bones):
        if bone.use_deform or not skinned:
            own = _AROUND * radius if skinned else [*(_AROUND * radius), (0, bone.length, 0)]
            local += list(own)
            bones += [number] * len(own)
    return PointSet(obj, JOINTS, np.array(bones), np.array(local))


def read_points(sets: Sequence[PointSet], depsgraph: Any) -> list[Floats]:
    """(points, 3) for each set, in world space."""
    instanced = _instanced_points({s.object for s in sets if s.kind == INSTANCES}, depsgraph)
    found = []
    for each in sets:
        if each.kind == GEOMETRY:
            found.append(world_points(each.object, depsgraph))
        elif each.kind == INSTANCES:
            found.append(np.vstack([np.zeros((0, 3)), *instanced[each.object]]))
        else:
            assert each.local is not None
            matrices = joint_matrices(each.object, depsgraph)[each.bones]
            found.append(np.einsum("nij,nj->ni", matrices[..., :3], each.local) + matrices[..., 3])
    return found


def joint_matrices(obj: Any, depsgraph: Any) -> Floats:
    """(bones + 1, 3, 4), in world space: those of its pose bones, and last the object's own."""
    posed = obj.evaluated_get(depsgraph)
    bones = posed.pose.bones if posed.pose else ()
    columns = np.empty((len(bones) + 1, 4, 4), np.float32)
    columns[-1] = np.eye(4)
    if len(bones):
        posed.pose.bones.foreach_get("matrix", columns[:-1].ravel())
    return np.array(posed.matrix_world)[:3] @ columns.transpose(0, 2, 1)


def world_points(obj: Any, depsgraph: Any) -> Floats:
    """(points, 3): its vertices or other points, what a camera looks at, or else its box."""
    posed = obj.evaluated_get(depsgraph)
    return _moved(local_points(posed), posed.matrix_world)


def local_points(posed: Any) -> Floats:
    """The same in its own space, for an evaluated object."""
    if posed.type in ("MESH", "CURVES", "POINTCLOUD"):
        return _positions(posed.data)
    if posed.type in ("CURVE", "SURFACE", "FONT"):
        mesh = posed.to_mesh()
        points = _positions(mesh) if mesh else np.zeros((0, 3))
        posed.to_mesh_clear()
        return points
    if posed.type == "GREASEPENCIL":
        frames = ((layer.current_frame(), layer.matrix_local) for layer in posed.data.layers)
        drawn = [_moved(_positions(frame.drawing), matrix) for frame, matrix in frames if frame]
        return np.vstack([np.zeros((0, 3)), *drawn])
    if posed.type == "CAMERA":
        corners = np.array(posed.data.view_frame())
        local: Floats = corners * (posed.data.dof.focus_distance / np.abs(corners[0, 2]))
        return local / (np.abs(posed.matrix_world.to_scale()).mean() or 1)
    return np.array(posed.bound_box)


def _positions(geometry: Any) -> Floats:
    attribute = geometry.attributes.get("position")
    positions = np.empty((len(attribute.data) if attribute else 0, 3), np.float32)
    if len(positions):
        attribute.data.foreach_get("vector", positions.ravel())
    return positions


def _moved(local: Floats, matrix: Any) -> Floats:
    rows = np.array(matrix)
    return local @ rows[:3, :3].T + rows[:3, 3]


def box_corners(points: Floats) -> Floats:
    """(8, 3)."""
    if not len(points):
        return np.full((8, 3), np.nan)
    return np.where(_CORNERS, points.max(axis=0), points.min(axis=0))


def _instanced_points(instancers: set[Any], depsgraph: Any) -> dict[Any, list[Floats]]:
    found: dict[Any, list[Floats]] = {obj: [] for obj in instancers}
    counts = dict.fromkeys(instancers, 0)
    shapes: dict[int, tuple[Floats, Floats]] = {}  # By their data's address: points, and the box.
    for instance in depsgraph.object_instances if instancers else ():
        if instance.is_instance and (obj := instance.parent.original) in found:
            shown = instance.object
            address = shown.data.as_pointer() if shown.data else 0
            if address not in shapes:
                points = local_points(shown)
                shapes[address] = points, box_corners(points)
            points, box = shapes[address]
            counts[obj] += len(points)
            local = box if len(points) > 8 and counts[obj] > MOST_INSTANCED_VERTICES else points
            found[obj].append(_moved(local, instance.matrix_world))
    return found
