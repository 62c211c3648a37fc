"""An FBX or a .glb has what its source had, or a note says what it lacks.

Results are judged through Blender's own importers, which Kinepack's .glb read-back does not use.
"""

import json
from dataclasses import replace

import bpy
import numpy as np
import pytest
from exports import add, character, stash, tracks, triangle
from scenes import add_mesh, animate, fcurves
from scipy.spatial import KDTree

from kinepack.addon.scene import compat
from kinepack.addon.tasks.game import export_character
from kinepack.addon.transfer import fbx_export, files, gltf_export
from kinepack.addon.transfer.staging import ExportStage, scene_objects
from kinepack.cli.main import main
from kinepack.core import KinepackError, Settings
from kinepack.core.formats.fbx.scene import read_scene
from kinepack.core.formats.gltf.document import read_document
from kinepack.core.jobs import run

both = pytest.mark.parametrize("suffix", ["fbx", "glb"])


def vertices(frames):
    found = []
    for frame in frames:
        bpy.context.scene.frame_set(int(frame), subframe=frame % 1)
        graph = bpy.context.evaluated_depsgraph_get()
        meshes = [
            [each.matrix_world @ vertex.co for vertex in each.object.data.vertices]
            for each in graph.object_instances
            if each.object.type == "MESH" and each.object.name != "Icosphere"
        ]
        found.append(np.vstack(meshes))
    return found


def off_mm(expected, found):
    pairs = [*zip(expected, found, strict=True), *zip(found, expected, strict=True)]
    return 1000 * max(KDTree(b).query(a)[0].max() for a, b in pairs)


def reopened(path):
    """Each take's length in frames, and the rate."""
    files.open_file(path, own_rate=True)
    stage = ExportStage(scene_objects())
    return {take.name: round(take.last - take.first + 1, 2) for take in stage.takes}, stage.fps


def reopened_at_the_same_rate(path):
    """Each take's length in frames. Every take starts on frame 1, as it did in the scene."""
    render = bpy.context.scene.render
    rate = render.fps / render.fps_base
    if path.suffix == ".fbx":
        return reopened(path)[0]
    files.open_file(path)  # At 24 frames a second, from frame 0.
    for action in bpy.data.actions:
        for slot, _ in compat.slots(action):
            for key in (key for c in compat.fcurves(action, slot) for key in c.keyframe_points):
                key.co.x = 1 + key.co.x * rate / 24
    return {take.name: round(take.last, 2) for take in ExportStage(scene_objects()).takes}


def compress(capsys, source, result):
    """Returns the notes."""
    options = ["--tolerance", "1mm", "--effort", "fast", "--json"]
    assert main(["compress", str(source), "-o", str(result), *options]) == 0
    lines = capsys.readouterr().out.splitlines()
    return [note for line in lines for note in json.loads(line)["notes"]]


@both
def test_takes_keep_their_names_lengths_rate_and_owners(tmp_path, suffix):
    fps, base = 100, 3
    first, second = character("A", 5), character("B", 9, seed=1)
    stash(second, "Idle|2")
    animate(second, 'pose.bones["b0"].location', 0, np.linspace(0, 1, 7))
    second.animation_data.action.name = "Läuft"
    scene = bpy.context.scene
    scene.render.fps, scene.render.fps_base, scene.frame_end = fps, base, 2
    expected = vertices([1, 3, 5])
    assert first.animation_data.action.name == "A" and files.save(tmp_path / f"a.{suffix}") == []
    lengths, rate = reopened(tmp_path / f"a.{suffix}")
    assert lengths == {"A": 5, "Idle|2": 9, "Läuft": 7} and rate == pytest.approx(fps / base)
    if suffix == "fbx":  # The glTF importer plays only one take.
        assert off_mm(expected, vertices([1, 3, 5])) < 0.05


