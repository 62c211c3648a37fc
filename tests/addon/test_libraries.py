"""What is saved is what plays, on linked and overridden rigs too."""

import bpy
import numpy as np
import pytest
from motions import creature
from scenes import (
    add_skin,
    animate,
    apart_mm,
    fcurves,
    key_count,
    override,
    play,
    rig_from,
    save_and_reopen,
)

from kinepack.addon.scene import compat
from kinepack.addon.scene.bindings import active_binding
from kinepack.addon.tasks import headless
from kinepack.addon.transfer import files
from kinepack.core import KinepackError

ops = bpy.ops.kinepack
FRAMES = range(1, 21)


def the_rig():
    (rig,) = (obj for obj in bpy.context.scene.objects if obj.pose)
    bpy.context.view_layer.objects.active = rig
    return rig


def keys():
    return sum(len(each.keyframe_points) for each in active_binding(the_rig()).fcurves)


def open_shot(folder, kind, in_strip=False, face=False):
    rig, cast = rig_from(creature(0, 20, bones=3)), bpy.data.collections.new("Cast")
    for obj in (rig, add_skin(rig, 0.05)):
        cast.objects.link(obj)
    bpy.context.scene.collection.children.link(cast)
    if face:
        obj.shape_key_add()
        shape = obj.shape_key_add()
        shape.data[0].co.x += 0.1
        animate(obj.data.shape_keys, shape.path_from_id("value"), 0, np.linspace(0, 1, 20) ** 2)
    if in_strip:
        data = rig.animation_data
        action, slot, data.action = data.action, compat.slot_of(data), None
        compat.assign(data.nla_tracks.new().strips.new("Take", 1, action), action, slot)
    bpy.ops.wm.save_as_mainfile(filepath=str(folder / "cast.blend"))
    files.start_empty()
    scene = bpy.context.scene
    with bpy.data.libraries.load(str(folder / "cast.blend"), link=True) as (_, linked):
        linked.collections = ["Cast"]
    if kind == "linked":
        scene.collection.children.link(linked.collections[0])
    else:
        override(linked.collections[0], editable=kind == "editable")
    save_and_reopen(folder / "shot.blend")
    return the_rig()


@pytest.mark.parametrize("in_strip", [False, True])
@pytest.mark.parametrize("kind", ["editable", "system", "linked"])
def test_each_step_outlasts_saving(tmp_path, kind, in_strip):
    def reopened():
        before, count = play(FRAMES), keys()
        save_and_reopen(tmp_path / "shot.blend")
        assert apart_mm(before, play(FRAMES)) < 0.001 and keys() == count
        return count

    open_shot(tmp_path, kind, in_strip)
    capture, dense = play(FRAMES), keys()
    ops.compress_action(tolerance=0.005, effort="FAST")
    assert reopened() < dense / 2 and 0.5 < apart_mm(capture, play(FRAMES)) <= 5.003
    ops.revert()
    assert reopened() == dense
    ops.compress_action(tolerance=0.005, effort="FAST")
    active_binding(the_rig()).fcurves[0].keyframe_points[0].co_ui.y += 1
    ops.apply()
    assert reopened() < dense / 2 and apart_mm(capture, play(FRAMES)) > 50


@pytest.mark.parametrize("kind", ["editable", "linked"])
def test_shape_keys_of_a_linked_mesh_outlast_saving(tmp_path, kind):
    open_shot(tmp_path, kind, face=True)
    ops.compress_action(tolerance=0.005, effort="FAST", scope="FILE")
    before = play(FRAMES)
    save_and_reopen(tmp_path / "shot.blend")
    (skin,) = (obj for obj in bpy.context.scene.objects if obj.type == "MESH")
    assert key_count(skin.data.shape_keys) < 10 and apart_mm(before, play(FRAMES)) < 0.001


def test_a_bones_tolerance_stays_on_an_override_and_is_held(tmp_path):
    open_shot(tmp_path, "editable").pose.bones["b2"].kinepack_own_tolerance = 0.0002
    save_and_reopen(tmp_path / "shot.blend")
    capture = play(FRAMES)
    assert the_rig().pose.bones["b2"].kinepack_own_tolerance == pytest.approx(0.0002)
    ops.compress_action(tolerance=0.01, effort="FAST")
    assert apart_mm(capture[:, -6:], play(FRAMES)[:, -6:]) <= 0.203
    assert key_count(the_rig()) < 20 * len(fcurves(the_rig()))


def test_a_missing_library_is_named(tmp_path):
    open_shot(tmp_path, "editable")
    (tmp_path / "cast.blend").unlink()
    files.open_file(tmp_path / "shot.blend")
    with pytest.raises(KinepackError, match=r"cast\.blend.* is missing"):
        headless.choose_bindings(tmp_path / "shot.blend", None)


def test_a_rig_that_was_linked_by_itself_gets_an_override_with_its_skin(tmp_path):
    open_shot(tmp_path, "linked")
    scene, cast = bpy.context.scene, bpy.data.collections["Cast"]
    scene.collection.children.unlink(cast)
    for obj in cast.objects:
        scene.collection.objects.link(obj)
    dense = keys()
    ops.compress_action(tolerance=0.005, effort="FAST")
    save_and_reopen(tmp_path / "shot.blend")
    (skin,) = (obj for obj in bpy.context.scene.objects if obj.type == "MESH")
    assert keys() < dense / 2 and skin.find_armature() == the_rig()
