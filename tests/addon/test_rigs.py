"""The promise on what animators bring, as Blender evaluates it."""

import subprocess
import sys
from itertools import cycle

import bpy
import numpy as np
import pytest
import rigify_rig
from motions import creature, walk, wander
from scenes import (
    add_mesh,
    add_skin,
    animate,
    apart_mm,
    compress,
    fcurves,
    key_count,
    keys_of,
    play,
    rig_from,
    sway,
)

from kinepack.addon.scene import compat
from kinepack.addon.tasks import records
from kinepack.addon.transfer import files

SMOOTH = wander(np.random.default_rng(0), 40)


def report():
    return records.report_of(bpy.context.object.animation_data.action)


def sword(rig):
    blade = add_mesh("Sword", [(0, 0, 0), (0, 1.5, 0), (0.8, 0, 0.4)])
    blade.parent, blade.parent_type, blade.parent_bone = rig, "BONE", "RightHand"


def ik(rig):
    chain = rig.pose.bones["LeftForeArm"].constraints.new("IK")
    chain.target, chain.subtarget, chain.chain_count = rig, "RightHand", 2


def driver(rig):
    driven = rig.pose.bones["Head"].driver_add("location", 0).driver
    driven.type, rig.pose.bones["Neck"]["lean"] = "SUM", 0.0
    target = driven.variables.new().targets[0]
    target.id, target.data_path = rig, 'pose.bones["Neck"]["lean"]'
    animate(rig, target.data_path, 0, 0.3 * SMOOTH)


def bendy(rig):
    rig.data.bones["Chest"].bbone_segments = 6
    add_skin(rig)
    animate(rig, 'pose.bones["Chest"].bbone_curveinx', 0, 0.1 * SMOOTH)


def inheritance(rig):
    bones = rig.data.bones
    bones["LeftArm"].use_inherit_rotation, bones["Hips"].use_local_location = False, False
    bones["Neck"].inherit_scale = "NONE"
    sway(rig, "Chest", "scale", 0.1)


def moving_object(rig):
    animate(rig, "location", 0, SMOOTH)
    animate(rig, "rotation_euler", 2, SMOOTH[::-1])
    rig.scale = (1.5, 1.5, 1.5)


def moving_parent(rig):
    rig.parent = add_mesh("Cart", [(0, 0, 0)])
    # The shell is sized on the last frame, and `play` sizes it on each: it is the largest there.
    animate(rig.parent, "scale", 0, 2 + np.abs(SMOOTH - SMOOTH[-1]))


def shared_with_a_giant(rig):
    giant = rig.copy()
    giant.scale = (3, 3, 3)
    bpy.context.scene.collection.objects.link(giant)


def dual_quaternions(rig):
    add_skin(rig).modifiers[0].use_deform_preserve_volume = True


def modifiers(rig):
    fcurves(rig)[6].modifiers.new("NOISE").strength = 0.05
    fcurves(rig)[7].modifiers.new("CYCLES")
    fcurves(rig)[8].modifiers.new("STEPPED")


def easing(rig):
    animate(rig, 'pose.bones["Head"].location', 0, [0, 0.1, 0], [1, 20, 40]).keyframe_points[
        0
    ].interpolation = "BOUNCE"


FEATURES = (
    add_skin, sword, ik, driver, bendy, inheritance, moving_object, moving_parent,
    shared_with_a_giant, dual_quaternions, modifiers, easing,
)  # fmt: skip


METHODS = ("KEYS", "WAVELET", "VQ")


# All methods share the model of the rig, so they take turns.
@pytest.mark.parametrize(("feature", "method"), list(zip(FEATURES, cycle(METHODS))))
def test_the_promise_holds_with(rig, feature, method):
    feature(rig)
    constraints = [len(bone.constraints) for bone in rig.pose.bones]
    assert (
        0.2
        < compress(method=method, effort="FAST", contacts=False)
        <= report()["max_error_mm"] + 0.003
    )
    assert (
        report()["ratio"] > 3
        if method != "KEYS"
        else key_count(rig) < 0.5 * report()["keys_before"]
    )
    assert [len(bone.constraints) for bone in rig.pose.bones] == constraints
    assert not [action for action in bpy.data.actions if "scratch" in action.name]


@pytest.fixture(scope="module")
def rigify_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("rigify") / "rig.blend"
    subprocess.run([sys.executable, rigify_rig.__file__, path], check=True, timeout=120)
    return path


@pytest.mark.parametrize("method", METHODS[:2])
def test_a_rigify_rig(rigify_file, method):
    files.open_file(rigify_file)
    rig = bpy.context.object
    add_skin(rig, 0.05)
    rig.pose.bones["torso"].location.z = -0.2
    for seed, (bone, prop) in enumerate(
        [
            ("torso", "location"),
            ("chest", "rotation"),
            ("foot_ik.L", "location"),
            ("upper_arm_fk.R", "rotation"),
        ]
    ):
        sway(rig, bone, prop, 0.04, 24, seed)
    switch = animate(
        rig, 'pose.bones["upper_arm_parent.R"]["IK_FK"]', 0, np.arange(24) > 11, interpolation=0
    )
    address = switch.data_path
    assert compress(range(1, 25), method=method, effort="FAST") > 0.1
    assert [fcurves(rig).find(address).evaluate(frame) for frame in (12, 12.9, 13)] == [0, 0, 1]
    assert method != "KEYS" or key_count(rig) < 0.7 * report()["keys_before"]