@pytest.mark.parametrize("with_light", [False, True])
def test_an_fbx_of_two_characters_and_two_takes_comes_through(tmp_path, capsys, with_light):
    rigs = [character("A"), character("B", seed=1)]
    for take, length in (("Still", 3), ("Fight", 6)):
        for seed, rig in enumerate(rigs):
            if rig.animation_data.action:
                stash(rig, "old")
            animate(rig, 'pose.bones["b0"].location', seed, np.linspace(0, 1, length) ** 2)
            rig.animation_data.action["kinepack_take"] = take
    bpy.data.batch_remove([a for a in bpy.data.actions if a.name.startswith("old")][:2])
    if with_light:  # On which the older importer of Blender 5.0 fails.
        add("Lamp", bpy.data.lights.new("Lamp", "POINT"))
    expected = vertices([1, 4, 6])
    assert files.save(tmp_path / "a.fbx") == []
    assert compress(capsys, tmp_path / "a.fbx", tmp_path / "b.fbx") == []
    assert reopened(tmp_path / "b.fbx")[0] == {"Fight": 6, "Still": 3}
    assert off_mm(expected, vertices([1, 4, 6])) <= 1.01
    assert ("Lamp" in bpy.data.objects) == with_light


@pytest.mark.parametrize("suffix", ["fbx", "bvh"])
def test_a_glb_reaches_a_baked_format_with_all_its_frames(tmp_path, capsys, suffix):
    character(frames=12)
    bpy.context.scene.render.fps, bpy.context.scene.render.fps_base = 60, 1.001
    files.save(tmp_path / "a.glb")
    result = tmp_path / f"a.{suffix}"
    compress(capsys, tmp_path / "a.glb", result)
    assert main(["info", str(result), "--json"]) == 0
    figures = json.loads(capsys.readouterr().out)
    assert figures["frames"] == 12 and figures["fps"] == pytest.approx(60 / 1.001)


@both
def test_what_follows_an_action_moves_in_its_take(tmp_path, suffix):
    rig, target, sword = character(), add("Target"), triangle("Sword")
    bpy.data.actions.remove(rig.animation_data.action)
    animate(target, "location", 0, np.linspace(-1, 1, 6))
    rig.pose.bones["b1"].constraints.new("DAMPED_TRACK").target = target
    holding = sword.constraints.new("COPY_TRANSFORMS")
    holding.target, holding.subtarget = rig, "b1"
    face = triangle("Face")
    face.shape_key_add(name="Basis")
    smile = face.shape_key_add(name="Smile")
    smile.data[0].co.z = 1
    variable = smile.driver_add("value").driver.variables.new()
    variable.targets[0].id, variable.targets[0].data_path = target, "location[0]"
    face.data.shape_keys.animation_data.drivers[0].driver.type = "SUM"
    expected = vertices([1, 5, 6])
    assert files.save(tmp_path / f"a.{suffix}") == []
    assert reopened_at_the_same_rate(tmp_path / f"a.{suffix}") == {"Action": 6}
    assert off_mm(expected, vertices([1, 5, 6])) < 0.05 < 100 < off_mm(expected[:1], expected[2:])


@both
@pytest.mark.parametrize("cause", ["NLA strips", "drivers"])
def test_motion_that_no_single_action_gives_is_a_take_of_the_scene(tmp_path, suffix, cause):
    prop, bpy.context.scene.frame_end = triangle(), 9
    if cause == "drivers":
        prop.driver_add("location", 0).driver.expression = "frame / 10"
    else:
        animate(prop, "location", 0, [0, 1, 3])
        stash(prop, "Hop")
        track = prop.animation_data.nla_tracks[0]
        track.mute, track.strips[0].scale = False, 4
    expected = vertices([1, 4, 9])
    (note,) = files.save(tmp_path / f"a.{suffix}")
    assert cause in note and reopened_at_the_same_rate(tmp_path / f"a.{suffix}")["Scene"] == 9
    assert off_mm(expected, vertices([1, 4, 9])) < 0.05


def textured(obj, *images):
    for image in images:
        material = bpy.data.materials.new("Cloth")
        if not material.node_tree:
            material.use_nodes = True
        tree = material.node_tree
        node = tree.nodes.new("ShaderNodeTexImage")
        node.image = image
        color = node.outputs[0]
        if image.size[0] == 3:
            tint = tree.nodes.new("ShaderNodeMix")
            tint.data_type, tint.blend_type, tint.inputs[0].default_value = "RGBA", "MULTIPLY", 1
            tree.links.new(color, tint.inputs[6])
            color = tint.outputs[2]
        tree.links.new(color, tree.nodes["Principled BSDF"].inputs[0])
        obj.data.materials.append(material)
    for face in obj.data.polygons:
        face.material_index = face.index % len(images)


