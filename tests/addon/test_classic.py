import bpy
import numpy as np
import pytest
from motions import walk
from scenes import apart_mm, fcurves, key_count, keys_of, play

from kinepack.addon.scene.keyframes import read_curve
from kinepack.addon.tasks import records
from kinepack.addon.transfer import files
from kinepack.cli.main import main
from kinepack.core import read, write
from kinepack.core.keys.classic.tracks import interpolated
from kinepack.core.motion.handles import INTERPOLATIONS

ops = bpy.ops.kinepack


@pytest.mark.parametrize("interpolation", INTERPOLATIONS)
def test_blender_plays_the_chosen_interpolation(rig, interpolation):
    before, chosen = play(range(1, 41)), interpolation.upper().replace("-", "_")
    ops.compress_action(method="ANGULAR", keep=20, interpolation=chosen)
    report, times = records.report_of(rig.animation_data.action), np.arange(1, 40, 0.25)
    assert key_count(rig) == report["keys_after"] == int(0.2 * 40 * 66)
    assert apart_mm(before, play(range(1, 41))) <= report["max_error_mm"] * 1.02
    for fcurve in fcurves(rig):
        fcurve.update()
        expected = interpolated(read_curve(fcurve).keys.T, interpolation).at(times)
        assert np.allclose([fcurve.evaluate(t) for t in times], expected, atol=2e-5)


@pytest.mark.parametrize("method", ["KEYS", "LOWE"])
def test_exported_keys_come_back_the_same(rig, tmp_path, method):
    ops.export_kpk(filepath=str(tmp_path / "a.kpk"), method=method)
    ops.compress_action(method=method)
    keys = [keys_of(curve) for curve in fcurves(rig)]
    files.start_empty()
    ops.import_kpk(filepath=str(tmp_path / "a.kpk"))
    for curve, own in zip(fcurves(bpy.context.object), keys, strict=True):
        assert [key[:2] + key[6:] for key in keys_of(curve)] == [key[:2] + key[6:] for key in own]
        assert np.allclose(
            [key[2:6] for key in keys_of(curve)], [key[2:6] for key in own], atol=1e-6
        )


def test_a_capture_s_keys_stay_keys_on_the_rig_that_an_import_gives(rig, tmp_path):
    bvh, kpk, blend = (tmp_path / f"a.{suffix}" for suffix in ("bvh", "kpk", "blend"))
    write(bvh, walk(40))
    options = ["--method", "keys", "--tolerance", "1mm", "--scale", "0.9"]
    assert main(["compress", str(bvh), "-o", str(kpk), *options]) == 0
    assert main(["decompress", str(kpk), "-o", str(blend)]) == 0
    assert key_count(bpy.context.object) == read(kpk).key_count < 0.2 * 40 * 66
    after = play(range(1, 41))
    files.open_capture(read(bvh, scale=0.9))
    assert apart_mm(play(range(1, 41)), after) <= 1.003


def test_key_poses_as_markers_and_as_a_blocking_action(rig):
    original, before = rig.animation_data.action, play(range(1, 41))
    for _ in range(2):
        ops.key_poses(count=5)
    frames = [marker.frame for marker in original.pose_markers]
    assert len(frames) == 5 and (frames[0], frames[-1]) == (1, 40)
    ops.key_poses(count=5, result="ACTION")
    assert {tuple(key.co.x for key in c.keyframe_points) for c in fcurves(rig)} == {tuple(frames)}
    assert apart_mm(before[np.array(frames) - 1], play(frames)) < 0.001
    ops.toggle_original()
    assert rig.animation_data.action == original and key_count(rig) == 40 * 66


def marked(action):
    return sorted(marker.frame for marker in action.pose_markers)


def test_the_next_click_keeps_to_the_markers_until_the_number_changes(rig):
    action = rig.animation_data.action
    action.pose_markers.new("Footstep").frame = 2
    ops.key_poses(count=6)
    poses = [marker for marker in action.pose_markers if marker.name != "Footstep"]
    poses[1].frame += 1
    action.pose_markers.new("F_39").frame = 39
    for marker in poses[3:5]:
        action.pose_markers.remove(marker)
    wanted = [frame for frame in marked(action) if frame != 2]
    assert len(wanted) == 5
    for click in (
        lambda: ops.key_poses(count=6, result="ACTION"),
        lambda: ops.compress_action(poses=6, effort="FAST"),
    ):
        click()
        assert {tuple(key.co.x for key in c.keyframe_points) for c in fcurves(rig)} == {
            tuple(wanted)
        }
        assert marked(rig.animation_data.action) == sorted([2, *wanted])
    ops.compress_action(poses=9, effort="FAST")
    assert {len(curve.keyframe_points) for curve in fcurves(rig)} == {9}


def test_the_panel_starts_with_keys_to_edit_and_fewest_with_free_handles():
    panel = bpy.context.scene.kinepack
    assert panel.extremes and panel.whole_frames and panel.handles == "ALIGNED"
    panel.sync = "CHANNEL"
    assert panel.handles == "FREE"
    panel.poses = 20
    assert panel.pose_count == 20
