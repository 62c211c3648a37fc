from dataclasses import replace

import bpy
import numpy as np
import pytest
from motions import FIXTURES, creature, walk
from scenes import (
    add_skin,
    apart_mm,
    compress,
    fcurves,
    key_count,
    keys_of,
    play,
    rig_from,
    save_and_reopen,
    sway,
)

import kinepack
from kinepack.addon.scene import compat
from kinepack.addon.scene.bindings import active_binding
from kinepack.addon.tasks import records
from kinepack.addon.tasks.compression import compress_for_export
from kinepack.addon.tasks.orders import Order
from kinepack.addon.transfer import files
from kinepack.addon.ui import overlay
from kinepack.addon.ui.operators import what_is_missing
from kinepack.addon.ui.panels import PRESETS
from kinepack.addon.ui.quality import findings
from kinepack.addon.ui.running import Run
from kinepack.core import Settings, decompress, write

ops = bpy.ops.kinepack


def test_one_click_makes_a_new_action_and_reports_what_blender_shows(rig):
    original, keys = rig.animation_data.action, [keys_of(c) for c in fcurves(rig)]
    groups = [c.group.name for c in fcurves(rig)]
    error = compress()
    result, report = rig.animation_data.action, records.report_of(rig.animation_data.action)
    assert result != original and original.use_fake_user
    assert [
        keys_of(c) for c in compat.fcurves(original, compat.slot_of(rig.animation_data))
    ] == keys
    assert [c.group.name for c in fcurves(rig)] == groups
    assert (report["keys_before"], report["keys_after"]) == (40 * 66, key_count(rig))
    assert key_count(rig) < 0.25 * 40 * 66
    assert 0.7 < error <= report["max_error_mm"] + 0.003 <= 1.003
    assert {k.handle_left_type for c in fcurves(rig) for k in c.keyframe_points} == {"ALIGNED"}
    assert report["worst_bones"][0][:2] == [
        report["worst_bone"],
        pytest.approx(report["max_error_mm"]),
    ]
    before = play(range(1, 41, 3))
    for fcurve in fcurves(rig):
        fcurve.update()  # As any edit does. It must not shift the handles.
    assert apart_mm(before, play(range(1, 41, 3))) < 0.01


def test_switching_jumping_and_compressing_again(rig, tmp_path):
    original = rig.animation_data.action
    ops.compress_action(effort="FAST")
    report = records.report_of(rig.animation_data.action)
    ops.jump_to_error()
    assert (bpy.context.scene.frame_current, rig.data.bones.active.name) == (
        report["worst_frame"],
        report["worst_bone"],
    )
    ops.compress_action(tolerance=0.01, effort="FAST")
    assert records.report_of(rig.animation_data.action)["keys_before"] == 40 * 66
    assert len(bpy.data.actions) == 2
    ops.toggle_original()
    assert rig.animation_data.action == original and key_count(rig) == 40 * 66
    save_and_reopen(tmp_path / "a.blend")
    ops.toggle_original()
    assert key_count(bpy.context.object) < report["keys_after"]


def test_undo(rig):
    bpy.ops.ed.undo_push()
    bpy.ops.ed.undo_push()
    ops.compress_action(effort="FAST")
    bpy.ops.ed.undo_push()
    bpy.ops.ed.undo()
    assert len(bpy.data.actions) == 1 and key_count(bpy.context.object) == 40 * 66


def test_the_tolerance_is_in_scene_units(rig):
    bpy.context.scene.unit_settings.scale_length = 0.5
    ops.compress_action(tolerance=0.004, effort="FAST")
    assert records.report_of(rig.animation_data.action)["tolerance_mm"] == pytest.approx(2)


def test_a_preset_fills_the_panel_and_a_script_can_aim_at_a_share(rig):
    preset = next(PRESETS.glob("Crowd*"))
    bpy.ops.script.execute_preset(filepath=str(preset), menu_idname="KINEPACK_PT_presets")
    assert (bpy.context.scene.kinepack.aim, bpy.context.scene.kinepack.tolerance) == (
        "LENGTH",
        pytest.approx(0.005),
    )
    ops.compress_action(keep=20, effort="FAST")
    assert key_count(rig) == pytest.approx(0.2 * 40 * 66, rel=0.02)


def test_what_to_select():
    assert what_is_missing(bpy.context) == "Select an animated armature"
    bpy.ops.object.armature_add()
    assert what_is_missing(bpy.context) == "Give this armature an action"
    assert not ops.compress_action.poll()


