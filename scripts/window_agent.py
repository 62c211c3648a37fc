"""Runs inside Blender for window_check.py: sets scenes up, and says what the window holds."""

import importlib
import json
import sys
import time
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from mathutils import Euler

FOLDER = Path(sys.argv[-1])
context: Any = bpy.context
operators: Any = bpy.ops
clock = {"answered": 0.0, "tick": time.monotonic(), "longest": 0.0}


def module(name: str) -> Any:
    return importlib.import_module(f"bl_ext.user_default.kinepack.{name}")


def viewport() -> Any:
    return next(area for area in context.window.screen.areas if area.type == "VIEW_3D")


def lower_editor() -> Any:
    kinds = ("DOPESHEET_EDITOR", "GRAPH_EDITOR")
    return next(area for area in context.window.screen.areas if area.type in kinds)


def in_area(area: Any) -> Any:
    return context.temp_override(
        area=area, region=next(r for r in area.regions if r.type == "WINDOW")
    )


def set_up(path: str, repeats: int, tolerance: float = 0.001, method: str = "KEYS") -> None:
    module("addon.overlay").hide()
    if context.object and context.object.mode != "OBJECT":
        bpy.ops.object.mode_set(mode="OBJECT")
    bpy.data.batch_remove([*bpy.data.objects, *bpy.data.actions])
    clip = module("core").read(path)
    values = np.tile(clip.values, repeats)
    clip = type(clip)(
        clip.name, clip.skeleton, clip.channels, np.arange(1.0, values.shape[1] + 1), values, 120
    )
    module("addon.importing").import_clips([clip], context)
    settings = context.scene.kinepack
    settings.method, settings.aim, settings.tolerance = method, "LENGTH", tolerance
    context.scene.unit_settings.length_unit = "MILLIMETERS"
    viewport().spaces.active.show_region_ui = True
    bpy.ops.object.mode_set(mode="POSE")
    for _ in range(2):
        bpy.ops.ed.undo_push()
    clock["tick"], clock["longest"] = time.monotonic(), 0.0


def look_at_rig() -> None:
    view = viewport().spaces.active.region_3d
    view.view_location, view.view_distance = context.object.pose.bones["Hips"].head, 3.9
    view.view_location.z -= 0.1
    view.view_rotation = Euler((1.45, 0, 1.0)).to_quaternion()


def show_curves(bone: str) -> None:
    look_at_rig()
    for other in context.object.pose.bones:
        module("addon.compat").select(other, other.name == bone)
    area = lower_editor()
    area.type = "GRAPH_EDITOR"
    with in_area(area):
        bpy.ops.graph.view_all()


def hide_bones() -> None:
    look_at_rig()
    viewport().spaces.active.overlay.show_bones = False


def delete_rig() -> None:
    bpy.ops.object.mode_set(mode="OBJECT")
    bpy.ops.object.delete()


def new_file() -> None:
    bpy.ops.wm.read_homefile(use_empty=True)


def choose(name: str, value: Any) -> None:
    setattr(context.scene.kinepack, name, value)


def add_pop() -> None:
    data = context.object.animation_data
    curves = module("addon.compat").fcurves(data.action, module("addon.compat").slot_of(data))
    curves.find('pose.bones["LeftArm"].rotation_euler', index=0).keyframe_points[199].co.y += 0.3


def set_up_scan(folder: str) -> None:
    """An armature in its first pose, with no action, and its clouds with Z up."""
    ply, turn = module("core.formats.ply"), module("core.motion.plain").Z_UP_TO_Y_UP
    for path in Path(folder).glob("*.ply"):
        cloud = ply.read_ply(path)
        ply.write_ply(path, ply.Cloud(cloud.points @ turn, cloud.normals @ turn, cloud.colours))
    set_up(f"{folder}/first.bvh", 1)
    context.scene.frame_set(1)
    context.object.animation_data.action = None
    bpy.ops.wm.save_as_mainfile(filepath=f"{Path(folder).parent}/take.blend")
    choose("points_folder", f"//{Path(folder).name}/")
    choose("take_path", "//take.kpk")
    look_at_rig()


def play_take(frame: int) -> int:
    with in_area(viewport()):
        operators.kinepack.play_take(filepath=context.scene.kinepack.take_path)
    context.scene.frame_set(frame)
    context.object.show_in_front, context.object.data.display_type = True, "STICK"
    look_at_rig()
    return len(context.scene.objects["take"].data.vertices)


def state() -> dict[str, Any]:
    sidebar = next(region for region in viewport().regions if region.type == "UI")
    running, data = (
        module("addon.running").Run.current,
        getattr(context.object, "animation_data", None),
    )
    return {
        "sidebar": [sidebar.x, context.window.height - sidebar.y - sidebar.height, sidebar.width],
        "lower_top": context.window.height - lower_editor().y - lower_editor().height,
        "tab": sidebar.active_panel_category,
        "report": module("addon.records").report_of(data.action) if data and data.action else {},
        "progress": running.done if running else None,
        "overlay": module("addon.overlay").shown() is not None,
        "objects": len(bpy.data.objects),
        "actions": len(bpy.data.actions),
        "frame": context.scene.frame_current,
        "quality": module("addon.quality").findings(context),
        "tolerance": context.scene.kinepack.tolerance,
        "markers": len(data.action.pose_markers) if data and data.action else None,
        "longest_pause": clock["longest"],
    }


REQUESTS: dict[str, Any] = {
    f.__name__: f
    for f in (
        set_up,
        show_curves,
        hide_bones,
        delete_rig,
        new_file,
        choose,
        add_pop,
        set_up_scan,
        play_take,
        state,
    )
}


def serve() -> float:
    now = time.monotonic()
    clock["longest"], clock["tick"] = max(clock["longest"], now - clock["tick"]), now
    number = int(clock["answered"]) + 1
    if (request := FOLDER / f"request{number}").exists():
        name, arguments = json.loads(request.read_text())
        if name == "new_file":
            answer = new_file()  # type: ignore[func-returns-value]
        else:
            with context.temp_override(window=context.window_manager.windows[0]):
                answer = REQUESTS[name](*arguments)
        (FOLDER / "answer").write_text(json.dumps(answer))
        (FOLDER / "answer").replace(FOLDER / f"answer{number}")
        clock["answered"] = number
    return 0.05


context.preferences.view.show_splash = False
bpy.app.timers.register(serve, first_interval=1, persistent=True)
