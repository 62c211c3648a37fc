"""Runs inside Blender for window_check.py: sets scenes up, and says what the window holds."""

import importlib
import json
import runpy
import sys
import time
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import bpy
import numpy as np
from mathutils import Euler

FOLDER = Path(sys.argv[-1])
context: Any = bpy.context
operators: Any = bpy.ops
answered: list[str] = []
steps: dict[str, float] = {}  # CPU seconds: the longest of each kind, and all of the preview's.
timeline: list[tuple[float, str]] = []
stalls: list[Any] = []


def module(name: str) -> Any:
    return importlib.import_module(f"bl_ext.user_default.kinepack.{name}")


LONGEST_SLICE = module("addon.ui.running").MAX_SLICE_SECONDS


def area_of(*kinds: str) -> Any:
    return next(area for area in context.window.screen.areas if area.type in kinds)


def viewport() -> Any:
    return area_of("VIEW_3D")


def lower_editor() -> Any:
    return area_of("DOPESHEET_EDITOR", "GRAPH_EDITOR")


def in_area(area: Any) -> Any:
    region = next(each for each in area.regions if each.type == "WINDOW")
    return context.temp_override(area=area, region=region)


def time_steps() -> None:
    """In CPU time, so that a busy machine and its software renderer do not count."""
    time.perf_counter = time.thread_time  # A job's slices then hold as much as on an idle machine.
    job_operator, preview = module("addon.ui.running").JobOperator, module("addon.ui.live_preview")
    main_panel = module("addon.ui.panels")._Section
    overlay = module("addon.ui.overlay")
    be_patient(False)
    announcement = module("addon.tasks.announcements").announcement

    def timed(function: Callable[..., Any], *arguments: Any) -> Any:
        kind, start = "announced" if announcement() else "own", time.thread_time()
        picture = overlay.shown() if function == tick else None
        result = function(*arguments)
        seconds = time.thread_time() - start
        steps[kind] = max(steps.get(kind, 0), seconds)
        if function == execute:
            timeline[:] = [(start, "")]
        elif function == modal:
            timeline.append((time.thread_time(), arguments[0]._run.status))
        if function == tick and (result == 0 or preview_was_working[0]):
            steps["preview"] = steps.get("preview", 0) + seconds
            if overlay.shown() is not picture:
                steps.setdefault("first picture", steps["preview"])
        preview_was_working[0] = preview.is_working()
        return result

    modal, execute, draw = job_operator.modal, job_operator.execute, main_panel.draw
    tick, preview_was_working = preview.tick, [False]
    # Blender counts a callback's arguments, so they are spelled out.
    job_operator.modal = lambda self, context, event: timed(modal, self, context, event)
    job_operator.execute = lambda self, context: timed(execute, self, context)
    main_panel.draw = lambda self, context: timed(draw, self, context)
    preview.tick = lambda: timed(tick)


def be_patient(is_patient: bool) -> None:
    """Let jobs take long slices, as for a user who waits, or only the short ones."""
    running = module("addon.ui.running")
    running.MAX_SLICE_SECONDS = LONGEST_SLICE if is_patient else running.SHORT_SLICE_SECONDS


def slow_down_viewport(seconds: float) -> None:
    """Make each redraw of the viewport take this much longer, and put jobs on the CPU's clock."""

    def stall() -> None:
        end = time.thread_time() + seconds
        while time.thread_time() < end:
            pass

    running, space = module("addon.ui.running"), bpy.types.SpaceView3D
    while stalls:
        space.draw_handler_remove(stalls.pop(), "WINDOW")
    cpu_clock = SimpleNamespace(monotonic=time.thread_time, perf_counter=time.thread_time)
    running.time = cpu_clock if seconds else time
    if seconds:
        stalls.append(space.draw_handler_add(stall, (), "WINDOW", "POST_VIEW"))


def time_blocking_call() -> float:
    """The CPU seconds that a script's call takes with the panel's settings. It is reverted."""
    names = module("addon.ui.operators").SETTING_NAMES
    settings = {name: getattr(context.scene.kinepack, name) for name in names}
    start = time.thread_time()
    operators.kinepack.compress_action(**settings)
    seconds = time.thread_time() - start
    revert_all()
    return seconds


def revert_all() -> None:
    operators.kinepack.revert(scope="FILE")


def take_timeline() -> list[tuple[float, str]]:
    """When each step of the last job ended, in CPU seconds, and the status that it left."""
    taken = list(timeline)
    timeline.clear()
    return taken


def take_steps() -> dict[str, float]:
    taken = dict(steps)
    steps.clear()
    return taken


def close_area(kind: str) -> None:
    with in_area(area_of(kind)):
        bpy.ops.screen.area_close()


def lay_out() -> None:
    view, sheet = viewport().spaces.active, lower_editor().spaces.active
    view.show_region_ui, view.show_region_toolbar, view.show_gizmo_navigate = True, False, False
    view.overlay.show_cursor = view.overlay.show_relationship_lines = False
    sheet.mode, sheet.show_region_channels = "ACTION", True
    sheet.dopesheet.show_only_selected, sheet.dopesheet.show_expanded_summary = False, True