@pytest.mark.parametrize(
    "options", [{"tolerance": 0}, {"keep": -1}, {"keep_frames": "ten"}, {"only_selected": True}]
)
def test_a_bad_setting_is_one_clear_error(rig, options):
    for bone in rig.pose.bones:
        compat.select(bone, False)
    with pytest.raises(RuntimeError, match=r"above|frame numbers|no bone is selected") as caught:
        ops.compress_action(**options)
    assert "Traceback" not in str(caught.value) and len(bpy.data.actions) == 1


@pytest.mark.parametrize("event", ["escape", "undo", "delete", "open"])
def test_an_interrupted_run_leaves_nothing_behind(rig, event):
    rig.pose.bones["Head"].constraints.new("LIMIT_ROTATION")
    bpy.context.scene.frame_set(7)
    bpy.ops.ed.undo_push()
    bpy.ops.ed.undo_push()
    action, pose = rig.animation_data.action, [bone.matrix.copy() for bone in rig.pose.bones]
    running = Run(
        compress_for_export([Order(active_binding(rig), Settings())], bpy.context.scene),
        [rig, action],
    )
    for _ in range(150):
        running.step(0)
    assert (rig.animation_data.action, len(bpy.data.actions), bpy.context.scene.frame_current) == (
        action,
        1,
        7,
    )
    assert [bone.matrix for bone in rig.pose.bones] == pose
    {
        "escape": running.cancel,
        "undo": bpy.ops.ed.undo,
        "delete": bpy.ops.object.delete,
        "open": files.start_empty,
    }[event]()
    running.step()
    assert running.cancelled and not running.finished and Run.current is None
    assert len(bpy.data.actions) == (event != "open")


def test_selected_bones_a_range_and_kept_frames(rig):
    before = {(c.data_path, c.array_index): [k[:2] for k in keys_of(c)] for c in fcurves(rig)}
    for bone in rig.pose.bones:
        compat.select(bone, bone.name == "Spine")
    bpy.context.scene.timeline_markers.new("hit", frame=17)
    compress(
        only_selected=True,
        use_frame_range=True,
        frame_start=10,
        frame_end=30,
        keep_frames="21",
        keep_markers=True,
    )
    for fcurve in fcurves(rig):
        old, new = before[fcurve.data_path, fcurve.array_index], [k[:2] for k in keys_of(fcurve)]
        assert (new[:10], new[-11:]) == (old[:10], old[-11:])
        assert (len(new) < 30) == ("Spine" in fcurve.data_path)
        assert {17, 21} <= {frame for frame, _ in new}


def test_a_bones_own_tolerance_is_kept_in_the_file(rig, tmp_path):
    rig.pose.bones["Head"].kinepack_own_tolerance = 0.0001
    save_and_reopen(tmp_path / "a.blend")
    head = bpy.context.object.pose.bones["Head"]

    def tips():
        return np.array(
            [(bpy.context.scene.frame_set(f), head.tail.copy())[1] for f in range(1, 41)]
        )

    before = tips()
    ops.compress_action(tolerance=0.001, effort="FAST")
    assert apart_mm(before, tips()) <= 0.103


@pytest.mark.parametrize(("scope", "count"), [("ACTION", 1), ("OBJECT", 2), ("FILE", 3)])
def test_all_actions_in_one_go(rig, scope, count):
    rig_from(creature(0, 10))
    rig.animation_data.action.use_fake_user, rig.animation_data.action = True, None
    sway(rig, "Spine", "rotation", 0.2)
    bpy.context.view_layer.objects.active = rig
    ops.compress_action(scope=scope, effort="FAST")
    assert sum(bool(action.kinepack.original) for action in bpy.data.actions) == count


def test_the_overlay_holds_the_originals_pose_and_the_error(rig):
    add_skin(rig)
    bpy.context.scene.frame_set(9)
    hips = rig.pose.bones["Hips"].head.copy()
    ops.compress_action(effort="FAST")
    ops.toggle_overlay()
    shown = overlay.shown()
    assert np.allclose(shown.original[8, 0], hips, atol=1e-5)
    assert shown.errors_mm.max() == pytest.approx(
        records.report_of(rig.animation_data.action)["max_error_mm"], abs=0.003
    )
    ops.toggle_overlay()
    assert overlay.shown() is None


def test_wavelet_bakes_and_saves_the_bytes_that_it_played(rig, tmp_path):
    compress(method="WAVELET", effort="FAST")
    report, baked = records.report_of(rig.animation_data.action), play(range(1, 41))
    save_and_reopen(tmp_path / "a.blend")
    ops.save_kpk(filepath=str(tmp_path / "a.kpk"))
    assert (tmp_path / "a.kpk").stat().st_size == report["file_bytes"]
    files.start_empty()
    ops.import_kpk(filepath=str(tmp_path / "a.kpk"))
    assert apart_mm(baked, play(range(1, 41))) < 0.01
    assert bpy.context.scene.render.fps == 60