@pytest.mark.parametrize(("scale", "method"), list(zip([200, 0.01, 200], METHODS, strict=True)))
def test_a_scaled_armature(rig, scale, method):
    rig.scale = (scale,) * 3
    before = play(range(1, 41), shell=0.028 * scale)
    bpy.ops.kinepack.compress_action(method=method)
    assert report()["tolerance_mm"] == pytest.approx(1.71 * scale, rel=0.03)
    after = play(range(1, 41), shell=0.028 * scale)
    assert 0.2 < apart_mm(before, after) / report()["tolerance_mm"] <= 1
    bpy.ops.kinepack.toggle_original()
    compress(method=method)


def test_two_kilometres_from_the_origin(rig, method):
    animate(rig, 'pose.bones["Hips"].location', 0, 2000 + 0.1 * SMOOTH)
    compress(method=method)
    assert "32-bit floats" in report()["notes"][0]


def test_keys_between_frames_at_29_97(method):
    clip = creature(0, 40, modes=["QUATERNION"])
    clip.times[:] *= 0.8
    rig_from(clip)
    bpy.context.scene.render.fps_base = 1.001
    assert compress([*range(1, 33), *clip.times], method=method) > 0.1


@pytest.mark.parametrize("method", METHODS[::2])
def test_what_is_left_alone_carries_over_and_is_listed(rig, method):
    action, curves = rig.animation_data.action, fcurves(rig)
    curves[6].mute = curves[7].lock = True
    curves[8].extrapolation = "LINEAR"
    animate(rig, 'pose.bones["Tail"].location', 0, SMOOTH)
    animate(rig, "show_name", 0, np.arange(40) // 5 % 2)
    action.pose_markers.new("hit").frame = 5
    action.use_frame_range, action.frame_start, action.frame_end = True, -3, 44
    before = [keys_of(curves[i]) for i in (6, 7, 66, 67)]
    compress(range(-3, 45), method=method)
    action, curves = rig.animation_data.action, fcurves(rig)
    assert [keys_of(curves[i]) for i in (6, 7, 66, 67)] == before
    assert curves[6].mute and curves[7].lock and curves[8].extrapolation == "LINEAR"
    assert (action.pose_markers[0].frame, tuple(action.frame_range)) == (5, (-3, 44))
    assert all(
        word in " ".join(report()["notes"]) for word in ("muted", "locked", "Tail", "switch")
    )


def test_a_hand_keyed_curve_never_gains_keys(rig):
    counts, rng = [], np.random.default_rng(2)
    for fcurve in list(fcurves(rig))[3::2]:
        times = np.unique([1, *rng.integers(1, 40, 4), 40])
        animate(
            rig,
            fcurve.data_path,
            fcurve.array_index,
            rng.normal(size=len(times)) * 0.3,
            times,
            rng.integers(1, 3),
        )
        counts.append(len(times))
    compress()
    assert all(
        len(c.keyframe_points) <= n for c, n in zip(list(fcurves(rig))[3::2], counts, strict=True)
    )


def test_automatic_handles_outside_a_range_keep_their_shape(rig):
    for fcurve in fcurves(rig):
        animate(
            rig,
            fcurve.data_path,
            fcurve.array_index,
            [k.co.y for k in fcurve.keyframe_points],
            interpolation=2,
        )
    outside = np.arange(1, 15, 0.5)
    before = play(outside)
    compress(use_frame_range=True, frame_start=15, frame_end=40)
    for fcurve in fcurves(rig):
        fcurve.update()
    assert apart_mm(before, play(outside)) < 0.005 and key_count(rig) < 0.7 * 40 * 66


def test_a_constant_curve_that_differs_from_the_pose_is_kept(rig, method):
    animate(rig, 'pose.bones["Head"].location', 1, [0.25] * 40)
    compress(method=method)
    rig.pose.bones["Head"].location.y = 0
    bpy.context.scene.frame_set(3)
    assert rig.pose.bones["Head"].location.y == 0.25


def test_bone_names_stay_text(rig, tmp_path):
    for old, new in zip(("Head", "Neck", "Spine"), ('a"]["b', "c\\d.e[0]*", "腕 ü"), strict=True):
        rig.data.bones[old].name = new
        rig.pose.bones[new].kinepack_own_tolerance = 0.0005
    before = play([9])
    compress()
    assert report()["notes"] == []
    bpy.ops.kinepack.export_kpk(filepath=str(tmp_path / "a.kpk"), tolerance=0.001)
    bpy.ops.kinepack.import_kpk(filepath=str(tmp_path / "a.kpk"))
    assert len(fcurves(rig)) == 66 and apart_mm(before, play([9])) <= 1.003


def test_a_nan_is_refused_by_bone_and_frame(rig, method):
    values = SMOOTH.copy()
    values[6] = np.nan
    animate(rig, 'pose.bones["Head"].location', 2, values)
    with pytest.raises(RuntimeError, match=r'bone "Head", location\[2\].* frame 7'):
        bpy.ops.kinepack.compress_action(method=method)
    assert len(bpy.data.actions) == 1


@pytest.mark.parametrize(("tweak", "method"), list(zip([True, False, True], METHODS, strict=True)))
def test_an_action_in_an_nla_strip(rig, tweak, method):
    data, original = rig.animation_data, rig.animation_data.action
    track = data.nla_tracks.new()
    strip = track.strips.new("walk", 11, original)
    data.action, strip.scale, strip.select = None, 2, True
    data.nla_tracks.active = track
    if tweak:
        area = (
            bpy.context.window.screen.areas[0]
            if bpy.context.window
            else bpy.data.screens[0].areas[0]
        )
        area.type = "NLA_EDITOR"
        with bpy.context.temp_override(window=bpy.context.window_manager.windows[0], area=area):
            bpy.ops.nla.select_all(action="SELECT")
            bpy.ops.nla.tweakmode_enter()
        assert data.use_tweak_mode
    assert compress(range(11, 90, 2), method=method) > 0.2
    assert strip.action.kinepack.original == original
    assert (data.use_tweak_mode, strip.frame_start, strip.frame_end, data.use_nla) == (
        tweak,
        11,
        89,
        True,
    )


@pytest.mark.parametrize("override", [False, True])
def test_a_linked_action_gets_a_local_result(rig, tmp_path, override):
    files.save_blend(tmp_path / "library.blend")
    files.start_empty()
    with bpy.data.libraries.load(str(tmp_path / "library.blend"), link=True) as (_, wanted):
        wanted.objects = ["walk"]
    rig = wanted.objects[0]
    bpy.context.scene.collection.objects.link(rig)
    if override:
        rig = rig.override_hierarchy_create(
            bpy.context.scene, bpy.context.view_layer, do_fully_editable=True
        )
    bpy.context.view_layer.objects.active = rig
    if override:
        compress()
        assert rig.animation_data.action.library is None and key_count(rig) < 1000
    else:
        bpy.ops.kinepack.compress_action()
        local = [action for action in bpy.data.actions if not action.library]
        assert len(local) == 1 and "library override" in records.report_of(local[0])["notes"][-1]


@pytest.mark.skipif(not compat.HAS_SLOTS, reason="slots came with Blender 4.4")
def test_other_slots_are_untouched(rig):
    action, ball = rig.animation_data.action, add_mesh("Ball", [(0, 0, 0)])
    compat.assign(
        ball.animation_data_create(), action, action.slots.new("OBJECT", "Ball").identifier
    )
    action.layers[0].strips[0].channelbag(ball.animation_data.action_slot, ensure=True)
    before = keys_of(animate(ball, "location", 0, SMOOTH))
    compress()
    assert ball.animation_data.action == rig.animation_data.action != action
    assert keys_of(fcurves(ball)[0]) == before


def test_shape_keys_count_by_how_far_they_move_vertices(method):
    face = add_mesh("Face", np.random.default_rng(1).normal(size=(30, 3)) * 0.3)
    face.shape_key_add()
    bpy.context.view_layer.objects.active = face
    keys = face.data.shape_keys
    for name, reach in (("jaw", 0.5), ("lid", 0.004)):
        key = face.shape_key_add(name=name, from_mix=False)
        key.value = 0
        key.data[3].co.x += reach
        animate(keys, f'key_blocks["{name}"].value', 0, 0.5 + 0.3 * SMOOTH)
    assert compress(method=method) > 0.3
    jaw, lid = (len(curve.keyframe_points) for curve in fcurves(keys))
    assert method != "KEYS" or 12 > jaw > lid + 2


def test_a_camera_holds_what_it_looks_at_and_its_custom_property(method):
    bpy.ops.object.camera_add()
    camera, target = bpy.context.object, add_mesh("Seen", [(0, 0, -10)])
    camera["mood"] = 0.0
    for path, values in (
        ("location", SMOOTH),
        ("rotation_euler", 0.2 * SMOOTH[::-1]),
        ('["mood"]', 50 * SMOOTH),
    ):
        animate(camera, path, 0, values)

    def seen():
        return np.array(
            [(play([f]), camera.matrix_world @ target.data.vertices[0].co)[1] for f in range(1, 41)]
        )

    before = seen()
    compress(method=method)
    assert apart_mm(before, seen()) <= 1.003
    mood = [fcurves(camera)[2].evaluate(frame) for frame in range(1, 41)]
    assert 0 < np.abs(mood - 50 * SMOOTH).max() < 0.0011 * np.ptp(50 * SMOOTH)


@pytest.mark.parametrize("frames", [1, 2, 3])
def test_the_shortest_actions(frames, method):
    rig = rig_from(walk(frames))
    compress(range(1, frames + 1), method=method)
    assert max(c.keyframe_points[-1].co.x for c in fcurves(rig)) == frames
