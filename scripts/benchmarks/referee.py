"""The project's own judge. It has Blender play an action, and uses none of Kinepack's code."""

from typing import Any

import bpy
import numpy as np

SHELL_METRES = 0.03


def animated_rig() -> Any:
    """The open file's first armature that plays an action, or None."""
    rigs = (obj for obj in bpy.data.objects if obj.type == "ARMATURE" and obj.users_scene)
    return next((rig for rig in rigs if rig.animation_data and rig.animation_data.action), None)


def key_count(rig: Any) -> int:
    data = rig.animation_data
    if not hasattr(data, "action_slot"):  # Before Blender 4.4.
        return sum(len(curve.keyframe_points) for curve in data.action.fcurves)
    bag = data.action.layers[0].strips[0].channelbag(data.action_slot)
    return sum(len(curve.keyframe_points) for curve in bag.fcurves)


class Referee:
    """Remembers how the open file plays, to measure other versions of it against that.

    It watches six points 3 cm around each joint on every whole frame. With a skin it also watches
    every vertex, and only bones that deform. Without one it also watches each bone's tip.
    """

    def __init__(self) -> None:
        first, last = animated_rig().animation_data.action.frame_range
        self.frames = range(round(first), round(last) + 1)
        self._source = [self._points(frame) for frame in self.frames]

    def error_mm(self) -> float:
        """The farthest that any point of the open file is from where it was."""
        pairs = zip(self.frames, self._source, strict=True)
        apart = (np.linalg.norm(self._points(frame) - was, axis=1).max() for frame, was in pairs)
        return 1000 * float(max(apart))

    def _points(self, frame: int) -> np.ndarray:
        """(points, 3), in metres."""
        scene: Any = bpy.context.scene
        scene.frame_set(frame)
        rig, graph = animated_rig(), bpy.context.evaluated_depsgraph_get()
        unit = 1 if scene.unit_settings.system == "NONE" else scene.unit_settings.scale_length
        skins = [obj for obj in scene.objects if obj.type == "MESH" and obj.find_armature() == rig]
        posed = rig.evaluated_get(graph)
        radius = SHELL_METRES / unit / np.abs(posed.matrix_world.to_scale()).mean()
        shell = np.vstack([np.eye(3), -np.eye(3)]) * radius
        points = []
        for bone in posed.pose.bones:
            if not skins or bone.bone.use_deform:
                local = shell if skins else np.vstack([shell, [0, bone.bone.length, 0]])
                points.append(_in_world(local, posed.matrix_world @ bone.matrix))
        for skin in (skin.evaluated_get(graph) for skin in skins):
            local = np.empty((len(skin.data.vertices), 3), np.float32)
            skin.data.vertices.foreach_get("co", local.ravel())
            points.append(_in_world(local, skin.matrix_world))
        return (np.vstack(points) * unit).astype(np.float32)


def _in_world(local: np.ndarray, matrix: Any) -> np.ndarray:
    rows = np.array(matrix)
    return local @ rows[:3, :3].T + rows[:3, 3]
