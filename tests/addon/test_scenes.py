"""The promise in whole scenes, with Blender playing every vertex."""

import os
from pathlib import Path

import bpy
import numpy as np
import pytest
import random_scenes as parts
from motions import BOUNDED, walk
from random_scenes import RandomScene, play_vertices
from scenes import animate, apart_mm, fcurves, key_count, keys_of, play, rig_from, sway

from kinepack.addon.scene import compat
from kinepack.addon.scene.bindings import all_bindings
from kinepack.addon.scene.isolation import IsolatedScene
from kinepack.addon.tasks import headless, records
from kinepack.core import Settings
from kinepack.core.jobs import run
from kinepack.core.pipeline import retrying, surrogate

# Such as KINEPACK_SCENES=300, for a long run.
SEEDS = range(int(os.environ.get("KINEPACK_SCENES", "6")))
TOLERANCE_MM, ROUNDING_MM = 2, 0.005


def compress_headless(method="keys"):
    """Returns the reports, by the action's name."""
    settings = Settings(method=method, tolerance=f"{TOLERANCE_MM}mm", effort="fast")
    outcomes = run(headless.compress_open_file(headless.choose_bindings(Path(), None)[0], settings))
    headless.replace_originals(outcomes)
    return {each.result.report.name: each.result.report.as_dict() for each in outcomes}


def compress_in_panel(method):
    bpy.ops.kinepack.compress_action(
        method=method.upper(), tolerance=TOLERANCE_MM / 1000, scope="FILE"
    )
    results = [action for action in bpy.data.actions if action.kinepack.original]
    return {action.name: records.report_of(action) for action in results}


def held(compress=compress_headless, method="keys"):
    """Checks the bound and the reported error. Returns the true error, and all notes as text."""
    before = play_vertices()
    reports = compress(method).values()
    error = apart_mm(before, play_vertices())
    reported = max(report["max_error_mm"] for report in reports)
    assert error - ROUNDING_MM <= reported <= TOLERANCE_MM + ROUNDING_MM
    assert len(bpy.data.scenes) == 1 and not any("scratch" in a.name for a in bpy.data.actions)
    return error, " ".join(note for report in reports for note in report["notes"])


@pytest.fixture
def poses(monkeypatch):
    """The times at which Blender has been asked for a pose."""
    asked, at = [], IsolatedScene.at
    monkeypatch.setattr(
        IsolatedScene, "at", lambda isolated, time: (asked.append(time), at(isolated, time))[1]
    )
    return asked


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_scene(seed):
    names = parts.build(seed)
    compress = compress_in_panel if seed // 6 % 2 != seed % 2 else compress_headless
    error, notes = held(compress, BOUNDED[seed % 3])
    assert error > 0.02 and "Left as it was" not in notes, names


def test_a_lone_character_is_only_probed(poses):
    scene = RandomScene(0)
    for _ in range(3):
        scene.new_take(0.2)
    for track in scene.rig.animation_data.nla_tracks:
        track.mute = True
    assert len(compress_headless()) == 4 and len(poses) < 12


def test_a_prop_with_its_own_motion_costs_two_playbacks(poses):
    scene = RandomScene(1)
    prop = scene.thing(moves=True)
    prop.parent, prop.parent_type, prop.parent_bone = scene.rig, "BONE", "b3"
    assert "shared with other actions" in held()[1]
    assert len(poses) < 2 * 2 * parts.FRAMES + 60  # Twice over at most, and the probes.


def test_a_follower_that_wanders_is_modelled_all_along_its_way(monkeypatch):
    scene, models, find = RandomScene(1), [], surrogate.kinematic_stand_in
    follower = bpy.data.objects.new("Footsteps", None)
    scene.scene.collection.objects.link(follower)
    follower.parent = scene.rig
    animate(follower, "location", 0, np.linspace(-0.05, 0.05, parts.FRAMES))
    animate(scene.rig, "rotation_euler", 2, scene.signal(0.3))

    def recording(*arguments):
        models.append((yield from find(*arguments)))
        return models[-1]

    monkeypatch.setattr(surrogate, "kinematic_stand_in", recording)
    held()
    skin = max((model.skin for model in models if model.skin), key=lambda skin: len(skin.owners))
    along = skin.bind[np.flatnonzero(skin.owners == 0)].toarray()[:, 0]
    assert np.ptp(along) >= 0.1 and len(np.unique(along.round(4))) >= parts.FRAMES


