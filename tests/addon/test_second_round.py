"""The reference is the capture with the user's stretches in it, for every tool and every round."""

from pathlib import Path

import bpy
import numpy as np
import pytest
from motions import FIXTURES, creature
from scenes import add_mesh, animate, apart_mm, fcurves, keys_of, play, rig_from, save_and_reopen

from kinepack.addon.scene.bindings import active_binding
from kinepack.addon.tasks import headless, records
from kinepack.addon.tasks.comparison import compare
from kinepack.addon.transfer import files
from kinepack.core import Settings, decompress
from kinepack.core.jobs import run
from kinepack.core.pipeline.staying import OVER_NOTE

ops = bpy.ops.kinepack
FRAMES = range(1, 61)
TIP = 'pose.bones["b3"].rotation_euler'
OTHERS = slice(0, 18)  # The points of the three bones above the tip.


@pytest.fixture
def rig():
    return rig_from(creature(5, 60, bones=4, modes=("XYZ",)))


def compress(millimetres=5, **options):
    ops.compress_action(tolerance=millimetres / 1000, effort="FAST", **options)
    return report()


def report():
    return records.report_of(bpy.context.object.animation_data.action)


def curve(path=TIP, index=0):
    return fcurves(bpy.context.object).find(path, index=index)


def frames_of(fcurve):
    return [key.co.x for key in fcurve.keyframe_points]


def set_key(fcurve, place=2, change=0.3):
    """Key a new value between two keys. Returns the three frames."""
    before, after = frames_of(fcurve)[place : place + 2]
    frame = (before + after) // 2
    assert before < frame < after
    fcurve.keyframe_points.insert(frame, fcurve.evaluate(frame) + change)
    return before, frame, after


def select(chosen):
    for fcurve in fcurves(bpy.context.object):
        for key in fcurve.keyframe_points:
            key.select_control_point = chosen(fcurve, key.co.x)


@pytest.mark.parametrize("handles", ["ALIGNED", "AUTO", "FREE"])
def test_an_edit_stays_exactly_and_all_else_is_fitted_to_the_capture(rig, handles, tmp_path):
    capture = play(FRAMES)
    compress(10, handles=handles)
    first, frame, last = set_key(curve())
    stretch = np.arange(first, last + 0.1, 0.5)
    edited = [curve().evaluate(time) for time in stretch]
    untouched = [number for number, each in enumerate(FRAMES) if not first <= each <= last]
    for millimetres in (10, 1, 5):
        compress(millimetres, handles=handles)
        save_and_reopen(tmp_path / "a.blend")
        now = play(FRAMES)
        assert [curve().evaluate(time) for time in stretch] == pytest.approx(edited, abs=1e-5)
        assert [each for each in frames_of(curve()) if first < each < last] == [frame]
        assert apart_mm(capture[untouched], now[untouched]) <= millimetres + 0.003
        assert apart_mm(capture[:, OTHERS], now[:, OTHERS]) <= millimetres + 0.003
        assert sorted(bpy.data.actions.keys()) == ["creature", "creature Kinepack"]


def test_a_deleted_key_and_a_deleted_curve_stay_away(rig):
    compress()
    first, _, last = frames_of(curve())[1:4]
    curve().keyframe_points.remove(curve().keyframe_points[2])
    fcurves(rig).remove(curve(index=1))
    for millimetres in (1, 2):
        compress(millimetres)
        assert not [each for each in frames_of(curve()) if first < each < last]
        assert curve(index=1) is None


def test_a_locked_curve_stays_and_follows_the_capture_once_it_is_unlocked(rig):
    capture = play(FRAMES)
    compress(10)
    curve().lock, keys = True, keys_of(curve())
    compress(1)
    assert keys_of(curve()) == keys
    curve().lock = False
    compress(1)
    assert apart_mm(capture, play(FRAMES)) <= 1.003


def test_an_edit_is_spliced_into_a_capture_whose_flips_were_taken_out():
    rig = rig_from(creature(5, 60, bones=4, modes=("QUATERNION",)))
    for fcurve in (each for each in fcurves(rig) if each.data_path.endswith("quaternion")):
        for key in fcurve.keyframe_points[5:]:
            key.co.y *= -1
    compress()
    set_key(curve(TIP.replace("euler", "quaternion"), 1), change=0.05)
    edited = play(FRAMES)
    compress()
    assert apart_mm(edited, play(FRAMES)) <= 12