@both
def test_images_are_embedded_and_a_missing_one_is_named(tmp_path, suffix):
    character()
    images = [bpy.data.images.new("made", 2, 2)]
    for size, folder in enumerate(("one", "two", "gone"), 3):
        made, path = bpy.data.images.new("made", size, size), tmp_path / folder / "skin.png"
        made.save(filepath=str(path := path.with_stem("lost") if folder == "gone" else path))
        images.append(bpy.data.images.load(str(path)))
    path.unlink()
    textured(bpy.data.objects["A skin"], *images)
    *tinted, lost = files.save(tmp_path / f"a.{suffix}")
    assert lost == 'The written file lacks the image "lost"'
    assert ["not the nodes after it" in note for note in tinted] == [True] * (suffix == "fbx")
    for path in tmp_path.glob("*/*.png"):
        path.unlink()
    reopened(tmp_path / f"a.{suffix}")
    assert sorted(image.size[0] for image in bpy.data.images if image.size[0]) == [2, 3, 4]


@both
def test_cameras_lights_instances_and_modifiers_are_kept(tmp_path, suffix):
    camera = add("Camera", bpy.data.cameras.new("Camera"))
    animate(camera, "rotation_euler", 0, [0, 0.5, 1])
    lamp = add("Lamp", bpy.data.lights.new("Lamp", "SPOT"))
    half, group, copy = triangle("Half"), bpy.data.collections.new("Group"), add("Copy")
    half.modifiers.new("Mirror", "MIRROR")
    inner = triangle("Inner")
    bpy.context.scene.collection.objects.unlink(inner)
    group.objects.link(inner)
    group.instance_offset = 0, 0, 1
    copy.instance_type, copy.instance_collection = "COLLECTION", group
    lamp.parent, half.parent, copy.parent = camera, lamp, camera
    half.location = copy.location = 0.1, 0.2, 0.3
    expected, looking = vertices([1, 3]), np.array(camera.matrix_world)
    assert files.save(tmp_path / f"a.{suffix}") == []
    reopened_at_the_same_rate(tmp_path / f"a.{suffix}")
    assert off_mm(expected, vertices([1, 3])) < 0.05
    assert np.allclose(bpy.data.objects["Camera"].matrix_world, looking, atol=1e-5)
    assert bpy.data.objects["Lamp"].type == "LIGHT"


@both
def test_what_has_no_place_in_the_format_is_named(tmp_path, suffix):
    face, lamp = triangle("Face"), add("Lamp", bpy.data.lights.new("Lamp", "POINT"))
    face.shape_key_add(name="Basis")
    face.shape_key_add(name="Smile").data[0].co.z = 1
    face.modifiers.new("Smooth", "SUBSURF")
    animate(face.data.shape_keys, 'key_blocks["Smile"].value', 0, [0, 0.5, 1])
    animate(lamp.data, "energy", 0, [1, 5, 9])
    bpy.data.scenes.new("Other").collection.objects.link(bpy.data.objects.new("Far", None))
    notes = "\n".join(files.save(tmp_path / f"a.{suffix}"))
    assert 'energy of "Lamp"' in notes and '"Smooth" of "Face"' in notes and '"Far"' in notes
    assert notes.count("\n") == 2, notes
    reopened(tmp_path / f"a.{suffix}")
    assert "Smile" in bpy.data.objects["Face"].data.shape_keys.key_blocks


@both
def test_reading_back_finds_a_pose_that_the_format_cannot_hold(tmp_path, suffix):
    rig = character()
    rig.pose.bones["b0"].scale = 1, 2, 1
    for bone in rig.data.bones:
        bone.inherit_scale = "NONE"  # This takes a shear to undo.
    note, cause = files.save(tmp_path / f"a.{suffix}")
    assert 'mm from where Blender shows it in clip "A"' in note and "stretched" in cause


