"""Feet on a control rig, and Clean Up aimed from the panel."""

import json

import bpy
import numpy as np
import pytest
from scenes import animate, fcurves, key_count, keys_of, save_and_reopen

from kinepack.addon.scene import compat

FRAMES = np.arange(1.0, 49)


@pytest.fixture
def rig():
    """Two legs whose IK controls step in turn, and creep by a millimetre a frame while planted."""
    bpy.context.scene.render.fps = 24
    rig = bpy.data.objects.new("Rig", bpy.data.armatures.new("Rig"))
    bpy.context.scene.collection.objects.link(rig)
    bpy.context.view_layer.objects.active = rig
    bpy.ops.object.mode_set(mode="EDIT")
    bones = [("hips", None, (0, 0, 0.9), (0, 0, 1.7))]
    for side, x in (("L", 0.1), ("R", -0.1)):
        bones += [
            (f"thigh.{side}", "hips", (x, 0, 0.9), (x, 0.2, 0.5)),
            (f"shin.{side}", f"thigh.{side}", (x, 0.2, 0.5), (x, 0, 0.05)),
            (f"ik.{side}", None, (x, 0, 0.05), (x, 0.15, 0.05)),
        ]
    for name, parent, head, tail in bones:
        bone = rig.data.edit_bones.new(name)
        bone.head, bone.tail, bone.parent = head, tail, parent and rig.data.edit_bones[parent]
    bpy.ops.object.mode_set(mode="OBJECT")
    animate(rig, 'pose.bones["hips"].location', 2, -FRAMES / 60)
    for side, delay in (("L", 0), ("R", 12)):
        constraint = rig.pose.bones[f"shin.{side}"].constraints.new("IK")
        constraint.target, constraint.subtarget, constraint.chain_count = rig, f"ik.{side}", 2
        steps, phase = np.divmod(FRAMES + delay, 24)
        swing = np.clip((phase - 14) / 10, 0, 1)
        ahead = 0.4 * (steps + swing - delay / 24) + 0.001 * FRAMES + 0.1
        for index, values in enumerate((0 * swing, ahead, 0.12 * np.sin(np.pi * swing))):
            animate(rig, f'pose.bones["ik.{side}"].location', index, values)
    return rig


def forward_curve(rig, side="L"):
    return fcurves(rig).find(f'pose.bones["ik.{side}"].location', index=1)


def creep(rig, first=24, last=38, side="L"):
    return np.ptp([forward_curve(rig, side).evaluate(t) for t in np.arange(first, last + 0.1, 0.5)])


def found():
    return json.loads(bpy.context.scene.kinepack.quality)


def test_a_control_gets_a_flat_hold_that_stays_through_compression_and_a_retimed_step(rig):
    bpy.ops.kinepack.compress_action(tolerance=0.003, effort="FAST")
    compressed = key_count(rig)
    assert creep(rig) > 0.01
    bpy.ops.kinepack.clean(glitches=False)
    assert {"bone": "ik.L", "first": 24, "last": 38} in found()["contacts"]
    assert creep(rig) == 0 and key_count(rig) < 1.4 * compressed
    assert [k.co.x for k in forward_curve(rig).keyframe_points if 24 <= k.co.x <= 38] == [24, 38]
    bpy.ops.kinepack.clean(glitches=False)
    assert found()["cleanup"]["change"] is None

    other = keys_of(forward_curve(rig, "R"))
    lift_off = next(key for key in forward_curve(rig).keyframe_points if key.co.x == 38)
    lift_off.co.y += 0.02
    forward_curve(rig).update()
    bpy.ops.kinepack.clean(glitches=False)
    assert creep(rig) == 0 and keys_of(forward_curve(rig, "R")) == other
    assert len(bpy.data.actions) == 2
    bpy.ops.kinepack.revert()
    assert creep(rig) > 0.01


def test_a_freed_foot_stays_free_after_reopening_and_can_be_planted_again(rig, tmp_path):
    captured = creep(rig)
    bpy.ops.kinepack.clean(glitches=False)
    bpy.context.scene.frame_set(30)
    bpy.ops.kinepack.free_foot(bone="ik.L")
    save_and_reopen(tmp_path / "a.blend")
    rig = bpy.data.objects["Rig"]
    bpy.ops.kinepack.clean(glitches=False)
    assert creep(rig) == pytest.approx(captured, rel=1e-4)
    assert not any(each["bone"] == "ik.L" and each["first"] == 24 for each in found()["contacts"])
    bpy.ops.kinepack.plant_foot(bone="ik.L", frame_start=24, frame_end=40)
    assert creep(rig, 24, 40) == 0
    with pytest.raises(RuntimeError, match="Choose the frames"):
        bpy.ops.kinepack.plant_foot(bone="hips")


@pytest.mark.skipif(bpy.app.version >= (5, 1), reason="this Blender has no click without a window")
def test_the_panel_aims_in_the_scenes_frames(rig):
    data, panel = rig.animation_data, bpy.context.scene.kinepack
    action, slot = data.action, compat.slot_of(data)
    compat.assign(data.nla_tracks.new().strips.new("Walk", 101, action), action, slot)
    data.action = None
    for bone in rig.pose.bones:
        compat.select(bone, bone.name == "ik.L")
    panel.only_selected = panel.use_frame_range = True
    panel.frame_start, panel.frame_end = 118, 146
    bpy.ops.kinepack.clean("INVOKE_DEFAULT", glitches=False)
    strip = data.nla_tracks[0].strips[0]
    compat.assign(data, strip.action, compat.slot_of(strip))
    assert creep(rig) == 0 and creep(rig, 2, 14) > 0.01 and creep(rig, 12, 26, "R") > 0.01
