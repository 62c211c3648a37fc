"""Key poses, as pose markers or as an action for blocking."""

from typing import Any

import bpy
from bpy.props import EnumProperty, IntProperty

from ...core.jobs import Job
from ...core.settings import Settings
from ..scene.bindings import active_binding
from ..tasks.blocking import mark_poses, with_marked_poses
from ..tasks.compression import compress_for_export
from ..tasks.orders import Order
from ..tasks.results import compress_and_write, put_in_place
from .operators import OnBinding
from .running import JobOperator
from .widgets import length_text

_RESULT_ITEMS = [
    ("MARKERS", "Pose Markers", "Put a marker on each frame that carries much of the motion", 0),
    ("ACTION", "Blocking Action", "Make an action with stepped keys on the key poses alone", 1),
]


class KINEPACK_OT_key_poses(OnBinding, JobOperator, bpy.types.Operator):
    bl_idname = "kinepack.key_poses"
    bl_label = "Key Poses"
    bl_description = "Find the frames that carry most of the motion"
    bl_options = {"UNDO"}
    __annotations__ = {
        "count": IntProperty(name="Poses", default=12, min=2),
        "result": EnumProperty(name="Result", items=_RESULT_ITEMS),
    }

    @classmethod
    def description(cls, context: Any, properties: Any) -> str:
        return next(text for name, _, text, _ in _RESULT_ITEMS if name == properties.result)

    def start(self, context: Any) -> tuple[Job[Any], list[Any]]:
        binding = active_binding(context.object)
        assert binding is not None
        settings = Settings(poses=self.properties.count, extremes=True, interpolation="stepped")
        orders = [Order(binding, with_marked_poses(settings, binding.action))]
        self._playing = binding.action
        find = compress_and_write if self.properties.result == "ACTION" else compress_for_export
        return find(orders, context.scene), [binding.object, binding.action]

    def finish(self, context: Any, found: list[Any]) -> None:
        if self.properties.result == "ACTION":
            put_in_place(found)
            report = found[0].report
            error = length_text(report["max_error_mm"])
            text = f"{len(report['pose_frames'])} key poses, at most {error} off between them"
        else:  # On the original too, from which the next result is made.
            frames = found[0].result.report.pose_frames
            mark_poses([found[0].reading.reference.original, self._playing], frames)
            text = f"{len(frames)} key poses"
        for area in context.screen.areas if context.screen else ():
            if area.type == "DOPESHEET_EDITOR":
                area.spaces.active.show_pose_markers = True
        self.report({"INFO"}, f"{text}. The Action Editor shows their markers")
