"""Captures and clips arrive in Blender as the motion that they are."""

import json
from dataclasses import replace

import bpy
import numpy as np
import pytest
from mathutils import Matrix
from motions import creature, walk
from scenes import apart_mm, key_count, play, rig_from

from kinepack.addon.scene.bindings import active_binding
from kinepack.addon.scene.clips import read_source
from kinepack.addon.transfer import files
from kinepack.addon.transfer.importing import import_clips, import_job
from kinepack.cli.main import main
from kinepack.core import compress, decompress, read, write
from kinepack.core.jobs import run
from kinepack.core.motion.kinematics import forward
from kinepack.core.motion.plain import Z_UP_TO_Y_UP
from kinepack.core.notes import Notes

FRAMES = [1, 4, 8]


def notes_of_import(clip, onto=None):
    notes = Notes()
    import_clips([clip], bpy.context, onto, notes)
    return list(notes)


def joints(rig, ends=("head", "tail")):
    found = []
    for frame in FRAMES:
        bpy.context.scene.frame_set(frame)
        bones = sorted(rig.pose.bones, key=lambda bone: bone.name)
        found += [rig.matrix_world @ getattr(bone, end) for bone in bones for end in ends]
    return np.array(found)


def joints_of(clip):
    order = np.argsort(clip.skeleton.names)
    heads = forward(clip, clip.at(np.array(FRAMES, float))).world[:, order, 3].T.reshape(-1, 3)
    return heads @ Z_UP_TO_Y_UP * clip.metres_per_unit


def leg(path, channels, name="Knee", frame_time=0.03, size=1):
    rng, count = np.random.default_rng(0), len(channels.split())
    lines = [
        "HIERARCHY\nROOT Hip { OFFSET 0 1 0 CHANNELS 3 Xposition Zrotation Yrotation",
        f"JOINT {name} {{ OFFSET {0.1 * size} {-0.4 * size} 0 CHANNELS {count} {channels}",
        f"JOINT Foot {{ OFFSET 0 {-0.4 * size} {0.1 * size} CHANNELS 0 }} }} }}",
        f"MOTION\nFrames: 8\nFrame Time: {frame_time}",
        *(" ".join(map(str, rng.uniform(-9, 9, 3 + count))) for _ in range(8)),
    ]
    path.write_text("\n".join(lines), encoding="utf-8")
    return path


@pytest.mark.parametrize(
    "channels",
    ["Xrotation", "Yrotation Xrotation", "Yposition", "Zrotation Xposition Xrotation", ""],
)
def test_a_joint_with_any_channels_moves_as_its_bvh_says(tmp_path, channels):
    clip = read(leg(tmp_path / "a.bvh", channels, "左ひざ"), scale=0.5)
    assert files.open_capture(clip) == []
    rig, render = bpy.context.object, bpy.context.scene.render
    assert apart_mm(joints(rig, ["head"]), joints_of(clip)) < 0.01
    assert rig.data.bones.keys() == ["Hip", "左ひざ", "Foot"] and rig.name == "a"
    assert render.fps_base / render.fps == pytest.approx(0.03)


@pytest.mark.parametrize(("scale", "frame_time"), [(1e-7, 0.03), (1, 4.0)])
def test_extreme_sizes_and_rates_arrive_too(tmp_path, scale, frame_time):
    clip = read(leg(tmp_path / "a.bvh", "Xrotation", frame_time=frame_time), scale=scale)
    files.open_capture(clip)
    render = bpy.context.scene.render
    assert apart_mm(joints(bpy.context.object, ["head"]), joints_of(clip)) < 0.05 * scale
    assert render.fps_base / render.fps == pytest.approx(frame_time)


def test_an_ordinary_bvh_is_as_blenders_importer_makes_it(tmp_path):
    def made():
        rig = bpy.context.object
        clip = run(read_source(active_binding(rig), bpy.context.scene)).clip
        shape = clip.skeleton
        exact = clip.name, shape.names, shape.rotation_modes, clip.channels, list(shape.connected)
        return exact, np.concatenate([shape.rest.ravel(), clip.times, clip.values.ravel()])

    write(tmp_path / "a.bvh", walk(8))
    bpy.ops.import_anim.bvh(filepath=str(tmp_path / "a.bvh"))
    expected = made()
    files.open_capture(read(tmp_path / "a.bvh"))
    assert made()[0] == expected[0] and np.allclose(made()[1], expected[1], atol=1e-6)


@pytest.mark.parametrize("suffix", ["bvh", "amc"])
def test_keys_reduced_in_a_captures_own_axes_stay_those_keys(tmp_path, suffix):
    write(tmp_path / f"a.{suffix}", walk(24, fps=120))
    result = compress(read(tmp_path / f"a.{suffix}"), tolerance="2cm", effort="fast")
    write(tmp_path / "a.kpk", result)
    notes = notes_of_import(decompress(tmp_path / "a.kpk"))
    rig = bpy.context.object
    assert key_count(rig) == result.report.keys_after and "Y axes" in notes[0]
    assert apart_mm(joints(rig, ["head"]), joints_of(result.clip)) < 0.01


def stored(rig):
    return run(read_source(active_binding(rig), bpy.context.scene)).clip


def rest_in_pose(rig, turns):
    """Make the rig's rest pose another, as Apply Pose as Rest Pose does."""
    rig.animation_data_clear()
    for bone in rig.pose.bones:
        bone.matrix_basis = turns.get(bone.name, Matrix())
    bpy.ops.object.mode_set(mode="POSE")
    bpy.ops.pose.armature_apply()
    bpy.ops.object.mode_set(mode="OBJECT")


