"""From a first result to the end of the job: edits, further passes, Apply and Revert."""

import bpy
import numpy as np
import pytest
from motions import FIXTURES, walk
from scenes import add_skin, apart_mm, fcurves, key_count, keys_of, play, rig_from, sway

from kinepack.addon.scene import compat
from kinepack.addon.scene.bindings import active_binding
from kinepack.addon.tasks import listing, records
from kinepack.addon.tasks.orders import Order
from kinepack.addon.tasks.results import compress_and_write
from kinepack.addon.tasks.sizing import size_in_metres
from kinepack.addon.transfer import files
from kinepack.addon.ui.result_layout import why_stale
from kinepack.addon.ui.running import Run
from kinepack.core import Settings
from kinepack.core.pipeline.staying import REFITTED_NOTE

ops = bpy.ops.kinepack
FRAMES = range(1, 31)
ARM, LEG = ("LeftArm", "LeftForeArm"), ("RightUpLeg", "RightLeg")


@pytest.fixture
def rig():
    return rig_from(walk(30, fps=60))


def compress(rig, bones=None, frames=None, millimetres=3, **more):
    for bone in rig.pose.bones if bones else ():
        compat.select(bone, bone.name in bones)
    if frames:
        more |= {"use_frame_range": True, "frame_start": frames[0], "frame_end": frames[1]}
    aim = {} if "keep" in more else {"tolerance": millimetres / 1000}
    ops.compress_action(effort="FAST", only_selected=bool(bones), **aim, **more)
    return rig.animation_data.action


def keys_by_bone(rig, bones):
    return [keys_of(curve) for curve in fcurves(rig) if curve.group.name in bones]


def names():
    return sorted(action.name for action in bpy.data.actions)


def raise_hips(rig):
    for key in fcurves(rig).find('pose.bones["Hips"].location', index=1).keyframe_points:
        for point in (key.co, key.handle_left, key.handle_right):
            point.y += 0.1


def test_apply_gives_the_result_all_that_the_original_had(rig):
    original = rig.animation_data.action
    original.asset_mark()
    original.asset_data.description = "Brisk"
    original.asset_data.tags.new("walk")
    strip = rig.animation_data.nla_tracks.new().strips.new("Walk", 50, original)
    follower = bpy.data.objects.new("Follower", None).constraints.new("ACTION")
    result = compress(rig)
    follower.action = original
    original["take"] = 7
    ops.toggle_original()
    ops.apply()
    assert list(bpy.data.actions) == [result] and result.name == "walk"
    assert rig.animation_data.action == strip.action == follower.action == result
    assert (result.asset_data.description, result.asset_data.tags[0].name) == ("Brisk", "walk")
    assert result["take"] == 7 and key_count(rig) < 1000 and not ops.apply.poll()


def test_revert_leaves_the_file_as_it_was_and_both_can_be_undone(rig):
    bpy.ops.ed.undo_push()
    compress(rig)
    for finish, keys in ((ops.revert, 30 * 66), (ops.apply, key_count(rig))):
        bpy.ops.ed.undo_push()
        finish()
        assert names() == ["walk"] and key_count(bpy.context.object) == keys
        assert not bpy.data.actions[0].use_fake_user
        bpy.ops.ed.undo_push()
        bpy.ops.ed.undo()
        assert names() == ["walk", "walk Kinepack"]


@pytest.mark.parametrize("finish", ["apply", "revert"])
def test_all_actions_are_listed_worst_first_and_finished_together(rig, finish):
    rig.animation_data.action.use_fake_user, rig.animation_data.action = True, None
    sway(rig, "Spine", "rotation", 0.2)
    compress(rig, scope="FILE")
    listed = listing.worst_first()
    errors = [records.report_of(result)["max_error_mm"] for result in listed]
    assert len(errors) == 2 and errors[0] >= errors[1]
    bpy.context.scene.kinepack.listed = bpy.data.actions.find("walk Kinepack")
    assert rig.animation_data.action.name == "walk Kinepack" and key_count(rig) > 66
    getattr(ops, finish)(scope="FILE")
    assert names() == ["Action", "walk"] and all(action.users for action in bpy.data.actions)


