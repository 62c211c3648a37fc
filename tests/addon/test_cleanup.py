import json

import bpy
import faults
import numpy as np
import pytest
from motions import walk
from scenes import add_mesh, animate, apart_mm, fcurves, keys_of, play, rig_from, save_and_reopen

from kinepack.addon.transfer import files
from kinepack.cli.main import main

FRAMES = range(1, 91)


@pytest.fixture
def spoiled():
    clip, made = faults.with_glitches(walk(90, 30), "LeftArm")
    return rig_from(clip), made


def found():
    return json.loads(bpy.context.scene.kinepack.quality)


def test_clean_up_makes_a_new_action_and_leaves_the_source(spoiled, tmp_path):
    rig = spoiled[0]
    source, keys = rig.animation_data.action, [keys_of(fcurve) for fcurve in fcurves(rig)]
    before = play(FRAMES)
    assert bpy.ops.kinepack.clean() == {"FINISHED"}
    result, told = rig.animation_data.action, found()
    assert (result.name, result.frame_range[:]) == ("walk Clean", source.frame_range[:])
    assert told["cleanup"]["change"]["max_mm"] == pytest.approx(
        apart_mm(before, play(FRAMES)), rel=0.3
    )
    bpy.ops.kinepack.analyze()
    assert found()["glitch_count"] == told["glitch_count"] == 0
    assert found()["foot_slide_mm_s"] == pytest.approx(told["foot_slide_mm_s"], rel=0.01)

    cleaned = play(FRAMES)  # A compression's bound counts from the cleaned take.
    bpy.ops.kinepack.compress_action(tolerance=0.005, effort="FAST")
    assert apart_mm(cleaned, play(FRAMES)) <= 5.02
    name = rig.name
    save_and_reopen(tmp_path / "a.blend")
    rig = bpy.data.objects[name]
    rig.animation_data.action = bpy.data.actions["walk"]
    assert [keys_of(fcurve) for fcurve in fcurves(rig)] == keys


def test_one_glitch_is_mended_alone_and_undo_brings_it_back(spoiled):
    rig, made = spoiled
    before, name, (_, bone, frame) = play(FRAMES), rig.name, made[3]
    bpy.ops.ed.undo_push()
    assert bpy.ops.kinepack.clean("EXEC_DEFAULT", True, frame=frame, bone=bone) == {"FINISHED"}
    moved = np.linalg.norm(play(FRAMES) - before, axis=2).max(axis=1) > 1e-5
    assert (np.flatnonzero(moved) + 1).tolist() == [frame, frame + 1]
    assert found()["glitch_count"] == 4
    bpy.ops.ed.undo()
    assert bpy.data.objects[name].animation_data.action.name == "walk"
    with pytest.raises(RuntimeError, match="no glitch on frame 8"):
        bpy.ops.kinepack.clean(frame=8)
    assert len(bpy.data.actions) == 1


def test_a_glitch_is_mended_on_the_control_that_causes_it(spoiled):
    rig = spoiled[0]
    constraint = rig.pose.bones["RightArm"].constraints.new("COPY_ROTATION")
    constraint.target, constraint.subtarget = rig, "LeftArm"
    bpy.ops.kinepack.clean()
    slide = found()["cleanup"]["foot_slide_mm_s"]
    assert slide["result"] < 0.5 * slide["source"]
    bpy.ops.kinepack.analyze()
    assert found()["glitch_count"] == 0


def test_the_command_cleans_a_blend_file(spoiled, tmp_path, capsys):
    files.save_blend(tmp_path / "a.blend")
    assert main(["clean", str(tmp_path / "a.blend"), "-o", str(tmp_path / "b.blend")]) == 0
    assert "5 mended, 0 left" in capsys.readouterr().out
    assert main(["quality", str(tmp_path / "b.blend"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["glitches"] == []


def test_the_command_denoises_objects_too_and_mends_no_cut(tmp_path, capsys):
    rig_from(faults.jittered(walk(40, 30), 0.3))
    prop = add_mesh("Prop", [(0, 0, 0), (1, 0, 0), (0, 1, 0)], [(0, 1, 2)])
    cut = np.where(np.arange(40) < 20, 0.0, 5)
    animate(prop, "location", 0, cut + np.random.default_rng(0).normal(0, 0.01, 40))
    files.save_blend(tmp_path / "a.blend")
    line = ["clean", str(tmp_path / "a.blend"), "-o", str(tmp_path / "b.blend"), "--json"]
    capsys.readouterr()
    assert main([*line, "--denoise", "--only", "Prop"]) == 0
    body, moved = map(json.loads, capsys.readouterr().out.splitlines())
    assert body["change"] is None and list(moved["steps"]) == ["noise"]
    assert 5 < moved["change"]["max_mm"] < 50 and moved["noise_mm"]["result"] < 5
    assert main([*line, "--only", "Tail"]) == 1


def test_keys_a_hair_beside_their_frames_are_cleaned_and_exported(tmp_path):
    clip = faults.with_glitches(walk(60, 30), "LeftArm")[0]
    for fcurve in fcurves(rig_from(clip)):
        for key in fcurve.keyframe_points:
            key.co.x *= 1.00005
    files.save_blend(tmp_path / "a.blend")
    assert main(["clean", str(tmp_path / "a.blend"), "-o", str(tmp_path / "b.glb")]) == 0
