"""Handle types and key types, as Blender itself keeps and plays them."""

from dataclasses import replace

import bpy
import numpy as np
import pytest
from motions import creature
from scenes import animate, fcurves, rig_from

from kinepack.addon.scene.bindings import all_bindings
from kinepack.addon.scene.key_tables import read_table
from kinepack.addon.scene.keyframes import read_curve, write_curve
from kinepack.addon.tasks import headless
from kinepack.core import Settings, compress, jobs
from kinepack.core.keys.bezier_adapter import BezierAdapter
from kinepack.core.motion import curve_chain
from kinepack.core.motion.curve import AUTO_CLAMPED, BEZIER, Curve


def compress_scene(**options):
    outcomes = jobs.run(headless.compress_open_file(all_bindings(), Settings(**options)))
    headless.replace_originals(outcomes)
    return outcomes[0].result


def types_of(key):
    return key.handle_left_type, key.handle_right_type


def assert_blender_plays(rig, clip):
    """Even after it has worked all automatic handles out again."""
    times, wanted = np.arange(1, clip.times[-1], 0.5), []
    for fcurve in fcurves(rig):
        fcurve.update()
        wanted.append([fcurve.evaluate(time) for time in times])
    assert np.allclose(sorted(clip.at(times).tolist()), sorted(wanted), atol=5e-6, rtol=0)


@pytest.mark.parametrize("sync", ["channel", "bone"])
def test_auto_handles_are_blenders_own_and_follow_a_moved_key(sync):
    rig = rig_from(creature(1, frames=60, bones=2, modes=("XYZ",)))
    result = compress_scene(tolerance="4mm", handles="auto", sync=sync)
    assert result.report.keys_after < 0.4 * result.report.keys_before
    types = {types_of(key) for fcurve in fcurves(rig) for key in fcurve.keyframe_points}
    assert types == {("AUTO_CLAMPED", "AUTO_CLAMPED")}
    assert_blender_plays(rig, result.clip)

    fcurve = max(fcurves(rig), key=lambda each: len(each.keyframe_points))
    fcurve.keyframe_points[3].co.y += 5
    fcurve.update()
    key = fcurve.keyframe_points[3]
    assert key.handle_left.y == key.handle_right.y == key.co.y


def test_an_end_at_full_speed_is_not_levelled():
    clip = creature(1, frames=30, bones=2, modes=("XYZ",))
    clip.values[3] = 0.05 * clip.times
    result = compress(clip, tolerance="2mm", handles="auto")
    assert result.clip.curves[3].slope(0, 1) == pytest.approx(0.05, rel=0.2)
    assert all((curve.interpolation == BEZIER).all() for curve in result.clip.curves)
    assert "do not have Auto Clamped handles" in result.report.notes[-1]


def test_a_stored_file_gets_its_auto_handles_back():
    result = compress(creature(1, bones=2, modes=("XYZ",)), tolerance="4mm", handles="auto")
    for curve in result.clip.curves:
        object.__setattr__(curve, "handle_types", None)  # A .kpk holds the shape alone.
    rig = rig_from(result.clip)
    types = {types_of(key) for fcurve in fcurves(rig) for key in fcurve.keyframe_points}
    assert types == {("AUTO_CLAMPED", "AUTO_CLAMPED")}


@pytest.mark.parametrize("handles", [None, "auto"])
def test_hand_keys_that_stay_keep_their_types(handles):
    bpy.ops.object.empty_add()
    empty, times = bpy.context.object, np.arange(1, 122, 3)
    curves = [
        animate(empty, "location", axis, np.cos((times - 1) * np.pi / half), times, 2)
        for axis, half in enumerate((30, 60, 24))
    ]
    for number, key in enumerate(key for fcurve in curves for key in fcurve.keyframe_points):
        kind = {20: "VECTOR", 51: "FREE", 61: "ALIGNED", 71: "AUTO"}.get(number, "AUTO_CLAMPED")
        key.handle_left_type = key.handle_right_type = kind
        key.type = ("BREAKDOWN", "EXTREME", "KEYFRAME")[number % 3]

    def keys():
        for fcurve in fcurves(empty):
            fcurve.update()
        return {
            (fcurve.array_index, key.co.x): (key.type, types_of(key))
            for fcurve in fcurves(empty)
            for key in fcurve.keyframe_points
        }

    before = keys()
    result = compress_scene(tolerance="10mm", handles=handles)
    stayed = {place: types for place, types in keys().items() if place in before}
    assert 15 < len(stayed) <= result.report.keys_after < 0.6 * len(before)
    assert stayed == {place: before[place] for place in stayed}
    assert stayed[0, 61][1] == ("VECTOR", "VECTOR")
    assert_blender_plays(empty, result.clip)