@pytest.mark.parametrize(
    "touch",
    [
        lambda action, curve: setattr(action, "name", "Mine"),
        lambda action, curve: action.asset_mark(),
        lambda action, curve: action.pose_markers.new("Hit"),
        lambda action, curve: curve.modifiers.new("CYCLES"),
        lambda action, curve: setattr(curve.keyframe_points[0], "interpolation", "CONSTANT"),
        lambda action, curve: setattr(curve.keyframe_points[0], "back", 3),
        lambda action, curve: setattr(curve, "auto_smoothing", "NONE"),
        lambda action, curve: action.__setitem__("take", 7),
    ],
)
def test_what_the_user_has_touched_outlives_compress_and_revert(touch):
    rig = rig_from(walk(8, fps=60))
    touch(compress(rig, ARM), fcurves(rig)[0])
    touched = details(rig.animation_data.action)
    compress(rig, ARM)
    ops.revert()
    (kept,) = (action for action in bpy.data.actions if action.name != "walk")
    assert details(kept) == touched and kept.users and rig.animation_data.action.name == "walk"


def details(action):
    curve = compat.fcurves(action, compat.slots(action)[0][0])[0]
    first = curve.keyframe_points[0]
    shape = first.interpolation, first.handle_right_type, first.back, curve.auto_smoothing
    marks = [marker.name for marker in action.pose_markers], action.get("take")
    return action.name, bool(action.asset_data), marks, len(curve.modifiers), shape


def test_apply_does_not_delete_an_original_that_was_edited_since(rig):
    compress(rig, ARM)
    ops.toggle_original(show="ORIGINAL")
    ops.toggle_original(show="ORIGINAL")
    raise_hips(rig)
    with pytest.raises(RuntimeError, match='"walk" was edited after it was compressed'):
        ops.apply()
    assert len(bpy.data.actions) == 2


def test_passes_on_an_arm_and_a_leg_add_up(rig):
    before, head = play(FRAMES), keys_by_bone(rig, ["Head"])
    compress(rig, ARM)
    arm = keys_by_bone(rig, ARM)
    for millimetres in (3, 0.5):  # The second replaces the first.
        report = records.report_of(compress(rig, LEG, millimetres=millimetres))
        assert keys_by_bone(rig, ARM) == arm and keys_by_bone(rig, ["Head"]) == head
        assert sum(map(len, keys_by_bone(rig, LEG))) < 100
        assert apart_mm(before, play(FRAMES)) <= report["max_error_mm"] + 0.003 <= 3.003
        assert (report["keys_before"], report["keys_after"]) == (30 * 66, key_count(rig))
    assert len(bpy.data.actions) == 2


@pytest.mark.parametrize(
    "steps",
    [
        [(["Spine", "Chest"], None, 3), (ARM, None, 3)],
        [(None, (1, 12), 3), (None, (18, 30), 3)],
        [(None, (1, 20), 3), (None, (10, 30), 3)],
        [(None, None, 1), (ARM, (8, 22), 10)],
        [(None, None, 10), (None, (10, 20), 1)],
    ],
)
def test_the_bound_holds_against_the_original_over_all_passes(rig, steps):
    before, counts = play(FRAMES), [key_count(rig)]
    for bones, frames, millimetres in steps:
        report = records.report_of(compress(rig, bones, frames, millimetres))
        counts.append(key_count(rig))
    errors = np.linalg.norm(play(FRAMES) - before, axis=-1).max(axis=1) * 1000
    assert errors.max() <= report["max_error_mm"] + 0.003 <= max(step[2] for step in steps) + 0.003
    first, last = frames or (1, 30)
    assert errors[first - 1 : last].max() <= millimetres + 0.003
    assert counts[2] == report["keys_after"] < counts[0]
    if millimetres == steps[0][2]:
        assert counts[2] < counts[1]


def test_a_tighter_pass_on_a_hand_fits_the_earlier_one_again_and_keeps_both_limits(rig):
    before = play(FRAMES)
    compress(rig, millimetres=10)
    report = records.report_of(compress(rig, ["LeftHand"], millimetres=0.5))
    errors = np.linalg.norm(play(FRAMES) - before, axis=-1).max(axis=0) * 1000
    hand = errors.reshape(-1, 6)[rig.pose.bones.find("LeftHand")]
    assert hand.max() <= 0.503 and 2 < errors.max() <= 10 and REFITTED_NOTE in report["notes"]