def clear() -> None:
    """The file is empty, and the settings are the defaults."""
    module("addon.ui.overlay").hide()
    if context.object and context.object.mode != "OBJECT":
        bpy.ops.object.mode_set(mode="OBJECT")
    bpy.data.batch_remove([*bpy.data.objects, *bpy.data.actions, *bpy.data.meshes])
    context.scene.property_unset("kinepack")
    context.window_manager.kinepack.exported = ""


def ready(frame: int) -> None:
    go_to(frame)
    with in_area(lower_editor()):
        bpy.ops.action.view_all()
    for _ in range(2):
        bpy.ops.ed.undo_push()
    steps.clear()


def set_up(path: str, repeats: int = 1) -> None:
    """A bare skeleton."""
    clear()
    clip = module("core").read(path)
    values = np.tile(clip.values, repeats)
    frames = np.arange(1.0, values.shape[1] + 1)
    clip = type(clip)(clip.name, clip.skeleton, clip.channels, frames, values, 120)
    module("addon.transfer.importing").import_clips([clip], context)
    ready(1)


def set_up_character(frame: int) -> None:
    clear()
    script = runpy.run_path(str(Path(__file__).with_name("synthetic_character.py")))
    with in_area(viewport()):
        script["add_body"](script["import_walk"]())
    ready(frame)


def set_up_model(path: str) -> None:
    clear()
    context.scene.render.fps = 30
    with in_area(viewport()):
        operators.import_scene.gltf(filepath=path)
    context.view_layer.objects.active = next(obj for obj in bpy.data.objects if obj.pose)
    ready(1)


def set_up_file(path: str) -> None:
    """The objects of another .blend, whose armature with the most bones becomes the active one."""
    clear()
    libraries: Any = bpy.data.libraries
    with libraries.load(path) as (stored, loaded):
        loaded.scenes = stored.scenes[:1]
    other, scene = loaded.scenes[0], context.scene
    for obj in other.objects:
        if obj.type == "ARMATURE" or obj.find_armature():
            scene.collection.objects.link(obj)
    scene.render.fps, scene.frame_end = other.render.fps, other.frame_end
    bpy.data.scenes.remove(other)
    rigs = [obj for obj in scene.objects if obj.pose]
    context.view_layer.objects.active = max(rigs, key=lambda rig: len(rig.pose.bones))
    context.object.select_set(True)
    ready(1)


def go_to(frame: int) -> None:
    context.scene.frame_set(frame)
    view, rig = viewport().spaces.active.region_3d, context.object
    hips = rig.pose.bones.get("torso") or rig.pose.bones[0]
    view.view_location = rig.matrix_world @ hips.head
    view.view_location.z -= 0.1
    view.view_distance, view.view_rotation = 5, Euler((1.45, 0, 1.0)).to_quaternion()


def hide_keys(hidden: bool = True) -> None:
    """Without a graphics card, a million diamonds take seconds to draw."""
    lower_editor().spaces.active.dopesheet.filter_text = "no channel" if hidden else ""


def hide_contacts() -> None:
    module("addon.ui.contact_bars").hide()
    module("addon.ui.running").redraw(context)


def show_curves() -> None:
    """With one of another bone muted, which gives the result a note."""
    module("addon.scene.bindings").active_binding(context.object).fcurves[-1].mute = True
    lower_editor().type = "GRAPH_EDITOR"


def show_keys() -> None:
    lower_editor().type = "DOPESHEET_EDITOR"


def select_bones(*names: str) -> None:
    rig = context.object
    bpy.ops.object.mode_set(mode="POSE")
    for bone in rig.pose.bones:
        module("addon.scene.compat").select(bone, bone.name in names)
    rig.data.bones.active, rig.show_in_front = rig.data.bones[names[0]], True
    bpy.ops.ed.undo_push()


def select_keys(first: float, last: float) -> None:
    """Select the keys of the selected bones between two frames, as a box would, and no others."""
    bones = [bone.path_from_id() for bone in context.selected_pose_bones]
    for fcurve in module("addon.scene.bindings").active_binding(context.object).fcurves:
        for key in fcurve.keyframe_points:
            chosen = fcurve.data_path.startswith(tuple(bones)) and first <= key.co.x <= last
            key.select_control_point = key.select_left_handle = key.select_right_handle = chosen


def key_count(name: str) -> int:
    """The keys on the curves whose paths hold this name."""
    curves = module("addon.scene.bindings").active_binding(context.object).fcurves
    return sum(len(each.keyframe_points) for each in curves if name in each.data_path)


def bone_path(name: str, first: int, last: int) -> list[list[float]]:
    frame = context.scene.frame_current
    path = [bone_place(name, each) for each in range(first, last + 1)]
    context.scene.frame_set(frame)
    return path


def bone_place(name: str, frame: int) -> list[float]:
    context.scene.frame_set(frame)
    return list(context.object.pose.bones[name].head)


