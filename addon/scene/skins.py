"""Reads what an object's bones carry: deformed meshes, and objects parented to them."""

from dataclasses import dataclass
from typing import Any

import bpy
import numpy as np
from scipy import sparse

from ...core.arrays import Floats, Ints
from ...core.measure.body import rigid_bind
from ...core.measure.skin import Morphs, Skin
from .clips import ordered_bones
from .shape_keys import Shape, animated_shapes, read_shapes


@dataclass(frozen=True, eq=False)
class Part:
    """The points of one object, bound to the nodes of a skeleton."""

    object: Any
    bind: sparse.csr_array  # As in the core's Skin.
    owners: Ints
    shapes: tuple[Shape, ...] = ()  # Its animated shape keys. `bind` has them all off.
    morphs: Morphs | None = None


def skin_of(parts: list[Part], deformed: bool) -> Skin | None:
    """Its shape keys are those of the parts, in order."""
    if not parts:
        return None
    bind = sparse.csr_array(sparse.vstack([part.bind for part in parts]))
    owners = np.concatenate([part.owners for part in parts])
    if not any(part.morphs for part in parts):
        return Skin(bind, owners, deformed)
    binds, shapes, nodes, count = [], [], [], 0
    for part in parts:
        binds.append(part.morphs.bind if part.morphs else sparse.csr_array((len(part.owners), 0)))
        if part.morphs:
            shapes.append(part.morphs.shapes + count)
            nodes.append(part.morphs.nodes)
        count += len(part.shapes)
    moved = sparse.csr_array(sparse.block_diag(binds))
    return Skin(
        bind, owners, deformed, Morphs(moved, np.concatenate(shapes), np.concatenate(nodes))
    )


def carried_objects(obj: Any, scene: Any) -> list[Any]:
    below = {obj, *obj.children_recursive}
    return [
        other
        for other in sorted(scene.objects, key=lambda o: o.name)
        if (other.type == "MESH" and (other in below or other.find_armature() == obj))
        or (other.type == "CAMERA" and other in below)
        or (other != obj and other in below and _parent_bone(other, obj))
    ]


def world_points(obj: Any, depsgraph: Any) -> Floats:
    """(points, 3): a mesh's vertices, what a camera looks at, or else the bounding box."""
    posed = obj.evaluated_get(depsgraph)
    if obj.type == "MESH":
        local = np.empty((len(posed.data.vertices), 3), np.float32)
        posed.data.vertices.foreach_get("co", local.ravel())
    elif obj.type == "CAMERA":
        corners = np.array(posed.data.view_frame())
        local = corners * (posed.data.dof.focus_distance / np.abs(corners[0, 2]))
        local /= np.abs(posed.matrix_world.to_scale()).mean() or 1
    else:
        local = np.array(posed.bound_box)
    matrix = np.array(posed.matrix_world)
    return local @ matrix[:3, :3].T + matrix[:3, 3]


def read_parts(obj: Any, scene: Any, names: tuple[str, ...]) -> list[Part]:
    """`names` are the nodes to bind to: an object first, then bones. Poses the rig at rest."""
    carried = carried_objects(obj, scene)
    if not carried:
        return []
    position = obj.data.pose_position if obj.type == "ARMATURE" else None
    try:
        if position:
            obj.data.pose_position = "REST"
        parts = [_bind(other, obj, names) for other in carried]
    finally:
        if position:
            obj.data.pose_position = position
    return [part for part in parts if len(part.owners)]


def _parent_bone(child: Any, rig: Any) -> str:
    while child.parent and child.parent != rig:
        child = child.parent
    return child.parent_bone if child.parent and child.parent_type == "BONE" else ""


def _bind(carried: Any, rig: Any, names: tuple[str, ...]) -> Part:
    def shown() -> Floats:
        return world_points(carried, bpy.context.evaluated_depsgraph_get())

    shapes = animated_shapes(carried)
    read = read_shapes(carried, shown) if shapes else None
    points, offsets = read or (shown(), [])
    depsgraph = bpy.context.evaluated_depsgraph_get()
    nodes = {name: node for node, name in enumerate(names) if node}
    to_node = np.tile(np.eye(4), (len(names), 1, 1))
    for bone in ordered_bones(rig):
        if bone.name in nodes:
            to_node[nodes[bone.name]] = np.linalg.inv(np.array(bone.bone.matrix_local))
    to_node = to_node @ np.linalg.pinv(np.array(rig.evaluated_get(depsgraph).matrix_world))
    holder = nodes.get(_parent_bone(carried, rig), 0)

    entries = _weights(carried, rig, depsgraph, nodes)
    totals = np.bincount(entries[:, 0].astype(int), entries[:, 2], len(points))
    loose = np.flatnonzero(totals == 0)
    entries = np.vstack([entries, np.stack([loose, loose * 0 + holder, loose * 0 + 1], axis=1)])
    vertices, movers = entries[:, :2].T.astype(int)
    weights = entries[:, 2] / np.where(totals > 0, totals, 1)[vertices]

    local = (
        np.einsum("nij,nj->ni", to_node[movers, :3, :3], points[vertices]) + to_node[movers, :3, 3]
    )
    shape = (len(points), len(vertices))
    blend = sparse.csr_array((weights, (vertices, np.arange(len(vertices)))), shape=shape)
    owners, by_weight = np.zeros(len(points), int), np.argsort(weights, kind="stable")
    owners[vertices[by_weight]] = movers[by_weight]
    bind = sparse.csr_array(blend @ rigid_bind(local, movers, len(names)))
    if not offsets:
        return Part(carried, bind, owners)
    axes = to_node[movers, :3, :3] * weights[:, None, None]
    return Part(carried, bind, owners, tuple(shapes), _morphs(offsets, vertices, movers, axes))


def _morphs(offsets: list[Floats], vertices: Ints, movers: Ints, axes: Floats) -> Morphs:
    """Each of the `vertices` follows one of the `movers`, whose weighted `axes` are given."""
    binds, shapes, nodes = [], list[int](), list[int]()
    for shape, offset in enumerate(offsets):
        moved = np.flatnonzero(offset.any(axis=1)[vertices])
        own, pairs = np.unique(movers[moved], return_inverse=True)
        local = np.einsum("nij,nj->ni", axes[moved], offset[vertices[moved]])
        places = np.repeat(vertices[moved], 3), (3 * pairs[:, None] + np.arange(3)).ravel()
        binds.append(sparse.csr_array((local.ravel(), places), shape=(len(offset), 3 * len(own))))
        shapes += [shape] * len(own)
        nodes += own.tolist()
    return Morphs(
        sparse.csr_array(sparse.hstack(binds)), np.array(shapes, int), np.array(nodes, int)
    )


def _weights(mesh: Any, rig: Any, depsgraph: Any, nodes: dict[str, int]) -> Floats:
    """(n, 3): vertex, node and weight, for a mesh that the rig deforms."""
    modified = any(m.type == "ARMATURE" and m.object == rig for m in mesh.modifiers)
    if mesh.type != "MESH" or not (
        modified or (mesh.parent == rig and mesh.parent_type == "ARMATURE")
    ):
        return np.zeros((0, 3))
    groups = {
        group.index: nodes[group.name]
        for group in mesh.vertex_groups
        if group.name in nodes
        and group.name in rig.data.bones
        and rig.data.bones[group.name].use_deform
    }
    entries = [
        (number, groups[member.group], member.weight)
        for number, vertex in enumerate(mesh.evaluated_get(depsgraph).data.vertices)
        for member in vertex.groups
        if member.group in groups and member.weight > 0
    ]
    return np.array(entries, float).reshape(-1, 3)
