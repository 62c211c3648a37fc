"""Tracks the active armature, or a new human one, through point clouds, into a new action."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from bpy.props import BoolProperty, FloatProperty, StringProperty

from ...core.errors import KinepackError
from ...core.files import check_writable
from ...core.jobs import Job, part
from ...core.motion.clip import Channel, Clip
from ...core.motion.cloud import Cloud
from ...core.motion.rotations import component_count
from ...core.volumetric.detail import Detail
from ...core.volumetric.start import TrackOptions
from ...core.volumetric.take import write_take
from ...core.volumetric.tracking import Clouds, Tracked, track
from ..scene.clips import metres_per_unit, read_skeleton
from ..transfer.importing import import_clips
from .running import JobOperator, Run

MOST_NOTES = 5


def first_pose(rig: Any, scene: Any) -> Clip:
    """Every bone may turn, and each root may move. Only deforming bones can be links."""
    skeleton = read_skeleton(rig)
    channels = []
    for node in range(1, len(skeleton)):
        channels += [
            Channel(node, "location", index) for index in range(3 * (skeleton.parents[node] == 0))
        ]
        channels += [
            Channel(node, "rotation", i)
            for i in range(component_count(skeleton.rotation_modes[node]))
        ]
    deforms = np.array([False, *(rig.data.bones[name].use_deform for name in skeleton.names[1:])])
    skeleton = replace(skeleton, tails=skeleton.tails * (deforms | (not deforms.any()))[:, None])
    clip = Clip(
        f"{rig.name} Tracked",
        skeleton,
        tuple(channels),
        np.ones(1),
        np.zeros((0, 1)),
        scene.render.fps / scene.render.fps_base,
    )
    return replace(
        clip, values=skeleton.pose.ravel()[clip.slots, None], metres_per_unit=metres_per_unit(scene)
    )


def evaluated_cloud(obj: Any) -> Cloud:
    """In world space: a mesh's vertices, or the points that its geometry nodes make."""
    for instance in bpy.context.evaluated_depsgraph_get().object_instances:
        own: Any = instance.object
        if (instance.parent or own).original == obj and own.type in ("MESH", "POINTCLOUD"):
            cloud = _cloud_of(own.data, np.array(instance.matrix_world))
            if len(cloud):
                return cloud
    raise KinepackError(f'"{obj.name}" shows no points')


def _cloud_of(data: Any, matrix: np.ndarray) -> Cloud:
    def read(items: Any, name: str, width: int) -> np.ndarray:
        values = np.empty((len(items), width), np.float32)
        items.foreach_get(name, values.ravel())
        return values[:, :3].astype(float)

    if "position" not in data.attributes:
        return Cloud(np.zeros((0, 3)))
    points, normals, colours = read(data.attributes["position"].data, "vector", 3), None, None
    if len(getattr(data, "polygons", ())):
        normals = read(data.vertex_normals, "vector", 3) @ np.linalg.pinv(matrix[:3, :3])
    painted = (
        a
        for a in data.attributes
        if a.domain == "POINT" and a.data_type in ("FLOAT_COLOR", "BYTE_COLOR")
    )
    if attribute := next(painted, None):
        colours = 255 * read(attribute.data, "color_srgb", 4)
    return Cloud(points @ matrix[:3, :3].T + matrix[:3, 3], normals, colours).finite()