def test_reading_back_finds_what_an_exporter_cuts_or_drops(tmp_path, monkeypatch):
    def scene():
        files.start_empty()
        character("A"), character("B", seed=1)
        add_mesh("Wire", [(0, 0, 0), (1, 0, 0)])

    def short_or_none(scene, take, baker, write=fbx_export.write_take):
        if take.name == "A":
            yield from write(scene, replace(take, last=3), baker)

    def late(document, baked, extras, add=gltf_export.add_animations):
        return add(document, {"A": [replace(t, times=2 * t.times) for t in baked["A"]]})

    monkeypatch.setattr(fbx_export, "write_take", short_or_none)
    monkeypatch.setattr(gltf_export, "add_animations", late)
    for suffix, length in (("fbx", "0.067 s"), ("glb", "0.333 s")):
        scene()
        notes = "\n".join(files.save(tmp_path / f"a.{suffix}"))
        assert f'Clip "A" lasts {length}' in notes and 'lacks the clip "B"' in notes
    assert 'lacks the mesh "Wire"' in notes


def test_steps_stay_steps(tmp_path, capsys):
    prop, frames = triangle(), [1, 4, 6.5, 9, 12]
    curve = animate(prop, "location", 0, [0, 1, -1, 2, 0], frames, [0, 0, 2, 0, 0])
    animate(prop, "rotation_euler", 2, [0, 1, 2], [1, 5, 12], 0)
    times = np.arange(1.05, 12, 0.2)
    times = times[(times < 6.4) | (times > 9)]
    expected = [curve.evaluate(time) for time in times]
    files.save_blend(tmp_path / "a.blend")
    (note,) = compress(capsys, tmp_path / "a.blend", tmp_path / "a.glb")
    assert "a step takes a hundredth of a frame" in note
    found = tracks(tmp_path / "a.glb")
    assert np.allclose(
        found["Action", "Prop", "translation"].at((times - 1) / 24)[0], expected, atol=2e-3
    )
    assert found["Action", "Prop", "rotation"].interpolation == "STEP"
    compress(capsys, tmp_path / "a.blend", tmp_path / "a.fbx")
    places = read_scene(tmp_path / "a.fbx").takes[0].pose(times)[0, 0, 3] / 100
    assert np.allclose(places, expected, atol=2e-3)


def test_an_idle_take_does_not_hold_what_another_left_behind(tmp_path):
    rig = character()
    stash(rig, "Whole")
    animate(rig, 'pose.bones["b0"].location', 0, [0, 1])
    stash(rig, "Part")
    strip = rig.animation_data.nla_tracks[0].strips[0]
    compat.assign(rig.animation_data, strip.action, compat.slot_of(strip))
    bpy.context.scene.frame_set(4)
    assert files.save(tmp_path / "a.glb") == []
    node = next(n for n in read_document(tmp_path / "a.glb").json["nodes"] if n["name"] == "b2")
    turn = tracks(tmp_path / "a.glb")["Part", "b2", "rotation"].values
    assert np.allclose(turn.T, node["rotation"], atol=1e-6)


def state():
    scene = bpy.context.scene
    found = [scene.frame_current_final, bpy.context.mode, bpy.context.object, len(bpy.data.actions)]
    found += [list(bpy.data.collections), list(scene.collection.objects)]
    for obj in bpy.data.objects:
        data = obj.animation_data
        found += [obj.mode, obj.select_get(), obj.visible_get(), obj.hide_viewport, obj.hide_select]
        found += [data and (data.action, compat.slot_of(data), data.use_nla)]
        found += [bone.matrix_basis.copy() for bone in obj.pose.bones] if obj.pose else []
    return found


