"""Plays a volumetric .kpk as an object whose points are decoded on each change of frame."""

from functools import lru_cache
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from bpy_extras.io_utils import ImportHelper

from ...core.errors import KinepackError
from ...core.motion.plain import Z_UP_TO_Y_UP
from ...core.volumetric.take import Player
from ..scene.clips import metres_per_unit
from ..tasks.hooks import Hooks
from .properties import path_properties

TAKE = "kinepack_take"  # On the object: the file's path.
COLOUR = "Color"


@lru_cache(maxsize=4)
def _player(path: Path, changed: int) -> Player:
    return Player(path)


def _show(obj: Any, scene: Any) -> Player:
    path = Path(bpy.path.abspath(obj[TAKE]))
    player = _player(path, path.stat().st_mtime_ns if path.is_file() else 0)
    cloud = player.cloud(
        int(np.clip(scene.frame_current - player.first_frame, 0, player.count - 1))
    )
    points = cloud.points @ Z_UP_TO_Y_UP if player.clip.skeleton.up == "Y" else cloud.points
    points, mesh = points * (player.clip.metres_per_unit / metres_per_unit(scene)), obj.data
    mesh.clear_geometry()
    mesh.vertices.add(len(points))
    mesh.vertices.foreach_set("co", points.astype(np.float32).ravel())
    colours = np.full((len(points), 4), 1.0, np.float32)
    colours[:, :3] = 0.8 if cloud.colours is None else cloud.colours / 255
    layer = mesh.color_attributes.get(COLOUR) or mesh.color_attributes.new(
        COLOUR, "FLOAT_COLOR", "POINT"
    )
    layer.data.foreach_set("color_srgb", colours.ravel())
    mesh.color_attributes.active_color = layer
    mesh.update()
    return player


def takes_among(objects: Any) -> list[Any]:
    """The objects that show a take."""
    return [obj for obj in objects if obj.type == "MESH" and isinstance(obj.get(TAKE), str)]


def _follow_frame(scene: Any, *_: Any) -> None:
    for obj in takes_among(scene.objects):
        if obj.mode == "OBJECT" and not obj.library:
            try:
                _show(obj, scene)
            except KinepackError as error:
                print(f"Kinepack: {error}")


_hooks = Hooks(frame_change_pre=_follow_frame)


def follow_frames_if_needed() -> None:
    """Start to follow the frame, if the file has a take."""
    if takes_among(getattr(bpy.data, "objects", ())):
        _hooks.attach()


def _add_dots(obj: Any, radius: float) -> None:
    """Loose vertices have no colour in the viewport, so each gets a small solid."""
    tree: Any = bpy.data.node_groups.new("Kinepack Points", "GeometryNodeTree")
    for way in ("INPUT", "OUTPUT"):
        tree.interface.new_socket("Geometry", in_out=way, socket_type="NodeSocketGeometry")
    kinds = ["NodeGroupInput", "GeometryNodeMeshCube", "GeometryNodeInstanceOnPoints"]
    kinds += ["GeometryNodeRealizeInstances", "GeometryNodeJoinGeometry", "NodeGroupOutput"]
    given, dot, placed, real, joined, result = nodes = [tree.nodes.new(kind) for kind in kinds]
    for number, node in enumerate(nodes):
        node.location.x = 200 * number
    dot.inputs["Size"].default_value = (2 * radius,) * 3
    tree.links.new(dot.outputs[0], placed.inputs["Instance"])
    for start, end in ((given, placed), (placed, real), (real, joined), (joined, result)):
        tree.links.new(start.outputs[0], end.inputs[0])
    # The solids alone have no active colour, and are drawn black. The source brings its own.
    tree.links.new(given.outputs[0], joined.inputs[0])
    obj.modifiers.new("Dots", "NODES").node_group = tree


class KINEPACK_OT_play_take(ImportHelper, bpy.types.Operator):  # type: ignore[misc]
    bl_idname = "kinepack.play_take"
    bl_label = "Play .kpk"
    bl_description = "Add an object that shows a volumetric take's points on each frame"
    bl_options = {"UNDO"}
    __annotations__ = path_properties(".kpk")

    def execute(self, context: Any) -> Any:
        name = Path(self.properties.filepath).stem
        obj = bpy.data.objects.new(name, mesh := bpy.data.meshes.new(name))
        obj[TAKE] = self.properties.filepath
        try:
            player = _show(obj, context.scene)
        except KinepackError as error:
            bpy.data.batch_remove([obj, mesh])
            self.report({"ERROR"}, str(error))
            return {"CANCELLED"}
        context.collection.objects.link(obj)
        follow_frames_if_needed()
        _add_dots(
            obj, 0.8 * player.spacing * player.clip.metres_per_unit / metres_per_unit(context.scene)
        )
        context.scene.frame_end = max(
            context.scene.frame_end, player.first_frame + player.count - 1
        )
        if context.area and context.area.type == "VIEW_3D":
            context.space_data.shading.color_type = "VERTEX"
        return {"FINISHED"}