def test_a_hierarchy_of_objects_is_fitted_as_one(poses):
    scene = RandomScene(2)
    bpy.data.batch_remove([scene.rig.animation_data.action, scene.rig, scene.skin])
    parts.object_chain(scene)
    scene.things[1].matrix_parent_inverse.translation = (0, 1, 0)
    scene.thing(moves=False).parent = scene.things[1]
    animate(scene.things[1], "scale", 0, [1, 2, 1], [-5, 10, 30])
    error, notes = held()
    assert error > 1 and "fitted together" in notes and len(poses) < 10
    assert key_count(scene.things[0]) < 3 * parts.FRAMES


@pytest.mark.parametrize("fades", [False, True])
def test_a_wrap_is_taken_out_only_where_no_blend_changes(fades):
    scene = RandomScene(3)
    thing, turn = scene.thing(moves=False), np.linspace(2.5, 3.8, parts.FRAMES)
    bpy.data.batch_remove([scene.rig.animation_data.action, scene.rig, scene.skin])
    animate(thing, "rotation_euler", 2, np.angle(np.exp(1j * turn)))
    if fades:
        scene.push_down(thing)
        animate(thing, "rotation_euler", 2, np.linspace(-2.5, -2, parts.FRAMES))
        scene.push_down(thing, start=18, blend_in=5, extrapolation="HOLD_FORWARD")
    assert ("were kept" if fades else "were taken out") in held()[1]


def test_what_cannot_be_held_stays_and_is_named(monkeypatch):
    monkeypatch.setattr(retrying, "MAX_FITS", 1)
    scene = RandomScene(4)
    parts.driven_prop(scene)
    scene.things[0].animation_data.drivers[0].driver.expression = "sin(100000 * var)"
    before = [keys_of(fcurve) for fcurve in fcurves(scene.rig)]
    error, notes = held()
    assert error == 0 and "no compression held the tolerance" in notes
    assert [keys_of(fcurve) for fcurve in fcurves(scene.rig)] == before


def test_simulations_are_named_and_cost_nothing():
    scene = RandomScene(5)
    cloth, before = scene.skin.modifiers.new("Cape", "CLOTH"), key_count(scene.rig)
    (report,) = compress_headless().values()
    assert '"Skin" (Cape)' in report["notes"][0] and report["max_error_mm"] <= TOLERANCE_MM
    assert cloth.show_viewport and key_count(scene.rig) < before / 2


def test_idle_actions_and_those_of_constraints_are_notes_and_samples_are_compressed():
    scene = RandomScene(6)
    rig, count = scene.rig, key_count(scene.rig)
    animate(scene.thing(moves=False), "location", 0, [0, 1]).mute = True
    playing, rig.animation_data.action = rig.animation_data.action, None
    sway(rig, "b1", "location", 0.1, parts.FRAMES)
    curl = rig.pose.bones["b1"].constraints.new("ACTION").action = rig.animation_data.action
    curl.name, rig.animation_data.action = "Curl", playing
    for fcurve in fcurves(rig):
        fcurve.convert_to_samples(1, parts.FRAMES + 1)
    notes = held()[1]
    assert "Curl: an Action constraint" in notes and "none of its curves plays" in notes
    assert 0 < key_count(rig) < count / 2


def test_a_camera_that_tracks_a_bone_holds_its_view_and_needs_no_linear_model(poses):
    scene = RandomScene(7)
    bpy.ops.object.camera_add(location=(3, 0, 0))
    camera, seen = bpy.context.object, scene.thing(moves=False)
    track = camera.constraints.new("TRACK_TO")
    track.target, track.subtarget = scene.rig, "b3"
    seen.parent, seen.location.z = camera, -10
    assert held()[0] > 0.5 and len(poses) < 2 * 2 * parts.FRAMES + 80


def lone_thing(seed):
    """A scene of one animated mesh, which the core's kinematics pose exactly."""
    scene = RandomScene(seed)
    bpy.data.batch_remove([scene.rig.animation_data.action, scene.rig, scene.skin])
    return scene, scene.thing(moves=True)


def test_the_scene_is_checked_where_an_error_grows_past_the_ends():
    scene, thing = lone_thing(8)
    for fcurve in fcurves(thing):
        fcurve.modifiers.new("CYCLES").mode_after = "REPEAT_OFFSET"
    scene.scene.frame_end = 200
    held(method="wavelet")


def test_a_baked_curve_carries_on_at_the_slope_of_its_sources_handles():
    scene, thing = lone_thing(8)
    fcurve = animate(thing, "location", 0, [0, 1, 0], [1, 12, 24], 2)
    fcurve.extrapolation = "LINEAR"
    for key in (fcurve.keyframe_points[0], fcurve.keyframe_points[-1]):
        key.handle_left_type = key.handle_right_type = "FREE"
        key.handle_left.y, key.handle_right.y = 0.5, 0.5
    scene.scene.frame_start, scene.scene.frame_end = 0, 60
    error, notes = held(method="wavelet")
    assert error > 0.1 and "Left as it was" not in notes