def test_export_leaves_the_scene_and_import_matches_bones_by_name(rig, tmp_path, capfd):
    before = play(range(1, 41))
    ops.export_kpk(filepath=str(tmp_path / "a.kpk"), tolerance=0.001, effort="FAST")
    assert len(bpy.data.actions) == 1 and decompress(tmp_path / "a.kpk").name == "walk"
    for bone in rig.pose.bones:
        bone.rotation_mode = "QUATERNION"
    ops.import_kpk(filepath=str(tmp_path / "a.kpk"))
    assert len(bpy.data.objects) == 1 and apart_mm(before, play(range(1, 41))) <= 1.003
    rig.data.bones["Head"].name = "Skull"
    capfd.readouterr()
    ops.import_kpk(filepath=str(tmp_path / "a.kpk"))
    assert "Not on this rig: Head" in "".join(capfd.readouterr())


def test_amc_import_and_a_damaged_file(rig, tmp_path):
    write(tmp_path / "a.amc", walk(40, fps=60))
    ops.import_amc(filepath=str(tmp_path / "a.amc"), onto_selected=False)
    bpy.context.scene.frame_set(20)
    assert (
        bpy.context.object.pose.bones["LeftHand"].head - rig.pose.bones["LeftHand"].head
    ).length < 1e-5
    (tmp_path / "b.kpk").write_bytes((FIXTURES / "v1.kpk").read_bytes()[:-5])
    with pytest.raises(RuntimeError, match=r"b\.kpk: the file is cut short"):
        ops.import_kpk(filepath=str(tmp_path / "b.kpk"))
    assert len(bpy.data.actions) == 2


def test_settings_saved_by_version_1_still_open():
    files.open_file(FIXTURES / "v1.blend")
    settings, rig = bpy.context.scene.kinepack, bpy.context.object
    assert (settings.method, settings.aim, settings.effort, settings.keep_frames) == (
        "WAVELET",
        "LENGTH",
        "BEST",
        "3",
    )
    assert rig.pose.bones["b1"].kinepack_own_tolerance == pytest.approx(0.0005)
    assert records.report_of(rig.animation_data.action)["method"] == "wavelet"
    assert ops.save_kpk.poll() and ops.toggle_overlay() == ops.toggle_original() == {"FINISHED"}
    assert rig.animation_data.action.name == "creature"


def test_unregistering_takes_everything_out():
    kinepack.unregister()
    try:
        assert not hasattr(bpy.types.Scene, "kinepack") and not hasattr(
            bpy.types, "KINEPACK_PT_view3d"
        )
        assert not [h for h in bpy.app.handlers.load_pre if "kinepack" in h.__module__]
    finally:
        kinepack.register()


def test_a_name_too_long_for_blender_still_gets_its_curves():
    clip = walk(5)
    names = ("H" * 300, *clip.skeleton.names[1:])
    assert len(fcurves(rig_from(replace(clip, skeleton=replace(clip.skeleton, names=names))))) == 66


def test_vq_with_a_codebook_and_a_preview(tmp_path):
    rig_from(walk(12, fps=60))
    codebook, path = str(FIXTURES / "v1.kpb"), str(tmp_path / "a.kpk")
    frames = range(1, 13)
    before = play(frames)
    ops.compress_action(method="VQ_PREVIEW")
    assert 1 < apart_mm(before, play(frames)) < 200
    ops.toggle_original()
    compress(frames, method="VQ", codebook=codebook, coder="BASE", sampling="FIXED")
    baked = play(frames)
    ops.save_kpk(filepath=path)
    with pytest.raises(RuntimeError, match="needs the codebook"):
        ops.import_kpk(filepath=path)
    ops.import_kpk(filepath=path, codebook=codebook)
    assert apart_mm(baked, play(frames)) < 0.01


def test_analyze_finds_a_pop_jumps_there_and_suggests_a_tolerance(rig):
    curve = fcurves(rig).find('pose.bones["LeftArm"].rotation_euler', index=0)
    curve.keyframe_points[24].co.y += 0.3
    ops.analyze()
    found, scene = findings(bpy.context), bpy.context.scene
    (glitch,) = found["glitches"]
    assert (glitch["kind"], glitch["bone"], glitch["frame"]) == ("pop", "LeftArm", 25)
    ops.jump_to_error(bone=glitch["bone"], frame=glitch["frame"])
    assert (scene.frame_current, rig.data.bones.active.name) == (25, "LeftArm")
    ops.use_suggested_tolerance()
    assert scene.kinepack.aim == "LENGTH"
    assert scene.kinepack.tolerance * 1000 == pytest.approx(found["suggested_tolerance_mm"])
