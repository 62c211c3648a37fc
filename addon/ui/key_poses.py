"""Key poses, as pose markers or as an action for blocking."""

from typing import Any

import bpy
import numpy as np
from bpy.props import EnumProperty, IntProperty

from ...core.jobs import Job
from ...core.keys.classic.poses import find_key_poses
from ...core.motion.curve import CONSTANT
from ..scene import compat
from ..scene.bindings import Binding, active_take, swap_action
from ..scene.clips import Source, read_source
from ..scene.keyframes import write_samples
from ..tasks import records
from .operators import OnBinding
from .running import JobOperator

MARKER = "Key Pose "


class KINEPACK_OT_key_poses(OnBinding, JobOperator, bpy.types.Operator):
    bl_idname = "kinepack.key_poses"
    bl_label = "Key Poses"
    bl_description = "Find the frames that carry most of the motion"
    bl_options = {"UNDO"}
    __annotations__ = {
        "count": IntProperty(name="Poses", default=12, min=2),
        "result": EnumProperty(
            name="Result",
            items=[
                ("MARKERS", "Pose Markers", "Mark them on the action", 0),
                ("ACTION", "Blocking Action", "Make an action with stepped keys on them alone", 1),
            ],
        ),
    }

    def start(self, context: Any) -> tuple[Job[Any], list[Any]]:
        playing = active_take(context.object)
        assert playing is not None
        take = records.from_original(playing)
        job = _find(playing, take, context.scene, self.properties.count)
        return job, [take.object, take.action, playing.action]

    def finish(self, context: Any, found: tuple[Binding, Source, list[int]]) -> None:
        playing, source, frames = found
        action = playing.action
        if self.properties.result == "ACTION":
            action = _blocked(source, np.array(frames, float))
            swap_action(playing.action, action)
        for marker in [m for m in action.pose_markers if m.name.startswith(MARKER)]:
            action.pose_markers.remove(marker)
        for number, frame in enumerate(frames, 1):
            action.pose_markers.new(f"{MARKER}{number}").frame = frame
        for area in context.screen.areas if context.screen else ():
            if area.type == "DOPESHEET_EDITOR":
                area.spaces.active.show_pose_markers = True
        self.report({"INFO"}, f"{len(frames)} key poses. The Action Editor shows their markers")


def _find(
    playing: Binding, take: Binding, scene: Any, count: int
) -> Job[tuple[Binding, Source, list[int]]]:
    source = yield from read_source(take, scene)
    return playing, source, (yield from find_key_poses(source.clip, count))


def _blocked(source: Source, frames: np.ndarray) -> Any:
    original, action = source.take.action, source.take.action.copy()
    fcurves = compat.fcurves(action, source.take.slot)
    for channel, curve in enumerate(source.clip.as_curves()):
        if channel not in source.clip.kept:
            path, index = source.addresses[channel]
            write_samples(fcurves.find(path, index=index), frames, curve.keyed_at(frames), CONSTANT)
    action.name, action.use_fake_user = f"{original.name} Blocking", True
    if not original.library:
        original.use_fake_user = True
    action.kinepack.original = original
    action.kinepack.serial = records.result_of(original).kinepack.serial + 1
    return action