def render_pose(frame: int, path: str) -> None:
    """The character alone, on no background."""
    go_to(frame)
    view, render = viewport().spaces.active, context.scene.render
    render.resolution_x, render.resolution_y, render.filepath = 720, 1240, path
    render.film_transparent, view.overlay.show_overlays = True, False
    view.lens, view.region_3d.view_distance = 140, 3.85
    view.region_3d.view_rotation = Euler((1.5, 0, 0.75)).to_quaternion()
    view.shading.studio_light, context.scene.view_settings.view_transform = "outdoor.sl", "Standard"
    with in_area(viewport()):
        bpy.ops.render.opengl(write_still=True)
    view.lens, view.overlay.show_overlays, view.shading.studio_light = 50, True, "Default"


def call(name: str, arguments: dict[str, Any]) -> None:
    """As a click on its button would."""
    with in_area(viewport()):
        getattr(operators.kinepack, name)("INVOKE_DEFAULT", True, **arguments)


def call_on_keys(name: str, arguments: dict[str, Any]) -> None:
    """As a click on its entry in the Key menu would."""
    with in_area(lower_editor()):
        getattr(operators.kinepack, name)("INVOKE_DEFAULT", True, **arguments)


def delete_rig() -> None:
    bpy.ops.object.delete()


def save(path: str) -> None:
    bpy.ops.wm.save_as_mainfile(filepath=path)


def open_file(path: str) -> None:
    bpy.ops.wm.open_mainfile(filepath=path)


def choose(name: str, value: Any) -> None:
    setattr(context.scene.kinepack, name, value)
    module("addon.ui.running").redraw(context)


def prefer(name: str, value: Any) -> None:
    setattr(context.preferences.addons["bl_ext.user_default.kinepack"].preferences, name, value)
    module("addon.ui.running").redraw(context)


def add_pop() -> None:
    curves = module("addon.scene.bindings").active_binding(context.object).fcurves
    curves.find('pose.bones["LeftArm"].rotation_euler', index=0).keyframe_points[199].co.y += 0.3


def set_up_scan(folder: str) -> None:
    """An armature in its first pose, with no action, and its clouds with Z up."""
    ply, turn = module("core.formats.ply"), module("core.motion.plain").Z_UP_TO_Y_UP
    for path in Path(folder).glob("*.ply"):
        cloud = ply.read_ply(path)
        ply.write_ply(path, ply.Cloud(cloud.points @ turn, cloud.normals @ turn, cloud.colours))
    set_up(f"{folder}/first.bvh")
    context.object.animation_data.action = None
    save(f"{Path(folder).parent}/take.blend")
    choose("points_folder", f"//{Path(folder).name}/")
    choose("take_path", "//take.kpk")


def play_take(frame: int) -> int:
    with in_area(viewport()):
        operators.kinepack.play_take(filepath=context.scene.kinepack.take_path)
    context.object.show_in_front, context.object.data.display_type = True, "STICK"
    ready(frame)
    return len(context.scene.objects["take"].data.vertices)


def state() -> dict[str, Any]:
    sidebar = next(region for region in viewport().regions if region.type == "UI")
    running, records = module("addon.ui.running").Run.current, module("addon.tasks.records")
    action = getattr(getattr(context.object, "animation_data", None), "action", None)
    session = context.window_manager.kinepack
    is_result = bool(action and action.kinepack.original)
    return {
        "tab": sidebar.active_panel_category,
        "windows": len(context.window_manager.windows),
        "playing": action and action.name,
        "report": records.report_of(action) if action else {},
        "edited": is_result and records.is_edited(action, True),
        "figures": is_result and module("addon.ui.result_layout").true_figures(action),
        "busy": bool(module("addon.ui.running").Run.under_way),
        "progress": running and running.status,
        "previewing": module("addon.ui.live_preview").is_working(),
        "overlay": module("addon.ui.overlay").shown() is not None,
        "objects": len(bpy.data.objects),
        "actions": [each.name for each in bpy.data.actions],
        "frame": context.scene.frame_current,
        "quality": module("addon.ui.quality").findings(context),
        "markers": action and len(action.pose_markers),
        "exported": records.parsed(session.exported),
    }


def serve() -> float:
    number = len(answered) + 1
    if (request := FOLDER / f"request{number}").exists():
        name, arguments = json.loads(request.read_text())
        answered.append(name)
        if name == "open_file":  # It closes the window that an override would hold.
            answer = globals()[name](*arguments)
        else:
            with context.temp_override(window=context.window_manager.windows[0]):
                answer = globals()[name](*arguments)
        (FOLDER / "answer").write_text(json.dumps(answer))
        (FOLDER / "answer").replace(FOLDER / f"answer{number}")
    return 0.05


context.preferences.view.show_splash = context.preferences.view.show_tooltips = False
context.preferences.view.use_save_prompt = context.preferences.inputs.use_mouse_continuous = False
context.preferences.system.viewport_aa = "FXAA"
time_steps()
bpy.app.timers.register(serve, first_interval=1, persistent=True)