@pytest.mark.parametrize("handles, first", [("auto", 86_400), ("auto", 10**6), ("free", 10**6)])
def test_late_frames_play_as_measured(handles, first):
    clip = creature(1, frames=40, bones=2, modes=("XYZ",))
    clip = replace(clip, times=clip.times + first)
    result = compress(clip, tolerance="0.2mm", handles=handles)
    assert result.report.keys_after < 0.6 * result.report.keys_before
    bpy.ops.object.empty_add()
    fcurve = animate(bpy.context.object, "location", 0, [0, 1])
    for curve in result.clip.curves:
        write_curve(fcurve, replace(curve, origins=None))
        fcurve.update()
        assert np.allclose(list(map(fcurve.evaluate, clip.times)), curve.at(clip.times), atol=1e-6)
        assert np.array_equal(read_curve(fcurve).handle_types, curve.handle_types)


def test_auto_clamped_and_key_types_reach_a_curve_without_smoothing():
    rig = rig_from(creature(1, frames=60, bones=2, modes=("XYZ",)))
    for fcurve in fcurves(rig):
        fcurve.auto_smoothing = "NONE"
    result = compress_scene(tolerance="4mm", handles="auto", extremes=True, sync="bone")
    keys = [key for fcurve in fcurves(rig) for key in fcurve.keyframe_points]
    assert set(map(types_of, keys)) == {("AUTO_CLAMPED", "AUTO_CLAMPED")}
    assert {key.type for key in keys} == {"KEYFRAME", "EXTREME", "BREAKDOWN"}
    assert_blender_plays(rig, result.clip)


def test_keys_that_blender_would_merge_are_written_as_they_are():
    bpy.ops.object.empty_add()
    fcurve = animate(bpy.context.object, "location", 0, [0, 1])
    curve = Curve.linear(np.array([1, 2, 2.005, 3]), np.array([0, 1, 1.25, 0]))
    write_curve(fcurve, replace(curve, handle_types=np.full((4, 2), AUTO_CLAMPED)))
    assert np.allclose(read_curve(fcurve).keys, curve.keys)


def edited_capture(dense_frames):
    """Keys ten frames apart, and then one on each frame up to an end at full speed."""
    bpy.ops.object.empty_add()
    times = np.append(np.arange(1, 200, 10), 200 + np.arange(dense_frames))
    for axis in range(3):
        values = np.sin(times / (25 + 5 * axis)) + 0.05 * np.maximum(times - 191, 0)
        animate(bpy.context.object, "location", axis, values, times, BEZIER)
    return bpy.context.object


def test_the_dense_part_of_an_edited_capture_is_not_taken_for_hand_keys():
    empty = edited_capture(60)
    result = compress_scene(tolerance="5mm", sync="bone")
    late = [key for fcurve in fcurves(empty) for key in fcurve.keyframe_points if key.co.x > 205]
    assert set(map(types_of, late)) <= {("ALIGNED", "ALIGNED")}
    assert_blender_plays(empty, result.clip)


@pytest.mark.parametrize("dense_frames, sync", [(5, "bone"), (7, "channel")])
def test_hand_keys_give_up_automatic_handles_before_the_last_resort(
    dense_frames, sync, monkeypatch
):
    resorts = []
    restore = BezierAdapter.restore_source
    monkeypatch.setattr(
        BezierAdapter, "restore_source", lambda *given: resorts.append(1) or restore(*given)
    )
    empty = edited_capture(dense_frames)
    frames = np.arange(1, 200 + dense_frames)
    for axis in range(3):  # With these, most keys of the action are not automatic.
        animate(empty, "rotation_euler", axis, np.sin(frames / (1.5 + axis)), frames)
    result = compress_scene(tolerance="5mm", sync=sync)
    assert not resorts
    assert_blender_plays(empty, result.clip)


def test_curves_are_written_alike_in_groups_of_any_size(monkeypatch):
    def written(group_size):
        monkeypatch.setattr(curve_chain, "GROUP_SIZE", group_size)
        bpy.ops.wm.read_homefile(use_empty=True)
        empty = edited_capture(20)
        for number, key in enumerate(key for f in fcurves(empty) for key in f.keyframe_points):
            key.type = ("BREAKDOWN", "JITTER", "KEYFRAME")[number % 3]
        eased = fcurves(empty)[1].keyframe_points[3]
        eased.interpolation = "BACK"
        eased.back = 0.5
        compress_scene(tolerance="5mm")
        assert {key.back for key in fcurves(empty)[1].keyframe_points if key.co.x == 31} == {0.5}
        return [read_table(fcurve).tobytes() for fcurve in fcurves(empty)]

    assert written(1) == written(10**6)
