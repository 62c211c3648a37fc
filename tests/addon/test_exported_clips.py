"""An exported clip holds its action, whole, and nothing else, as Blender plays it."""

import json
from dataclasses import replace

import addon_utils
import bpy
import numpy as np
import pytest
from exports import add, character, stash, tracks, triangle
from motions import creature
from scenes import animate, fcurves

from kinepack.addon.scene import compat
from kinepack.addon.scene.bindings import active_binding
from kinepack.addon.tasks.game import export_game_file
from kinepack.addon.transfer import files
from kinepack.addon.transfer.importing import import_clips
from kinepack.addon.transfer.packing import PackedActions
from kinepack.addon.transfer.staging import ExportStage, scene_objects
from kinepack.cli.main import main
from kinepack.core import KinepackError, Settings, read
from kinepack.core.formats.captures import read_stored
from kinepack.core.formats.gltf.document import read_document
from kinepack.core.jobs import run
from kinepack.core.kpk.decoding import decode
from kinepack.core.motion.clip import Channel
from kinepack.core.motion.curve import BEZIER
from kinepack.core.motion.kinematics import local_poses
from kinepack.core.motion.skeleton import rest_pose
from kinepack.core.motion.transforms import Transforms
from kinepack.core.notes import Notes

slotted = pytest.mark.skipif(not compat.HAS_SLOTS, reason="this Blender has no slots")
HIPS = 'pose.bones["b0"].location'


def face(*names):
    mesh = triangle("Face")
    mesh.shape_key_add(name="Basis")
    for name in names:
        shape = mesh.shape_key_add(name=name)
        shape.data[0].co.z += 0.05
        shape.value = 0
    return mesh.data.shape_keys


def new_slot(owner, action, name):
    slot = action.slots.new(owner.id_type, name)
    action.layers[0].strips[0].channelbag(slot, ensure=True)
    owner.animation_data_create()
    compat.assign(owner.animation_data, action, slot.identifier)


def push_down(owner, name):
    stash(owner, name)
    owner.animation_data.nla_tracks[-1].mute = False


def export(path, **settings):
    data, reports = run(export_game_file(path, Settings(effort="fast", **settings)))
    path.write_bytes(data)
    return reports


def test_clips_start_at_zero_keep_their_length_and_hold_their_markers(tmp_path):
    early, late = triangle("Early"), triangle("Late")
    animate(early, "location", 0, [0, 1], [-3, 8.8]).id_data.name = "Early"
    action = animate(late, "location", 0, [0, 1], [21, 33]).id_data
    for name, frame in (("land", 33), ("step", 27), ("gone", 90)):
        action.pose_markers.new(name).frame = frame
    notes = "\n".join(files.save(tmp_path / "a.glb"))
    found = tracks(tmp_path / "a.glb")
    assert found["Early", "Early", "translation"].times[[0, -1]] == pytest.approx([0, 11.8 / 24])
    assert found["Action", "Late", "translation"].times[[0, -1]] == pytest.approx([0, 0.5])
    extras = [each.get("extras") for each in read_document(tmp_path / "a.glb").json["animations"]]
    markers = [{"name": "step", "time": 0.25}, {"name": "land", "time": 0.5}]
    assert extras == [{"markers": markers}, None]
    assert 'delay "Action" by 1 s' in notes and 'marker "gone"' in notes and "step" not in notes
    files.open_file(tmp_path / "a.glb")
    back = [(m.name, m.frame) for action in bpy.data.actions for m in action.pose_markers]
    assert back == [("step", 6), ("land", 12)]


def test_a_file_does_not_depend_on_the_playhead(tmp_path):
    rig, keys = character(), face("Smile", "Blink")
    rig["Switch"] = 0.0
    animate(rig, '["Switch"]', 0, [0.2, 1], [1, 6])
    animate(rig, "location", 1, [1, 2], [1, 6])
    driver = rig.pose.bones["b1"].driver_add("scale", 0).driver
    driver.type = "SUM"
    target = driver.variables.new().targets[0]
    target.id, target.data_path = rig, '["Switch"]'
    push_down(rig, "Lower")
    animate(rig, HIPS, 0, [0, 1, 3])
    for name in ("Blink", "Smile"):
        animate(keys, f'key_blocks["{name}"].value', 0, [0, 1, 0], [1, 4, 6])
        push_down(keys, name)
    written = []
    for frame in (1, 4):
        bpy.context.scene.frame_set(frame)
        notes = "\n".join(files.save(tmp_path / "a.glb"))
        written.append((tmp_path / "a.glb").read_bytes())
    assert written[0] == written[1]
    assert not tracks(tmp_path / "a.glb")["Smile", "Face", "weights"].values[1].any()
    assert 'custom properties ["Switch"] of "A"' in notes
    assert keys.key_blocks["Blink"].value == 1 and rig["Switch"] == pytest.approx(0.68)