def test_the_scene_is_checked_where_a_blend_magnifies_an_error():
    scene, thing = lone_thing(9)
    scene.push_down(thing)
    for index in range(3):
        animate(thing, "scale", index, [1, 4, 1], [1, 12, 24]).lock = True
    assert held()[0] > 0.5


def test_the_scene_is_checked_where_a_slowed_strip_shows_more_than_was_measured():
    scene, thing = lone_thing(10)
    scene.push_down(thing, scale=3.7)
    before = play_vertices()
    settings = Settings(poses=8, interpolation="stepped")
    (outcome,) = run(headless.compress_open_file(all_bindings(), settings))
    headless.replace_originals([outcome])
    assert apart_mm(before, play_vertices()) <= outcome.result.report.max_error_mm + ROUNDING_MM


@pytest.mark.parametrize("mode", ["REPEAT", "MIRROR"])
@pytest.mark.parametrize("method", ["keys", "wavelet"])
def test_a_cycle_of_no_whole_number_of_frames_is_held_in_every_round(method, mode):
    scene, thing = lone_thing(11)
    animate(
        thing,
        "location",
        0,
        [0, *0.2 * np.sin(np.arange(1, 23) * 2 * np.pi / 23), 0],
        1 + 0.8 * np.arange(24),
    )
    for fcurve in list(fcurves(thing))[1:]:
        fcurves(thing).remove(fcurve)
    fcurves(thing)[0].modifiers.new("CYCLES").mode_after = mode
    scene.scene.frame_end = 100
    error, notes = held(method=method)
    assert error > 0.1 and "Left as it was" not in notes
    assert fcurves(thing)[0].range()[1] == pytest.approx(19.4)


def test_a_second_pass_on_a_cart_and_its_rider_is_checked_together():
    scene, cart = lone_thing(12)
    rider = scene.thing(moves=True)
    rider.parent = bpy.context.view_layer.objects.active = cart
    before = play_vertices()
    for first, last in ((1, 8), (8, 24)):
        bpy.ops.kinepack.compress_action(
            tolerance=0.002, scope="FILE", use_frame_range=True, frame_start=first, frame_end=last
        )
    reported = max(records.report_of(each)["max_error_mm"] for each in records.all_results())
    assert apart_mm(before, play_vertices()) - ROUNDING_MM <= reported <= 2


def test_the_selected_objects_are_compressed_in_one_click():
    scene, first = lone_thing(13)
    second, _ = scene.thing(moves=True), scene.thing(moves=True)
    bpy.context.view_layer.objects.active = first
    second.select_set(True)
    bpy.ops.kinepack.compress_action(scope="SELECTED", effort="FAST")
    assert set(records.all_results()) == {each.animation_data.action for each in (first, second)}


def test_markers_and_a_range_are_frames_of_the_scene_in_a_moved_strip():
    scene, thing = lone_thing(14)
    strip = scene.push_down(thing, start=101)
    scene.scene.timeline_markers.new("Hit", frame=112)
    bpy.context.view_layer.objects.active = thing
    bpy.ops.kinepack.compress_action(
        tolerance=0.05, keep_markers=True, use_frame_range=True, frame_start=106, frame_end=120
    )
    for fcurve in compat.fcurves(strip.action, compat.slot_of(strip)):
        frames = {key.co.x for key in fcurve.keyframe_points}
        assert {*range(1, 7), 12, *range(20, 25)} <= frames and len(frames) < 18


@pytest.mark.parametrize("blend", ["COMBINE", "ADD"])
def test_a_layer_on_one_arm_costs_the_capture_few_keys(blend):
    rig = rig_from(walk(40, fps=30))
    capture, data = rig.animation_data.action, rig.animation_data
    bpy.context.scene.frame_end = 40
    settings = Settings(tolerance="5mm", effort="fast")
    alone = run(headless.compress_open_file(all_bindings(), settings))[0].result.report
    slot, data.action = compat.slot_of(data), None
    compat.assign(data.nla_tracks.new().strips.new("Walk", 1, capture), capture, slot)
    for index in range(3):
        animate(rig, 'pose.bones["LeftArm"].rotation_euler', index, [0, 0.8, 0], [1, 20, 40], 2)
    data.action_blend_type = blend
    before = play(range(1, 41))
    outcomes = run(headless.compress_open_file(all_bindings(), settings))
    headless.replace_originals(outcomes)
    assert apart_mm(before, play(range(1, 41))) <= 5.003
    assert max(each.result.report.keys_after for each in outcomes) <= 1.25 * alone.keys_after