class KINEPACK_OT_track(JobOperator, bpy.types.Operator):
    bl_idname = "kinepack.track"
    bl_label = "Track"
    bl_description = (
        "Follow the points with the active armature, which is posed to fit their first frame, "
        "or else with a new human one"
    )
    bl_options = {"UNDO"}
    __annotations__ = {
        "points": StringProperty(
            name="Points",
            description="An object whose points change by frame",
            options={"SKIP_SAVE"},
        ),
        "folder": StringProperty(
            name="Folder", description="Or a folder of PLY files", options={"SKIP_SAVE"}
        ),
        "filepath": StringProperty(
            name="Save As", description="Also write a .kpk", options={"SKIP_SAVE"}
        ),
        "residuals": FloatProperty(name="Residuals", default=25, options={"SKIP_SAVE"}),
        "tolerance": FloatProperty(
            name="Tolerance",
            description="In place of residuals: how far any saved point may move",
            min=0,
            subtype="DISTANCE",
            options={"SKIP_SAVE"},
        ),
        "fit_human": BoolProperty(
            name="Built-in Human",
            description="Make a new armature even if one is active",
            options={"SKIP_SAVE"},
        ),
        "keep_room": BoolProperty(
            name="Keep Room",
            description="Leave floor, walls and stray points in",
            options={"SKIP_SAVE"},
        ),
    }

    @classmethod
    def poll(cls, context: Any) -> bool:
        cls.poll_message_set("Leave Edit Mode")
        return not Run.current and not (context.object and context.object.mode == "EDIT")

    def start(self, context: Any) -> tuple[Job[Any], list[Any]]:
        given, scene = self.properties, context.scene
        path = None
        if given.filepath:
            path = Path(bpy.path.ensure_ext(bpy.path.abspath(given.filepath), ".kpk"))
            check_writable(path)
        if given.tolerance and not path:
            raise KinepackError("A tolerance is for the saved points; give a file to save as")
        detail = Detail.of(
            given.residuals / 100 if given.is_property_set("residuals") else None,
            given.tolerance * metres_per_unit(scene) or None,
        )
        source = bpy.data.objects.get(given.points)
        if source:
            clouds = Clouds(
                scene.frame_end - scene.frame_start + 1, lambda n: _cloud_at(source, scene, n)
            )
        elif given.folder:
            clouds = Clouds.in_folder(Path(bpy.path.abspath(given.folder)))
        else:
            raise KinepackError("Choose an object with points, or a folder of PLY files")
        clouds = replace(clouds, first_frame=scene.frame_start)
        rig = None if given.fit_human else armature_of(context)
        # The pose as it stands, which may have no keys and so not outlast a change of frame.
        clip = first_pose(rig, scene) if rig else None
        fps = scene.render.fps / scene.render.fps_base
        options = TrackOptions(
            given.keep_room, "Z" if source else None, fps, metres_per_unit(scene)
        )
        job = _track(rig, clip, clouds, options, path, detail)
        return _on_the_same_frame(job, scene), list(filter(None, [rig, source]))

    def finish(self, context: Any, result: tuple[Any, Tracked, dict[str, Any]]) -> None:
        rig, tracked, figures = result
        rig = import_clips([tracked.clip], context, rig)[0]
        for frame in tracked.lost:
            if frame - 1 not in tracked.lost:
                rig.animation_data.action.pose_markers.new("Lost").frame = frame
        notes = figures["notes"][-MOST_NOTES:]
        if any(len(bone.constraints) for bone in rig.pose.bones):
            notes.append("This rig's constraints may override the tracked pose")
        size = f", {figures['file_bytes']:,} bytes" if "file_bytes" in figures else ""
        self.report({"INFO"}, f"Tracked {len(tracked.clip.times):,} frames{size}")
        for note in notes:
            self.report({"WARNING"}, note)


def armature_of(context: Any) -> Any:
    return context.object if context.object and context.object.type == "ARMATURE" else None


def _cloud_at(obj: Any, scene: Any, number: int) -> Cloud:
    scene.frame_set(scene.frame_start + number)
    return evaluated_cloud(obj)


def _track(
    rig: Any,
    clip: Clip | None,
    clouds: Clouds,
    options: TrackOptions,
    path: Path | None,
    detail: Detail,
) -> Job[tuple[Any, Tracked, dict[str, Any]]]:
    share = 0.6 if path else 1
    tracked = yield from part(track(clip, clouds, options), 0, share)
    figures = tracked.as_dict()
    if path:
        figures |= yield from part(write_take(path, tracked, clouds, detail), share, 1)
    return rig, tracked, figures


def _on_the_same_frame(job: Job[Any], scene: Any) -> Job[Any]:
    frame = scene.frame_current
    try:
        return (yield from job)
    finally:
        if scene.frame_current != frame:
            scene.frame_set(frame)