def test_an_idle_clip_does_not_hold_the_action_of_what_follows_it(tmp_path):
    rig, keys = character(), face("Bulge", "Blink")
    driver = keys.key_blocks["Bulge"].driver_add("value").driver
    target = driver.variables.new().targets[0]
    target.id, target.data_path = rig, HIPS + "[0]"
    stash(rig, "Idle")
    animate(keys, 'key_blocks["Blink"].value', 0, [0, 1, 0])
    files.save(tmp_path / "a.glb")
    assert not tracks(tmp_path / "a.glb")["Idle", "Face", "weights"].values[1].any()


@slotted
def test_an_action_that_nothing_plays_keeps_all_its_slots(tmp_path):
    rig, keys, prop = character(), face("Smile"), triangle()
    action = rig.animation_data.action
    for owner, path in ((keys, 'key_blocks["Smile"].value'), (prop, "location")):
        new_slot(owner, action, owner.name)
        animate(owner, path, 0, [0, 1])
    new_slot(lost := add("Lost"), action, "Lost")
    animate(lost, "location", 0, [0, 1])
    bpy.data.objects.remove(lost)
    for owner in (rig, keys, prop):
        owner.animation_data.action = None
    (note,) = files.save(tmp_path / "a.glb")
    found = tracks(tmp_path / "a.glb")
    assert np.ptp(found["A", "Face", "weights"].values) == 1
    assert np.ptp(found["A", "Prop", "translation"].values) == 1
    assert 'slot "Lost" of "A"' in note


@slotted
def test_each_slot_for_one_rig_is_a_clip_with_its_own_length_and_face():
    rig, keys = character(), face("Smile")
    action = rig.animation_data.action
    new_slot(keys, action, "Run")
    animate(keys, 'key_blocks["Smile"].value', 0, [0, 1])
    new_slot(rig, action, "Run")
    animate(rig, HIPS, 0, [0, 1, 3])
    takes = ExportStage(scene_objects()).takes
    found = {t.name: (t.last, {binding.owner for binding in t.bindings}) for t in takes}
    assert found == {"A|Run": (3, {rig, keys}), "A|A": (6, {rig})}


def off_mm(path, prop, frames):
    """Return how far the file has the prop's vertices from where Blender plays them."""
    seconds = (frames - frames[0]) / 24
    found = {part: track.at(seconds).T for (_, _, part), track in tracks(path).items()}
    usual = {"translation": (0.0, 0, 0), "scale": (1.0, 1, 1)}
    parts = {part: np.tile(values, (len(frames), 1)) for part, values in usual.items()} | found
    y_up = np.array([[1.0, 0, 0, 0], [0, 0, 1, 0], [0, -1, 0, 0], [0, 0, 0, 1]])
    played = y_up.T @ Transforms(**parts).matrices() @ y_up
    wanted = []
    for frame in frames:
        bpy.context.scene.frame_set(int(frame), subframe=frame % 1)
        wanted.append(np.array(prop.matrix_world))
    points = np.array([(*vertex.co, 1) for vertex in prop.data.vertices]).T
    return 1000 * np.linalg.norm((played - wanted) @ points, axis=1).max()


@pytest.mark.parametrize("frames", [[1, 2, 3, 4], [1, 1.8, 2.6, 3.4, 4], [1, 3.5, 4]])
def test_the_bound_counts_from_bezier_keys_as_blender_plays_them(tmp_path, frames):
    prop = triangle()
    values = [0, 0.4, 0, 0.3, 0.35][: len(frames)]
    animate(prop, "rotation_euler", 2, values, frames, BEZIER)
    animate(prop, "location", 0, np.array(values) / 8, frames, BEZIER)
    for fcurve in fcurves(prop):
        fcurve.update()
    (report,) = export(tmp_path / "a.glb", tolerance="1mm", contacts=False)
    true = off_mm(tmp_path / "a.glb", prop, np.linspace(1, 4, 193))
    assert 0.3 < true <= report.max_error_mm <= 1
    assert (report.frames, report.tolerance_mm, report.notes) == (4, pytest.approx(1), ())