def test_edits_of_both_the_original_and_the_result_are_kept(rig):
    compress()
    frame = set_key(curve())[1]
    value = curve().evaluate(frame)
    ops.toggle_original()
    animate(rig, "location", 2, [0, 0.5], [1, 60])
    for key in curve(index=1).keyframe_points:
        key.co.y += 0.4
    raised = curve(index=1).evaluate(30)
    compress()
    assert curve().evaluate(frame) == value and curve("location", 2).evaluate(60) == 0.5
    assert curve(index=1).evaluate(30) == pytest.approx(raised, abs=0.1)


def test_the_figures_after_an_edit_are_measured_against_the_reference(rig):
    before = compress()
    set_key(curve())
    figures = run(compare(active_binding(rig), bpy.context.scene)).figures
    assert figures["keys_after"] == before["keys_after"] + 1
    assert figures["max_error_mm"] == pytest.approx(before["max_error_mm"], rel=0.5)


def test_an_export_has_the_action_once_with_its_edits_and_the_captures_detail(rig, tmp_path):
    capture = play(FRAMES)
    compress(20)
    set_key(curve(), 0)
    edited = play(FRAMES)
    ops.export_kpk(filepath=str(tmp_path / "a.kpk"), tolerance=0.001, scope="FILE", effort="FAST")
    assert decompress(tmp_path / "a.kpk").name == "creature" and len(bpy.data.actions) == 2
    ops.import_kpk(filepath=str(tmp_path / "a.kpk"))
    now = play(FRAMES)
    assert apart_mm(capture[:, OTHERS], now[:, OTHERS]) <= 1.003
    assert apart_mm(capture, now) > 5 and apart_mm(edited, now) < 30


def test_the_key_menu_leaves_gaps_in_the_selection_and_brings_detail_back(rig):
    capture = play(FRAMES)
    compress(8, sync="POSE")
    poses = frames_of(curve())
    chosen = (*poses[:3], *poses[-2:])
    gap = [key[:6] for key in keys_of(curve()) if poses[2] < key[0] < poses[-2]]
    select(lambda _, frame: frame in chosen)
    ops.compress_keys(tolerance=0.001, effort="FAST")
    left = [key[:6] for key in keys_of(curve()) if poses[2] < key[0] < poses[-2]]
    assert gap and np.array(left) == pytest.approx(np.array(gap), abs=1e-7)
    errors = np.linalg.norm(play(FRAMES) - capture, axis=-1).max(axis=1) * 1000
    assert errors[2 : int(poses[2]) - 4].max() <= 1.003 < errors.max()
    assert errors.max() <= report()["max_error_mm"] + 0.003
    assert bpy.context.scene.kinepack.tolerance == pytest.approx(0.001)


def test_the_key_menu_says_when_keys_that_stay_are_too_far_off(rig):
    capture, original = play(FRAMES), [curve().evaluate(frame) for frame in FRAMES]
    compress(20)
    others = [keys_of(each) for each in fcurves(rig) if each.data_path != TIP]
    select(lambda fcurve, _: fcurve.data_path == TIP)
    ops.compress_keys(tolerance=0.0005, effort="FAST")
    assert [keys_of(each) for each in fcurves(rig) if each.data_path != TIP] == others
    assert [curve().evaluate(frame) for frame in FRAMES[2:-2]] == pytest.approx(
        original[2:-2], abs=0.02
    )
    assert OVER_NOTE in report()["notes"]
    assert apart_mm(capture, play(FRAMES)) <= report()["max_error_mm"] + 0.003