A_POSE = {
    "LeftArm": Matrix.Rotation(0.8, 4, "X") @ Matrix.Rotation(0.3, 4, "Y"),
    "RightArm": Matrix.Rotation(0.8, 4, "Z"),
    "LeftForeArm": Matrix.Rotation(0.3, 4, "Z"),
    "LeftHand": Matrix.Rotation(0.4, 4, "X"),
    "Hips": Matrix.Translation((0.1, 0.9, 0)),
}


@pytest.mark.parametrize("from_blender", [True, False])
def test_a_clip_puts_the_bones_of_an_a_pose_where_its_t_pose_had_them(from_blender):
    clip = walk(8)
    rig = rig_from(clip)
    clip = stored(rig) if from_blender else clip
    expected, shells = joints(rig), play(FRAMES)
    rest_in_pose(rig, A_POSE)
    notes = notes_of_import(clip, rig)
    assert apart_mm(joints(rig), expected) < 0.05
    assert len(notes) == 1 and "another rest pose" in notes[0]
    assert not from_blender or apart_mm(play(FRAMES), shells) < 0.05


def test_bones_that_do_not_point_at_their_children_are_put_back_too():
    rig = rig_from(walk(8))
    bpy.ops.object.mode_set(mode="EDIT")
    for bone in rig.data.edit_bones:  # As in a rig from an FBX.
        bone.use_connect = False
    for bone in rig.data.edit_bones:
        bone.tail = np.add(bone.head, (0.03, 0.1, 0.02))
    bpy.ops.object.mode_set(mode="OBJECT")
    clip, expected = stored(rig), joints(rig)
    rest_in_pose(rig, A_POSE | {"RightHand": Matrix.Rotation(1, 4, "X")})
    import_clips([clip], bpy.context, rig)
    assert apart_mm(joints(rig), expected) < 0.05


@pytest.mark.parametrize("seed", range(3))
def test_any_rest_pose_of_any_rig(seed):
    clip, rng = creature(seed, 8), np.random.default_rng(seed)
    rows = np.flatnonzero(clip.props == "rotation")[:-4]  # The last bone is partly without keys.
    rig = rig_from(
        replace(clip, channels=tuple(clip.channels[r] for r in rows), values=clip.values[rows])
    )
    clip, expected = stored(rig), joints(rig, ["head"])
    rest_in_pose(rig, {b.name: Matrix.Rotation(1, 4, rng.normal(size=3)) for b in rig.pose.bones})
    import_clips([clip], bpy.context, rig)
    assert apart_mm(joints(rig, ["head"]), expected) < 0.05


def test_a_rig_that_its_object_stands_up_plays_a_capture_upright():
    clip = walk(8)
    rig = rig_from(clip)
    expected, lying = joints(rig), Matrix.Rotation(-np.pi / 2, 4, "X") @ Matrix.Scale(100, 4)
    rig.animation_data_clear()
    rig.data.transform(lying)
    rig.matrix_world = lying.inverted()
    assert notes_of_import(clip, rig) == []
    assert apart_mm(joints(rig), expected) < 0.05


def test_other_rolls_are_no_other_rest_pose_and_other_lengths_are_reported():
    rig = rig_from(walk(8))
    clip, expected = stored(rig), joints(rig)
    bpy.ops.object.mode_set(mode="EDIT")
    rig.data.edit_bones["LeftForeArm"].roll += 0.5
    bpy.ops.object.mode_set(mode="OBJECT")
    assert notes_of_import(clip, rig) == []
    assert apart_mm(joints(rig), expected) < 0.05
    bpy.ops.object.mode_set(mode="EDIT")
    hand = rig.data.edit_bones["LeftHand"]
    hand.translate(hand.parent.vector)
    bpy.ops.object.mode_set(mode="OBJECT")
    assert '"LeftHand" is up to 2' in notes_of_import(clip, rig)[-1]


@pytest.mark.parametrize("onto_selected", [False, True])
def test_a_cancelled_import_leaves_nothing_behind(onto_selected):
    def state():
        blocks = [*bpy.data.objects, *bpy.data.armatures, *bpy.data.actions]
        return blocks, bpy.context.object, bpy.context.selected_objects, rig.animation_data.action

    rig, clip = rig_from(walk(3)), walk(4)
    before, job = (
        state(),
        import_job([clip, clip], bpy.context, rig if onto_selected else None, Notes()),
    )
    next(done for done in job if done and done > 0.7)
    assert len(bpy.data.actions) == 3
    job.close()
    assert state() == before


def test_the_default_tolerance_of_a_glb_does_not_depend_on_the_roots_offset(tmp_path, capsys):
    path, tolerances = leg(tmp_path / "a.bvh", "Xrotation"), []
    fork = "JOINT Tail { OFFSET 0 0 -1 CHANNELS 0 } JOINT Knee"
    text = path.read_text().replace("JOINT Knee", fork)
    for offset in ("0 1 0", "9 1 -7"):
        path.write_text(text.replace("0 1 0", offset))
        assert main(["compress", str(path), "-o", str(tmp_path / "a.glb"), "--json"]) == 0
        tolerances.append(json.loads(capsys.readouterr().out)["tolerance_mm"])
    assert tolerances[1] == pytest.approx(tolerances[0], rel=1e-3)
