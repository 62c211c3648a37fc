import bpy
import pytest
from motions import walk
from scenes import fcurves, key_count, rig_from, save_and_reopen

from kinepack.addon.tasks import previews, records
from kinepack.addon.ui import live_preview, overlay

ALL_KEYS = 20 * 66


def state():
    return bpy.context.window_manager.kinepack


def settle():
    """Without a window no timer runs."""
    while live_preview.tick() == 0:
        pass
    return sorted(action.name for action in bpy.data.actions)


@pytest.fixture
def rig():
    rig = rig_from(walk(20, fps=30))
    bpy.context.scene.kinepack.aim = "LENGTH"
    state().tolerance, state().preview = 0.02, True
    assert settle() == ["walk", "walk Preview"]
    return rig


def test_the_curves_the_overlay_and_the_count_follow_the_tolerance(rig):
    loose, errors = key_count(rig), overlay.shown().errors_mm.max()
    fcurves(rig)[0].group.show_expanded = True
    state().tolerance = 0.002
    assert settle() == ["walk", "walk Preview"] and fcurves(rig)[0].group.show_expanded
    assert loose < key_count(rig) == records.report_of(rig.animation_data.action)["keys_after"]
    assert overlay.shown().errors_mm.max() < errors / 2 and not records.all_results()

    state().tolerance = 0
    assert settle() == ["walk"] and "above zero" in state().preview_note
    state().tolerance = 0.02
    settle()
    assert key_count(rig) == loose and not state().preview_note

    bpy.ops.kinepack.compress_action(tolerance=0.02, effort="FAST")
    assert not state().preview and not previews.all_previews()
    assert records.report_of(rig.animation_data.action)["keys_before"] == ALL_KEYS


def test_a_rough_preview_comes_first_and_a_better_one_follows(rig):
    state().tolerance = 0.003
    pictures = [overlay.shown()]
    while live_preview.is_working() or len(pictures) == 1:
        live_preview.tick()
        if overlay.shown() is not pictures[-1]:
            pictures.append(overlay.shown())
    _, rough, better = pictures
    assert better.errors_mm.max() < rough.errors_mm.max()


def test_a_preview_is_in_no_saved_file_and_outlives_no_undo(rig, tmp_path):
    for _ in range(3):
        bpy.ops.ed.undo_push()
    bpy.ops.ed.undo()
    assert len(bpy.data.actions) == 1 and key_count(bpy.context.object) == ALL_KEYS
    assert settle() == ["walk", "walk Preview"]
    save_and_reopen(tmp_path / "a.blend")
    assert [(action.name, action.users) for action in bpy.data.actions] == [("walk", 1)]
    assert key_count(bpy.context.object) == ALL_KEYS and not state().preview


def test_a_rig_that_blender_poses_is_previewed_and_left_as_it_was(rig):
    state().preview = False
    rig.pose.bones["Head"].constraints.new("DAMPED_TRACK").target = rig
    rig.pose.bones["Head"].constraints[0].subtarget = "LeftHand"
    state().preview = True
    assert settle() == ["walk", "walk Preview"] and len(bpy.data.scenes) == 1
    assert key_count(rig) < ALL_KEYS / 2 and overlay.shown().errors_mm.max() > 1
    state().preview = False
    assert key_count(rig) == ALL_KEYS and overlay.shown() is None


def test_an_edited_preview_is_kept(rig):
    fcurves(rig)[0].keyframe_points[0].co.y += 1
    state().preview = False
    assert rig.animation_data.action.name == "walk Preview" and not previews.all_previews()
    assert bpy.data.actions["walk"].use_fake_user and "You edited" in state().preview_note
