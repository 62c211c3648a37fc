"""The wait for a control rig, a chain of objects, and a rig beside scenery."""

import importlib
import tempfile
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from scipy import ndimage
from synthetic import walk

from kinepack.addon.scene import compat
from kinepack.addon.scene.clips import bone_path
from kinepack.addon.scene.keyframes import write_samples
from kinepack.addon.tasks import headless
from kinepack.addon.transfer import files
from kinepack.core import Settings, jobs
from kinepack.core.silence import silence

from .common import cmu_bvh, judge, judged, table
from .timing import Timing, time_command

RIGIFY_CLIP, RIGIFY_TOLERANCE = "06_14.bvh", "1mm"
LINKS, LINK_METRES, FRAMES = 6, 0.4, 90


def run() -> None:
    with tempfile.TemporaryDirectory() as temporary:
        _rigify(Path(temporary))
        _pairs(Path(temporary))


def _compress(source: Path, *options: str) -> Timing:
    result = source.with_name("result.blend")
    result.unlink(missing_ok=True)
    return time_command("compress", source, "-o", result, *options)


def _rigify(folder: Path) -> None:
    judge()  # Puts the outside tools on the path.
    with silence():
        source = importlib.import_module("rigify_take").make(
            cmu_bvh(RIGIFY_CLIP), folder / "rigify.blend"
        )
    timing = _compress(source, "--tolerance", RIGIFY_TOLERANCE)
    report = timing.reports[0]
    figures = judged(source, folder / "result.blend", report["tolerance_mm"])
    error = max(figures["max_mm"], figures["skin_max_mm"])
    row = [f"{timing.cpu_seconds:.1f} s", report["keys_after"], f"{error:.2f}"]
    title = (
        f"Rigify: {report['frames']} frames, {report['keys_before']:,} keys, within "
        f"{report['tolerance_mm']:.2f} mm, in {_poses(source) / report['frames']:.1f} playbacks"
    )
    table(title, ["CPU time", "Keys", "Largest error, mm"], [row])


def _poses(source: Path) -> int:
    """How often Blender is asked for a frame while the file is compressed."""
    files.open_file(source)
    asked: list[None] = []
    handlers: Any = bpy.app.handlers.frame_change_post
    handlers.append(lambda *_: asked.append(None))
    bindings = headless.choose_bindings(source, None)[0]
    jobs.run(headless.compress_open_file(bindings, Settings(tolerance=RIGIFY_TOLERANCE)))
    handlers.pop()
    return len(asked)


def _pairs(folder: Path) -> None:
    scenes = {
        "A chain of bones": _bone_chain,
        "The same chain of objects": _object_chain,
        "A constrained rig": _constrained_rig,
        "The same beside scenery": _rig_beside_scenery,
    }
    rows = []
    for name, build in scenes.items():
        files.start_empty()
        build()
        files.save_blend(folder / "scene.blend")
        timing = _compress(folder / "scene.blend")
        rows.append([name, f"{timing.cpu_seconds:.2f} s", timing.total("keys_after")])
    table("Scenes", ["", "CPU time", "Keys"], rows)


def _add(name: str, data: Any) -> Any:
    obj = bpy.data.objects.new(name, data)
    scene: Any = bpy.context.scene
    scene.collection.objects.link(obj)
    scene.frame_end = FRAMES
    return obj


def _sway(obj: Any, path: str, seed: int) -> None:
    data = obj.animation_data_create()
    if not data.action:
        compat.assign(data, *compat.new_action(obj.name, obj))
    angles = ndimage.gaussian_filter1d(np.random.default_rng(seed).normal(size=(3, FRAMES)), 5)
    for index, values in enumerate(angles):
        fcurve = compat.new_fcurve(data.action, compat.slot_of(data), path, index)
        write_samples(fcurve, np.arange(1.0, FRAMES + 1), values, 2)


def _link(number: int) -> Any:
    mesh = bpy.data.meshes.new(f"Link {number}")
    sides = (-0.05, 0.05)
    mesh.from_pydata([(x, y, z) for x in sides for y in (0, LINK_METRES) for z in sides], [], [])
    return _add(mesh.name, mesh)


def _object_chain() -> None:
    parent = None
    for number in range(LINKS):
        link = _link(number)
        link.parent, link.location.y = parent, LINK_METRES if parent else 0
        _sway(link, "rotation_euler", number)
        parent = link


def _bone_chain() -> None:
    layer: Any = bpy.context.view_layer
    rig = layer.objects.active = _add("Chain", bpy.data.armatures.new("Chain"))
    bpy.ops.object.mode_set(mode="EDIT")
    parent = None
    for number in range(LINKS):
        bone = rig.data.edit_bones.new(f"Link {number}")
        bone.head.y, bone.tail.y = number * LINK_METRES, (number + 1) * LINK_METRES
        bone.parent, parent = parent, bone
    bpy.ops.object.mode_set(mode="OBJECT")
    for number, bone in enumerate(rig.pose.bones):
        bone.rotation_mode, link = "XYZ", _link(number)
        link.parent, link.parent_type, link.parent_bone = rig, "BONE", bone.name
        link.location.y = -LINK_METRES  # It hangs from the bone's tail.
        _sway(rig, f"{bone_path(bone.name)}.rotation_euler", number)


def _constrained_rig() -> None:
    files.open_clips([walk(FRAMES)])
    rig: Any = bpy.context.object
    rig.pose.bones["Head"].constraints.new("LIMIT_ROTATION")


def _rig_beside_scenery() -> None:
    _constrained_rig()
    bpy.ops.mesh.primitive_grid_add(x_subdivisions=300, y_subdivisions=300, size=50)
    sea: Any = bpy.context.object
    sea.modifiers.new("Wave", "WAVE")