@pytest.mark.parametrize(
    ("mode", "hiding"),
    [("POSE", "hide_select"), ("EDIT", "hide_viewport"), ("OBJECT", "eye"), ("POSE", "excluded")],
)
def test_a_character_is_exported_alone_and_nothing_changes(tmp_path, mode, hiding):
    other, rig = character("Other", 2, seed=1), character("Hero", 2)
    stash(rig, "Spare")
    animate(rig, 'pose.bones["b0"].location', 0, [0, 1, 3]).id_data.name = "Run"
    skin, widget = bpy.data.objects["Hero skin"], triangle("Widget")
    widget.parent, rig.pose.bones["b0"].custom_shape = rig, widget
    if hiding == "eye":
        skin.hide_set(True)
    elif hiding == "excluded":
        bpy.context.scene.collection.children.link(group := bpy.data.collections.new("Skins"))
        group.objects.link(skin)
        bpy.context.scene.collection.objects.unlink(skin)
        bpy.context.view_layer.layer_collection.children["Skins"].exclude = True
    else:
        setattr(skin, hiding, True)
    bpy.context.scene.frame_set(2, subframe=0.5)
    bpy.ops.object.mode_set(mode=mode)
    other.select_set(True)
    other.pose.bones["b0"].location.x = rig.pose.bones["b0"].location.x = 7  # Not keyed yet.
    before, job = state(), export_character(tmp_path / "a.glb", Settings(effort="fast"), rig)

    def unchanged(_):
        assert state() == before

    data, reports = run(job, unchanged)
    notes = [note for report in reports for note in report.notes]
    assert state() == before and all("own keys were kept" in note for note in notes)
    (tmp_path / "a.glb").write_bytes(data)
    content = read_document(tmp_path / "a.glb").json
    assert {node["name"] for node in content["nodes"]} == {"Hero", "Hero skin", "b0", "b1", "b2"}
    assert [each["name"] for each in content["animations"]] == ["Run", "Spare"]
    assert len(content["meshes"]) == len(content["skins"]) == 1


def test_a_prop_that_moves_in_a_hand_comes_through_an_fbx(tmp_path):
    rig, prop, still = character(), triangle(), triangle("Still")
    for obj in (prop, still):
        obj.parent, obj.parent_type, obj.parent_bone = rig, "BONE", "b1"
    animate(prop, "location", 0, [0, 1, 3], [1, 2.5, 6])
    expected = vertices([1, 2.5, 6])
    assert files.save(tmp_path / "a.fbx") == []
    assert files.open_file(tmp_path / "a.fbx") == []
    assert off_mm(expected, vertices([1, 2.5, 6])) < 0.05


def test_animation_that_the_fbx_importer_skips_is_named(tmp_path):
    animate(triangle(), "location", 0, [0, 1])
    files.save(path := tmp_path / "a.fbx")
    start, _, end = path.read_bytes().rpartition(b"Lcl Translation")
    path.write_bytes(start + b"Glow of the rim" + end)
    assert 'leaves out the animation of Glow of the rim of "Prop"' in files.open_file(path)[0]


def test_an_edited_result_is_exported_with_its_edits_under_the_originals_name(tmp_path):
    prop = bpy.context.view_layer.objects.active = triangle()
    animate(prop, "location", 0, np.sin(np.arange(200) / 5))
    bpy.ops.kinepack.compress_action(tolerance=0.001, effort="FAST")
    fcurves(prop)[0].keyframe_points[-1].co.y = 7
    bpy.ops.kinepack.export_glb(filepath=str(tmp_path / "a.glb"), effort="FAST", target="WEB")
    sizes = json.loads(bpy.context.window_manager.kinepack.exported)
    assert sizes["after"] == (tmp_path / "a.glb").stat().st_size and sizes["before"] > 1000
    assert b"EXT_meshopt_compression" in (tmp_path / "a.glb").read_bytes()
    found = tracks(tmp_path / "a.glb")
    assert {take for take, _, _ in found} == {"Action"}
    assert found["Action", "Prop", "translation"].values[0, -1] == pytest.approx(7, abs=0.01)


def test_a_damaged_fbx_is_still_called_damaged(tmp_path):
    triangle()
    files.save(path := tmp_path / "a.fbx")
    for data in (path.read_bytes()[:9000], b"not an FBX\n" * 9):
        path.write_bytes(data)
        with pytest.raises(KinepackError, match="damaged, cut short"):
            files.open_file(path)


def test_an_unused_action_goes_to_the_rig_that_it_was_made_for(tmp_path):
    if not compat.HAS_SLOTS:
        pytest.skip("only a slot says whose an action is")
    character("A")
    character("B", seed=1).animation_data.action = None
    files.save(tmp_path / "a.glb")
    assert {node for take, node, _ in tracks(tmp_path / "a.glb") if take == "B"} >= {"B"}
