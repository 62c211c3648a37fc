import bpy
import numpy as np
import pytest
from mathutils import Vector
from motions import walk
from scenes import add_mesh, apart_mm, play, rig_from, save_and_reopen
from scipy.spatial import KDTree
from synthetic_clouds import dressed

from kinepack.addon.transfer import files
from kinepack.addon.ui import tracking
from kinepack.addon.ui.running import Run
from kinepack.core.formats.ply import Cloud, write_ply
from kinepack.core.motion.plain import Z_UP_TO_Y_UP
from kinepack.core.volumetric.detail import Detail
from kinepack.core.volumetric.start import TrackOptions

ops, FRAMES = bpy.ops.kinepack, range(1, 6)


@pytest.fixture
def stage(rig):
    """An armature in the first pose, its true motion, and the clouds with Z up."""
    files.start_empty()
    clip = walk(len(FRAMES), 30)
    armature = rig_from(clip)
    truth, scene = play(FRAMES), bpy.context.scene
    scene.frame_set(1)
    armature.animation_data.action, scene.frame_end = None, FRAMES[-1]
    clouds = [dressed(clip).cloud(n, 3000) for n in range(len(FRAMES))]
    return armature, truth, [Cloud(c.points @ Z_UP_TO_Y_UP, None, c.colours) for c in clouds]


def as_shape_keys(clouds, armature):
    obj = add_mesh("Scan", clouds[0].points)
    obj.shape_key_add()
    for frame, cloud in zip(FRAMES, clouds, strict=True):
        key = obj.shape_key_add()
        key.data.foreach_set("co", cloud.points.ravel())
        for other in FRAMES:
            key.value = other == frame
            key.keyframe_insert("value", frame=other)
    bpy.context.view_layer.objects.active = armature
    return obj


def test_it_tracks_an_object_s_points_into_a_new_action(stage):
    armature, truth, clouds = stage
    scan = as_shape_keys(clouds, armature)
    ops.track(points=scan.name)
    assert bpy.context.scene.frame_current == 1
    bpy.data.objects.remove(scan)
    assert np.linalg.norm(play(FRAMES) - truth, axis=2).mean() < 0.015


def test_cancelling_leaves_the_scene_as_it_was(stage):
    armature, _, clouds = stage
    scan, scene = as_shape_keys(clouds, armature), bpy.context.scene
    source = tracking.Clouds(5, lambda n: tracking._cloud_at(scan, scene, n))
    first = tracking.first_pose(armature, scene)
    job = tracking._track(armature, first, source, TrackOptions(), None, Detail())
    running = Run(tracking._on_the_same_frame(job, scene), [armature])
    while running.done < 0.3:
        running.step(0)
    assert scene.frame_current > 1
    running.cancel()
    assert scene.frame_current == 1 and armature.animation_data.action is None


def test_a_folder_becomes_a_take_that_plays_in_the_viewport(stage, tmp_path):
    _, truth, clouds = stage
    for frame, cloud in zip(FRAMES, clouds, strict=True):
        write_ply(tmp_path / f"{frame}.ply", cloud)
    ops.track(folder=str(tmp_path), filepath=str(tmp_path / "take"))
    assert apart_mm(play(FRAMES), truth) < 60
    ops.play_take(filepath=str(tmp_path / "take.kpk"))
    save_and_reopen(tmp_path / "a.blend")
    for frame in (5, 2):
        bpy.context.scene.frame_set(frame)
        shown = tracking.evaluated_cloud(bpy.data.objects["take"])
        apart, nearest = KDTree(clouds[frame - 1].points).query(shown.points)
        assert apart.mean() < 0.025
        assert np.median(np.abs(shown.colours - clouds[frame - 1].colours[nearest])) < 12
    drawn = bpy.data.objects["take"].evaluated_get(bpy.context.evaluated_depsgraph_get())
    assert drawn.data.color_attributes.active_color_name == "Color"
    with pytest.raises(RuntimeError, match="cannot be read"):
        ops.play_take(filepath=str(tmp_path / "none.kpk"))
    assert len(bpy.data.objects) == 2


def test_without_an_armature_a_human_is_added_and_a_tolerance_holds(stage, tmp_path):
    armature, _, clouds = stage
    wrist = np.array(armature.matrix_world @ armature.pose.bones["LeftHand"].head)
    bpy.data.objects.remove(armature)
    for frame in (1, 2):
        write_ply(tmp_path / f"{frame}.ply", clouds[frame - 1])
    ops.track(folder=str(tmp_path), filepath=str(tmp_path / "take"), tolerance=0.004)
    (human,), scene = bpy.data.objects, bpy.context.scene
    scene.frame_set(1)
    assert (
        np.linalg.norm(human.matrix_world @ human.pose.bones["LeftHand"].head - Vector(wrist))
        < 0.12
    )
    ops.play_take(filepath=str(tmp_path / "take.kpk"))
    scene.frame_set(2)
    shown = [vertex.co for vertex in bpy.data.objects["take"].data.vertices]
    assert KDTree(shown).query(clouds[1].points)[0].max() < 0.004
