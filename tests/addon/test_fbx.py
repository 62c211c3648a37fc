"""Every route from FBX gets the file's own motion, and every route to FBX ends in the reducer."""

import bpy
import numpy as np
import pytest
from exports import character, triangle
from scenes import animate
from synthetic_fbx import SyntheticFbx, arm, set_properties, waves

from kinepack.addon.transfer import files
from kinepack.addon.transfer.baking import Baker
from kinepack.addon.transfer.fbx_export import export_fbx_job
from kinepack.addon.transfer.staging import ExportStage, scene_objects
from kinepack.core import Settings
from kinepack.core.exchange.fbx.method import fbx_settings
from kinepack.core.formats.fbx.meshes import read_meshes
from kinepack.core.formats.fbx.nodes import ROTATION, SCALING, TRANSLATION, as_matrices
from kinepack.core.formats.fbx.scene import read_scene
from kinepack.core.jobs import run
from kinepack.core.notes import Notes


def show(frame):
    bpy.context.scene.frame_set(int(frame), subframe=frame % 1)
    return bpy.context.evaluated_depsgraph_get()


def off_mm(path, frames, offset=0):
    """Return how far the scene's joints and vertices are from those of the file's first take."""
    scene = read_scene(path)
    frames = np.array(frames, float)
    values = scene.takes[0].values(frames + offset)
    worlds = as_matrices(scene.metres_per_unit * scene.nodes.pose(values, len(frames)))
    names = [model.name for model in scene.nodes.models]
    gaps = []
    for sample, frame in enumerate(frames):
        graph = show(frame)
        for obj in (each.evaluated_get(graph) for each in bpy.data.objects):
            for bone in obj.pose.bones if obj.pose else ():
                true = worlds[names.index(bone.name), sample, :3, 3]
                gaps.append(true - obj.matrix_world @ bone.head)
        for mesh in read_meshes(scene):
            obj = bpy.data.objects[names[mesh.node]].evaluated_get(graph)
            shown = [obj.matrix_world @ vertex.co for vertex in obj.data.vertices]
            gaps += list(mesh.posed(worlds[:, sample], values, sample) - shown)
    return 1000 * np.linalg.norm(gaps, axis=1).max()


@pytest.mark.parametrize("with_light", [False, True])  # Blender 5.0 then needs its newer importer.
def test_what_blenders_importer_misreads_is_corrected(tmp_path, with_light):
    file, (shoulder, elbow, wrist, geometry, layer) = arm(12, binary=False, fps=30 / 1.001)
    set_properties(elbow, {"InheritType": 2, "RotationPivot": (1, 2, 0), "PostRotation": (0, 9, 0)})
    file.animate(layer, shoulder, SCALING, 1.3 + waves(5, 12, 0.2))
    eased = file.keys([28, 40, 30], [1, 6, 12], 0x108)
    file.animate(layer, wrist, TRANSLATION, [eased, file.keys([0, 9], [1, 8], 2), eased])
    file.objects.remove(file.objects.of_kind("AnimationCurve")[-1:])
    stages = {percent: np.full((9, 3), offset) for percent, offset in ((50, 4.0), (100, -3.0))}
    bulge = file.blend_shape(geometry, "Bulge", stages)
    file.animate(layer, bulge, "DeformPercent", [np.linspace(0, 120, 12)])
    watch = file.node("watch", elbow, "Mesh", GeometricTranslation=(1, 2, 3))
    file.mesh(watch, np.eye(3))
    file.animate(layer, watch, ROTATION, waves(6, 12, 20))
    file.animate(file.layer(layer, Weight=50.0), elbow, ROTATION, waves(7, 12, 20))
    if with_light:
        file.node("lamp", kind="Light")
    path = file.save(tmp_path / "a.fbx")
    assert files.open_file(path) == []
    assert off_mm(path, [1, 3, 7, 7.98, 8, 12]) < 0.02
    assert not any("kinepack" in name for obj in bpy.data.objects for name in obj.keys())  # noqa: SIM118
    assert bpy.data.objects["sleeve"].data.shape_keys.key_blocks.keys()[1] == "Bulge"


def test_a_skin_that_was_bound_to_scaled_bones_follows_them(tmp_path):
    file = SyntheticFbx()
    root = file.node("root", Lcl_Scaling=(3, 3, 3))
    tip = file.node("tip", root, Lcl_Translation=(10, 0, 0))
    file.skin(file.mesh(file.node("skin", kind="Mesh"), 30 * np.eye(3)), {tip: [1, 1, 1]})
    file.animate(file.take("Take", 5), tip, ROTATION, waves(0, 5, 40))
    assert files.open_file(path := file.save(tmp_path / "a.fbx")) == []
    assert off_mm(path, [1, 5]) < 0.02