def test_the_key_menu_works_on_the_selected_curves_and_frames(rig):
    before, poses = [keys_of(curve) for curve in fcurves(rig)], play(FRAMES)
    chosen = fcurves(rig).find('pose.bones["LeftArm"].rotation_euler', index=0)
    for curve in fcurves(rig):
        for key in curve.keyframe_points:
            key.select_control_point = curve == chosen and 8 <= key.co.x <= 24
    place = list(fcurves(rig)).index(chosen)
    ops.compress_keys(tolerance=0.003, sync="BONE")
    after = [keys_of(curve) for curve in fcurves(rig)]
    assert [n for n in range(66) if after[n] != before[n]] == [place]
    old, new = ([key[:2] for key in keys[place]] for keys in (before, after))
    assert (new[:8], new[-7:]) == (old[:8], old[-7:]) and len(new) < 20
    assert apart_mm(poses, play(FRAMES)) <= 3


def test_key_poses_are_kept_and_a_blocking_reports_its_error(rig):
    before = play(FRAMES)
    compress(rig)
    ops.key_poses(count=5)
    marked = {marker.frame for marker in rig.animation_data.action.pose_markers}
    compress(rig, keep_markers=True, sync="POSE", millimetres=30)
    assert len(marked) == 5 and len(bpy.data.actions) == 2
    assert marked <= {key[0] for key in keys_by_bone(rig, ARM)[0]} | {
        key[0] for key in keys_by_bone(rig, ARM)[2]
    }
    ops.key_poses(count=5, result="ACTION")
    report = records.report_of(rig.animation_data.action)
    assert report["max_error_mm"] == pytest.approx(apart_mm(before, play(FRAMES)), rel=0.3)


@pytest.mark.parametrize("skinned", [False, True])
def test_the_distance_shown_before_the_click_is_the_one_used(rig, skinned):
    if skinned:
        add_skin(rig)
    rig.scale = (2, 2, 2)
    bpy.context.view_layer.update()
    shown = size_in_metres(active_binding(rig), bpy.context.scene)  # 0.1% of it, in millimetres.
    ops.compress_action(effort="FAST")
    used = records.report_of(rig.animation_data.action)["tolerance_mm"]
    assert shown == pytest.approx(used, rel=0.01)


def test_cancelling_while_results_are_written_leaves_nothing(rig):
    request = Order(active_binding(rig), Settings(effort="fast"))
    running = Run(compress_and_write([request], bpy.context.scene), [rig])
    while len(bpy.data.actions) == 1:
        running.step(0)
    assert not running.finished
    running.cancel()
    assert names() == ["walk"]


def test_an_action_of_which_nothing_plays_is_named_and_the_others_are_compressed(rig):
    muted = rig.animation_data.action.copy()
    muted.name = "Muted"
    for curve in compat.fcurves(muted, compat.slot_of(rig.animation_data)):
        curve.mute = True
    notes = records.report_of(compress(rig, ARM, scope="FILE"))["notes"]
    assert names() == ["Muted", "walk", "walk Kinepack"] and any("Muted" in n for n in notes)


def test_settings_and_passes_saved_by_version_2_still_open():
    files.open_file(FIXTURES / "v2.blend")
    settings, rig = bpy.context.scene.kinepack, bpy.context.object
    chosen = (settings.goal, settings.sync, settings.handles, settings.target, settings.camera)
    assert chosen == ("GAME", "POSE", "AUTO", "WEB", True)
    assert settings.keep_room and settings.take_tolerance == pytest.approx(0.004)
    assert not (
        records.is_touched(rig.animation_data.action) or why_stale(rig.animation_data.action)
    )
    arm = keys_by_bone(rig, ARM)
    (stored,) = records.report_of(compress(rig, LEG))["passes"].values()
    assert len(stored) == 2 and keys_by_bone(rig, ARM) == arm
    ops.revert()
    assert names() == ["walk"] and not bpy.data.actions[0].use_fake_user


def test_a_result_of_release_1_can_be_applied():
    files.open_file(FIXTURES / "v1.blend")
    result = bpy.context.object.animation_data.action
    assert bpy.context.scene.kinepack.goal == "FILE" and not records.is_touched(result)
    ops.apply()
    assert list(bpy.data.actions) == [result] and result.name == "creature"