@pytest.mark.parametrize("selects", [False, True])
def test_refit_keeps_the_times_and_the_values_that_were_set(rig, selects):
    capture = play(FRAMES)
    compress(2)
    root = 'pose.bones["b0"].rotation_euler'
    curve(root).keyframe_points.remove(curve(root).keyframe_points[2])
    curve(root).keyframe_points[4].co_ui.x += 1
    frame = set_key(curve())[1]
    value, times = curve().evaluate(frame), list(map(frames_of, fcurves(rig)))
    spoiled = apart_mm(capture[:, OTHERS], play(FRAMES)[:, OTHERS])
    others = [keys_of(each) for each in fcurves(rig) if each != curve(root)]
    select(lambda fcurve, _: selects and fcurve == curve(root))
    ops.refit()
    error = apart_mm(capture[:, OTHERS], play(FRAMES)[:, OTHERS])
    assert list(map(frames_of, fcurves(rig))) == times and curve().evaluate(frame) == value
    assert error < 0.7 * spoiled and error <= report()["max_error_mm"] + 0.003
    assert ([keys_of(each) for each in fcurves(rig) if each != curve(root)] == others) == selects
    assert len(bpy.data.actions) == 2


@pytest.mark.parametrize("edited_there", [False, True])
def test_a_result_of_release_2_goes_on_from_its_capture_after_an_edit(edited_there):
    files.open_file(FIXTURES / "v2.blend")
    rig = bpy.context.object
    assert records.HISTORY in rig.animation_data.action
    if edited_there:
        del rig.animation_data.action[records.HISTORY]
    ops.toggle_original()
    frames = range(1, int(rig.animation_data.action.frame_range[1]) + 1)
    capture = play(frames)
    ops.toggle_original()
    arm = 'pose.bones["LeftArm"].rotation_euler'
    key = curve(arm).keyframe_points[1]
    key.co_ui.y += 0.3
    frame, value = key.co
    compress(1)
    assert curve(arm).evaluate(frame) == value and len(bpy.data.actions) == 2
    assert rig.animation_data.action.kinepack.original.name == "walk" and not report()["notes"]
    foot = 6 * rig.pose.bones.find("RightFoot")
    assert apart_mm(capture[:, foot], play(frames)[:, foot]) <= 1.003


def test_a_result_of_version_3_still_knows_the_edits_of_both_its_rounds():
    files.open_file(FIXTURES / "v3.blend")
    settings = bpy.context.scene.kinepack
    assert (settings.handles, settings.poses, settings.extremes) == ("FREE", 9, False)
    compress(0.5)
    for bone, frame, value in (("b2", 21, 0.75), ("b1", 11, -0.5)):
        fcurve = curve(TIP.replace("b3", bone))
        assert fcurve.evaluate(frame) == value
        assert [each for each in frames_of(fcurve) if abs(each - frame) < 2] == [frame]
    assert report()["keys_after"] > 100 and not report()["notes"] and len(bpy.data.actions) == 2


def test_a_method_that_only_removes_keys_keeps_the_one_that_was_set(rig):
    compress()
    frame = set_key(curve())[1]
    value = curve().evaluate(frame)
    ops.compress_action(method="PERIODIC", keep=10)
    assert frame in frames_of(curve()) and curve().evaluate(frame) == value


def test_the_command_line_goes_on_from_the_reference_on_the_rig_that_plays_it(rig):
    twin = rig.copy()
    twin.name, twin.scale = "A smaller twin", (0.1,) * 3
    twin.animation_data_clear()
    bpy.context.scene.collection.objects.link(twin)
    capture = play(FRAMES)
    compress(20)
    bindings = headless.choose_bindings(Path(), None)[0]
    assert [binding.object for binding in bindings] == [rig]
    headless.replace_originals(
        run(headless.compress_open_file(bindings, Settings(tolerance="1mm")))
    )
    assert bpy.data.actions.keys() == ["creature"] and apart_mm(capture, play(FRAMES)) <= 1.003


def test_the_key_menu_brings_detail_back_on_a_rig_that_blender_poses(rig):
    reach = rig.pose.bones["b3"].constraints.new("IK")
    reach.target, reach.chain_count = add_mesh("Goal", [(0, 0, 0)]), 2
    reach.target.location = rig.pose.bones["b3"].tail
    capture = play(FRAMES)
    compress(20)
    select(lambda fcurve, _: fcurve.data_path == TIP)
    count = len(frames_of(curve()))
    ops.compress_keys(tolerance=0.001, effort="FAST")
    assert len(frames_of(curve())) > count
    assert apart_mm(capture, play(FRAMES)) <= report()["max_error_mm"] + 0.003