def test_what_blender_cannot_show_is_named_with_its_distance(tmp_path):
    file = SyntheticFbx()
    parent = file.node("parent", kind="Null", Lcl_Scaling=(3, 1, 1))
    child = file.node("child", parent, "Mesh", InheritType=2)
    file.mesh(child, 30 * np.eye(3))
    file.animate(file.take("Take", 3), child, ROTATION, [[0, 0, 0], [0, 0, 0], [0, 45, 90]])
    path = file.save(tmp_path / "a.fbx")
    (note,) = files.open_file(path)
    assert f'mesh "child" is up to {off_mm(path, [1, 2, 3]):.4g} mm' in note


def test_an_fbx_that_was_opened_keeps_its_times_and_what_is_hidden(tmp_path):
    file = SyntheticFbx()
    file.node("hidden", kind="Null").set_property("Visibility", "Visibility", "A", "D", 0.0)
    keys = file.keys([0, 5], [11, 21])
    file.animate(file.take("Take", 31, 6), file.node("prop", kind="Null"), TRANSLATION, [keys] * 3)
    files.open_file(file.save(tmp_path / "a.fbx"))
    assert files.save(tmp_path / "b.fbx") == []
    (take,) = read_scene(tmp_path / "b.fbx").takes
    assert (take.span, take.stated_span) == ((11, 21), (6, 31))
    files.open_file(tmp_path / "b.fbx")
    assert bpy.data.objects["hidden"].hide_viewport


def test_a_step_that_was_written_as_a_short_ramp_comes_back(tmp_path):
    file = SyntheticFbx()
    keys = file.keys([0, 0, 50, 50], [1, 3.992, 4, 6])
    file.mesh(prop := file.node("prop", kind="Mesh"), np.eye(3))
    file.animate(file.take("Take", 6), prop, TRANSLATION, [keys] * 3)
    assert files.open_file(path := file.save(tmp_path / "a.fbx")) == []
    assert off_mm(path, [3.5, 3.9, 4, 4.5]) < 0.02


def test_lenses_and_keyed_custom_properties_go_there_and_back(tmp_path):
    camera = bpy.data.objects.new("Camera", bpy.data.cameras.new("Camera"))
    bpy.context.scene.collection.objects.link(camera)
    camera["shake"] = 0.0
    animate(camera, '["shake"]', 0, [0, 2, 1])
    animate(camera.data, "lens", 0, [20, 30, 50])
    animate(camera.data, "dof.focus_distance", 0, [1, 4, 9])
    for action in bpy.data.actions:
        action["kinepack_take"] = "Shot"
    assert files.save(tmp_path / "a.fbx") == files.open_file(tmp_path / "a.fbx") == []
    show(2)
    camera = bpy.data.objects["Camera"]
    found = camera["shake"], camera.data.lens, camera.data.dof.focus_distance
    assert found == pytest.approx((2, 30, 4), rel=1e-5)


def test_a_turn_through_gimbal_lock_holds_between_frames(tmp_path):
    prop = triangle()
    prop.parent, prop.rotation_mode = triangle("Base"), "QUATERNION"
    halves = np.radians([84, 88, 92, 96]) / 2
    for index, values in enumerate(
        [np.cos(halves), 0.005 + 0 * halves, np.sin(halves), 0 * halves]
    ):
        animate(prop, "rotation_quaternion", index, values)
    files.save(path := tmp_path / "a.fbx")
    assert off_mm(path, np.arange(1, 4, 0.3)) < 1


@pytest.mark.parametrize("interpolation", ["linear", "spline"])
def test_a_scene_is_reduced_and_stays_as_it_was(tmp_path, interpolation):
    rig = character(frames=30)
    for fcurve in ExportStage([rig]).takes[0].bindings[0].fcurves:
        for key in fcurve.keyframe_points:
            key.co.x += 100
    settings = Settings(
        tolerance="2mm", effort="fast", interpolation=interpolation, keep_frames=[117]
    )
    baker = Baker(ExportStage(scene_objects()), Notes(), fbx_settings(settings))
    before = len(bpy.data.collections), rig.data.pose_position, bpy.context.scene.frame_current
    data, reports = run(export_fbx_job(tmp_path / "a.fbx", baker))
    assert before == (
        len(bpy.data.collections),
        rig.data.pose_position,
        bpy.context.scene.frame_current,
    )
    (path := tmp_path / "a.fbx").write_bytes(data)
    (report,) = baker.from_source(reports)
    assert 0.1 < off_mm(path, range(101, 131), offset=-100) <= report.max_error_mm + 0.01 <= 2.01
    curves = [stored.curve for stored in read_scene(path).takes[0].curves]
    assert all(17 in curve.times for curve in curves if not curve.is_flat)
    assert report.keys_after < 0.7 * report.keys_before and not list(baker.notes)
