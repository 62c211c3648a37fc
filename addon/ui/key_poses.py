"""Key poses, as pose markers or as an action for blocking."""

from typing import Any

import bpy
from bpy.props import EnumProperty, IntProperty

from ...core.jobs import Job
from ..scene.bindings import active_binding
from ..tasks.blocking import KeyPoses, find_poses, mark_poses
from ..tasks.results import put_in_place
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
        binding, given = active_binding(context.object), self.properties
        assert binding is not None
        self._playing = binding.action
        job = find_poses(binding, context.scene, given.count, block=given.result == "ACTION")
        return job, [binding.object, binding.action]

    def finish(self, context: Any, poses: KeyPoses) -> None:
        text = f"{len(poses.frames)} key poses"
        if poses.draft:
            put_in_place([poses.draft])
            marked = [poses.draft.action]
            text += f", at most {length_text(poses.draft.report['max_error_mm'])} off between them"
        else:  # On the source too, from which the next result is made.
            marked = [action for action in {self._playing, poses.original} if not action.library]
        for action in marked:
            mark_poses(action, poses.frames)
        for area in context.screen.areas if context.screen else ():
            if area.type == "DOPESHEET_EDITOR":
                area.spaces.active.show_pose_markers = True
        self.report({"INFO"}, f"{text}. The Action Editor shows their markers")
