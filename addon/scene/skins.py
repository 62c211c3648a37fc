"""Reads what an object's bones carry: deformed meshes, and objects parented to them."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ...core.arrays import Floats, Ints
from ...core.jobs import Job
from ...core.measure.skin import Morphs, Skin
from .clips import ordered_bones
from .dependencies import Dependencies
from .isolation import IsolatedScene, take_down_scratch_scene
from .points import world_points
from .shape_keys import Shape, animated_shapes, read_shapes
from .temporary import setting

VERTICES_AT_ONCE = 8000  # Weights can only be read one by one, at 1 µs each.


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


def carried_objects(obj: Any, followers: Sequence[Any]) -> list[Any]:
    """Those that it deforms, and its descendants that have points to move."""
    return [
        other
        for other in followers
        if (other.type == "MESH" and (_hangs_from(other, obj) or other.find_armature() == obj))
        or (other.type == "CAMERA" and _hangs_from(other, obj))
        or (other != obj and _hangs_from(other, obj) and _parent_bone(other, obj))
    ]


def _hangs_from(child: Any, obj: Any) -> bool:
    while child and child != obj:
        child = child.parent
    return child is not None


def read_parts(
    obj: Any, names: tuple[str, ...], scene: Any, dependencies: Dependencies
) -> Job[list[Part]]:
    """`names` are the nodes to bind to: an object first, then bones. Poses the rig at rest."""

    def at_rest(undo: ExitStack) -> None:
        if obj.type == "ARMATURE":
            undo.enter_context(setting(obj.data, "pose_position", "REST"))

    parts = []
    for carried in carried_objects(obj, dependencies.followers([obj])):
        isolated = IsolatedScene(scene, dependencies, list({obj, carried}), at_rest)
        shown = partial(isolated.at, scene.frame_current_final)
        parts.append((yield from _bind(carried, obj, names, shown)))
        yield None
    take_down_scratch_scene()
    return [part for part in parts if len(part.owners)]


def _parent_bone(child: Any, rig: Any) -> str:
    while child.parent and child.parent != rig:
        child = child.parent
    return child.parent_bone if child.parent and child.parent_type == "BONE" else ""


def _bind(carried: Any, rig: Any, names: tuple[str, ...], shown: Callable[[], Any]) -> Job[Part]:
    """`shown` gives the dependency graph, which does not outlast a pause."""
    shapes, read = animated_shapes(carried), None
    if shapes:
        read = yield from read_shapes(carried, lambda: world_points(carried, shown()))
    depsgraph = shown()
    points, offsets = read or (world_points(carried, depsgraph), [])
    nodes = {name: node for node, name in enumerate(names) if node}
    to_node = np.tile(np.eye(4), (len(names), 1, 1))
    for bone in ordered_bones(rig):
        if bone.name in nodes:
            to_node[nodes[bone.name]] = np.linalg.inv(np.array(bone.bone.matrix_local))
    to_node = to_node @ np.linalg.pinv(np.array(rig.evaluated_get(depsgraph).matrix_world))
    holder = nodes.get(_parent_bone(carried, rig), 0)

    entries = yield from _weights(carried, rig, shown, nodes)
    totals = np.bincount(entries[:, 0].astype(np.int64), entries[:, 2], len(points))
    loose = np.flatnonzero(totals == 0)
    entries = np.vstack([entries, np.stack([loose, loose * 0 + holder, loose * 0 + 1], axis=1)])
    vertices, movers = entries[:, :2].T.astype(np.int64)
    weights = entries[:, 2] / np.where(totals > 0, totals, 1)[vertices]
    yield None

    local = np.empty((len(vertices), 3))
    for node in np.unique(movers):
        own = np.flatnonzero(movers == node)
        local[own] = points[vertices[own]] @ to_node[node, :3, :3].T + to_node[node, :3, 3]
    yield None
    columns = (4 * movers[:, None] + np.arange(4)).ravel()
    factors = (np.column_stack([local, np.ones(len(local))]) * weights[:, None]).ravel()
    shape = (len(points), 4 * len(names))
    bind = sparse.csr_array((factors, (np.repeat(vertices, 4), columns)), shape=shape)
    yield None
    heaviest, owners = np.zeros(len(points)), np.zeros(len(points), np.int64)
    np.maximum.at(heaviest, vertices, weights)
    leads = weights == heaviest[vertices]
    owners[vertices[leads]] = movers[leads]
    yield None
    if not offsets:
        return Part(carried, bind, owners)
    axes = to_node[movers, :3, :3] * weights[:, None, None]
    morphs = yield from _morphs(offsets, vertices, movers, axes)
    return Part(carried, bind, owners, tuple(shapes), morphs)


def _morphs(offsets: list[Floats], vertices: Ints, movers: Ints, axes: Floats) -> Job[Morphs]:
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
        yield None
    return Morphs(
        sparse.csr_array(sparse.hstack(binds)),
        np.array(shapes, np.int64),
        np.array(nodes, np.int64),
    )


def _weights(mesh: Any, rig: Any, shown: Callable[[], Any], nodes: dict[str, int]) -> Job[Floats]:
    """(n, 3): vertex, node and weight, for a mesh that the rig deforms."""
    modified = any(m.type == "ARMATURE" and m.object == rig for m in mesh.modifiers)
    if mesh.type != "MESH" or not (
        modified or (mesh.parent == rig and mesh.parent_type == "ARMATURE")
    ):
        return np.zeros((0, 3))
    groups = np.full(len(mesh.vertex_groups) + 1, -1)  # The last is for any that it does not name.
    for group in mesh.vertex_groups:
        bone = rig.data.bones.get(group.name)
        if bone and bone.use_deform:
            groups[group.index] = nodes.get(group.name, -1)
    as_stored = mesh.mode != "EDIT" and all(m.type == "ARMATURE" for m in mesh.modifiers)

    def all_vertices() -> Any:
        return (mesh if as_stored else mesh.evaluated_get(shown())).data.vertices

    parts = [np.zeros((0, 3))]
    for start in range(0, len(all_vertices()), VERTICES_AT_ONCE):
        vertices = all_vertices()[start : start + VERTICES_AT_ONCE]
        numbers: list[float] = []
        for number, vertex in enumerate(vertices, start):
            for member in vertex.groups[:]:  # A slice is quicker to walk than the collection.
                numbers += (number, member.group, member.weight)
        entries = np.array(numbers, float).reshape(-1, 3)
        entries[:, 1] = groups.take(entries[:, 1].astype(np.int64), mode="clip")
        parts.append(entries[(entries[:, 1] >= 0) & (entries[:, 2] > 0)])
        yield None
    return np.vstack(parts)
