"""How far bones, objects and shape keys carry their points, which turns angles into lengths."""

from collections import defaultdict
from typing import Any

import numpy as np

from ...core.arrays import Floats
from ...core.jobs import Job

VERTICES_AT_ONCE = 5000  # Between two pauses.
Joint = tuple[Any, str]  # An object, and the name of one of its bones or "".


class Reaches:
    """The distances of one export. Each is in the space of its own bone or object."""

    def __init__(self, objects: list[Any]) -> None:
        self._skins: dict[Any, list[Any]] = defaultdict(list)
        for obj in objects:
            if obj.type == "MESH" and obj.find_armature():
                self._skins[obj.find_armature()].append(obj)
        self._known: dict[Any, dict[str, float]] = {}

    def of_joint(self, joint: Joint) -> Job[float]:
        """Return the distance of the farthest point that a bone or an object carries."""
        obj, bone = joint
        if obj not in self._known:
            self._known[obj] = yield from self._measure(obj)
        return self._known[obj][bone]

    def size(self, obj: Any) -> float:
        """Return the longest side of an object, or of a rig's largest skin, or 0 for a point."""
        outlines: list[Floats] = [
            _points(skin) @ _in_rig(skin)[:3, :3].T for skin in self._skins.get(obj, ())
        ]
        return max(float(np.ptp(points, axis=0).max()) for points in outlines or [_points(obj)])

    def _measure(self, obj: Any) -> Job[dict[str, float]]:
        reaches = {"": float(np.linalg.norm(_points(obj), axis=1).max())}
        skins = self._skins.get(obj, [])
        # Importers make tails up. They count where there is no skin, or a modifier may add to it.
        has_tails = not skins or any(len(skin.modifiers) > 1 for skin in skins)
        for bone in obj.data.bones if obj.pose else ():
            reaches[bone.name] = bone.length if has_tails else 0.0
        for skin in skins:
            vertices, groups, weights = (yield from deforming_weights(skin)).T
            matrix = _in_rig(skin)
            points = _points(skin)[vertices.astype(np.int64)] @ matrix[:3, :3].T + matrix[:3, 3]
            totals = np.bincount(vertices.astype(np.int64), weights)[vertices.astype(np.int64)]
            for number in np.unique(groups):
                bone = obj.data.bones[skin.vertex_groups[int(number)].name]
                own = groups == number
                distances = np.linalg.norm(points[own] - np.array(bone.head_local), axis=1)
                # A vertex that the bone has less than half of counts as lying that much nearer.
                distances *= np.minimum(2 * weights[own] / totals[own], 1)
                reaches[bone.name] = max(reaches[bone.name], float(distances.max()))
        return reaches


def deforming_weights(skin: Any) -> Job[Floats]:
    """Return a row of vertex, group and weight for each bone that moves a vertex of the skin."""
    bones = skin.find_armature().data.bones
    deforming = {
        g.index for g in skin.vertex_groups if g.name in bones and bones[g.name].use_deform
    }
    rows: list[tuple[int, int, float]] = []
    for start in range(0, len(skin.data.vertices), VERTICES_AT_ONCE):
        for number, vertex in enumerate(
            skin.data.vertices[start : start + VERTICES_AT_ONCE], start
        ):
            rows += [(number, w.group, w.weight) for w in vertex.groups[:] if w.group in deforming]
        yield None
    weights = np.array(rows, float).reshape(-1, 3)
    return weights[weights[:, 2] > 0]


def shape_reaches(shape_keys: Any) -> Floats:
    """Return the farthest that each shape key moves a vertex when its value is 1."""
    blocks = shape_keys.key_blocks
    offsets = (_places(block.data) - _places(block.relative_key.data) for block in blocks)
    return np.array([np.linalg.norm(each, axis=1).max(initial=0) for each in offsets])


def _in_rig(skin: Any) -> Floats:
    return np.array(skin.find_armature().matrix_world.inverted_safe() @ skin.matrix_world)


def _places(points: Any) -> Floats:
    places = np.empty((len(points), 3), np.float32)
    points.foreach_get("co", places.ravel())
    return places.astype(float)


def _points(obj: Any) -> Floats:
    """Return an object's points (at least 1, 3) at rest. A camera has those of its view."""
    if obj.type == "MESH" and len(obj.data.vertices):
        return _places(obj.data.vertices)
    if obj.pose and len(obj.data.bones):
        return np.array([end for b in obj.data.bones for end in (b.head_local, b.tail_local)])
    if obj.type == "CAMERA":
        corners = np.array(obj.data.view_frame())
        return corners * obj.data.dof.focus_distance / np.abs(corners[:, 2:])
    return np.array(obj.bound_box)