def test_a_wrapped_angle_does_not_spin_and_a_capture_gains_no_keys(tmp_path):
    prop = triangle()
    for interpolation in (1, BEZIER):
        animate(prop, "rotation_euler", 2, [3, 3.1, -3.1, -3], None, interpolation).update()
        files.save(tmp_path / "a.glb")
        track = tracks(tmp_path / "a.glb")["Action", "Prop", "rotation"]
        assert track.turns.sum() < 0.3 and (len(track.times) == 4) == (interpolation == 1)


def test_a_jump_between_frames_is_named(tmp_path):
    prop, bpy.context.scene.frame_end = triangle(), 3
    prop.driver_add("location", 0).driver.expression = "frame > 2.4"
    assert any("jumps or shakes near frame 2.39" in note for note in files.save(tmp_path / "a.glb"))


def test_nan_is_refused_by_name(tmp_path):
    rig = character()
    fcurves(rig).find(HIPS, index=0).keyframe_points[3].co.y = np.nan
    with pytest.raises(KinepackError, match=r'A: the transform of bone "b0" is not a usable'):
        files.save(tmp_path / "a.glb")
    assert not list(tmp_path.iterdir())


def test_an_imported_clip_plays_on_the_rig_and_its_face_and_has_its_markers():
    rig, keys = character(), face("Smile")
    bpy.data.objects["Face"].parent = rig
    clip = creature(0, 6, bones=3).with_markers([("step", 4)])
    smile = Channel(0, 'key_blocks["Smile"].value', 0)
    values = np.vstack([clip.values, np.linspace(0, 1, 6)])
    import_clips([replace(clip, channels=(*clip.channels, smile), values=values)], bpy.context, rig)
    bpy.context.scene.frame_set(6)
    assert keys.key_blocks["Smile"].value == 1
    action = rig.animation_data.action
    assert (keys.animation_data.action == action) == compat.HAS_SLOTS
    assert [(marker.name, marker.frame) for marker in action.pose_markers] == [("step", 4)]


@slotted
def test_a_kpk_gets_every_slot_under_its_own_name_on_a_skeleton_at_rest():
    rig, keys = character(), face("Smile")
    action = rig.animation_data.action
    new_slot(keys, action, "Face")
    animate(keys, 'key_blocks["Smile"].value', 0, [0, 1])
    bpy.context.scene.frame_set(4)
    posed = rig.pose.bones["b1"].matrix_basis.copy()
    binding = active_binding(rig)
    packed = PackedActions([binding], Notes())
    clips = [packed.standalone(each, creature(0, 2)) for each in packed.bindings]
    assert [clip.name for clip in clips] == ["creature", "creature|Face"]
    skeleton = clips[0].skeleton
    assert np.array_equal(skeleton.pose[1:], rest_pose(skeleton.rotation_modes)[1:])
    assert rig.pose.bones["b1"].matrix_basis == posed


def test_shape_keys_rest_at_exactly_zero_before_and_after_an_expression(tmp_path):
    frames = np.arange(1, 31)
    rests = (frames <= 10) | (frames >= 22)
    smile = np.where(rests, 0, np.sin((frames - 10) * np.pi / 12) ** 2)
    animate(face("Smile"), 'key_blocks["Smile"].value', 0, smile)
    export(tmp_path / "a.glb", tolerance="1mm")
    weights = tracks(tmp_path / "a.glb")["Action", "Face", "weights"].at((frames - 1) / 24)[0]
    assert weights[rests].max() < 1e-6 and weights.max() > 0.95


@slotted
def test_the_button_packs_the_face_and_the_markers_of_a_compressed_action(tmp_path):
    rig, keys = character(), face("Smile")
    action = rig.animation_data.action
    action.pose_markers.new("step").frame = 4
    new_slot(keys, action, "Face")
    animate(keys, 'key_blocks["Smile"].value', 0, [0, 1, 0.5])
    bpy.ops.kinepack.compress_action(effort="FAST")
    bpy.ops.kinepack.export_kpk(filepath=str(tmp_path / "a.kpk"), effort="FAST")
    clips = [decode(stored) for stored in read_stored(tmp_path / "a.kpk")]
    assert [(clip.name, clip.markers) for clip in clips] == [
        (name, (("step", 4),)) for name in ("A", "A|Face")
    ]


def test_a_prop_on_a_vertex_of_the_skin_moves_with_it(tmp_path):
    character()
    prop = triangle()
    prop.parent, prop.parent_type = bpy.data.objects["A skin"], "VERTEX"
    prop.parent_vertices[0] = 50
    prop.parent.modifiers[0].object.animation_data.action.name = "Walk"
    files.save(tmp_path / "a.glb")
    assert np.ptp(tracks(tmp_path / "a.glb")["Walk", "Prop", "translation"].values, axis=1).any()


@pytest.mark.parametrize("suffix", ["bvh", "kpk"])
def test_a_capture_or_a_kpk_does_not_hold_the_track_beneath_its_action(tmp_path, suffix):
    rig = character()
    push_down(rig, "Lower")
    animate(rig, HIPS, 0, [0, 1, 3])
    written = []
    for frame in (1, 4):
        bpy.context.scene.frame_set(frame)
        files.save_blend(tmp_path / f"{frame}.blend")
    for frame in (1, 4):
        source, result = tmp_path / f"{frame}.blend", tmp_path / f"a.{suffix}"
        options = ["--action", "Action", "--effort", "fast"]
        assert main(["compress", str(source), "-o", str(result), *options]) == 0
        written.append(result.read_bytes())
    clip = read(result)
    turns = local_poses(clip, clip.values)[3:7]
    assert written[0] == written[1] and np.ptp(turns, axis=2).max() < 1e-5


@pytest.mark.parametrize("interpolation", ["AUTO", "SPLINE"])
def test_the_fbx_button_holds_the_bound_from_blender_as_ufbx_plays_it(tmp_path, interpolation):
    ufbx = pytest.importorskip("ufbx")
    prop = bpy.context.view_layer.objects.active = triangle()
    curve = animate(prop, "location", 0, [0, 0.05, 0, 0.04], [11, 11.8, 14.5, 18.3], BEZIER)
    curve.update()
    curve.id_data.pose_markers.new("step").frame = 12
    path = tmp_path / "a.fbx"
    options = {"tolerance": 0.001, "contacts": False, "interpolation": interpolation}
    assert bpy.ops.kinepack.export_fbx(filepath=str(path), **options) == {"FINISHED"}
    figures = json.loads(bpy.context.window_manager.kinepack.exported)
    assert figures["notes"] == ['Left out, since the format has no markers: marker "step"']
    assert prop.animation_data.action == curve.id_data and len(curve.keyframe_points) == 4

    scene = ufbx.load_file(str(path))
    (stack,) = scene.anim_stacks
    assert (stack.time_begin, stack.time_end) == pytest.approx((0, 7.3 / 24))
    node = next(node for node in scene.nodes if node.name == "Prop")
    frames = np.linspace(11, 18.3, 74)
    played = [
        ufbx.evaluate_transform(stack.anim, node, (f - 11) / 24).translation.x for f in frames
    ]
    wanted = np.array([curve.evaluate(frame) for frame in frames])
    true_mm = 1000 * np.abs(np.array(played) * scene.settings.unit_meters - wanted).max()
    assert 0.1 < true_mm <= figures["max_error_mm"] <= 1


@pytest.mark.parametrize(
    ("suffix", "module", "name"),
    [("glb", "io_scene_gltf2", "glTF 2.0 format"), ("fbx", "io_scene_fbx", "FBX format")],
)
def test_an_add_on_that_is_off_stays_off_and_is_named(tmp_path, suffix, module, name):
    character()
    addon_utils.disable(module)
    try:
        with pytest.raises(KinepackError, match=f'"{name}" .* turned off'):
            files.save(tmp_path / f"a.{suffix}")
        assert not addon_utils.check(module)[1]
    finally:
        addon_utils.enable(module)


def test_whole_frames_bakes_and_holds_only_frames_and_keys(tmp_path):
    prop = triangle()
    animate(prop, "rotation_euler", 2, [0, 0.4, 0, 0.3], [1, 1.8, 2.6, 3.4], BEZIER).update()
    export(tmp_path / "a.glb", tolerance="1mm", whole_frames=True)
    assert len(tracks(tmp_path / "a.glb")["Action", "Prop", "rotation"].times) <= 6
    assert off_mm(tmp_path / "a.glb", prop, np.array([1, 1.8, 2, 2.6, 3, 3.4])) <= 1
