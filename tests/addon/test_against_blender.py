"""The core's models of Blender, against Blender itself."""

import sys

import bpy
import numpy as np
import pytest
from motions import creature, points, walk, with_values
from scenes import animate, apart_mm, play, rig_from

from kinepack.addon.scene.bindings import active_binding
from kinepack.addon.scene.clips import read_source
from kinepack.addon.scene.keyframes import read_curve
from kinepack.addon.tasks import headless
from kinepack.addon.transfer import files
from kinepack.core import Settings, compress, read, write
from kinepack.core.jobs import run
from kinepack.core.motion.kinematics import forward


@pytest.mark.parametrize("seed", range(5))
def test_forward_kinematics(seed):
    rig = rig_from(creature(seed, 10, bones=9))
    rig.location, rig.scale, rig.rotation_euler = (1, 2, 3), (2, -1, 0.5), (0.3, 0.2, 1)
    bpy.ops.object.mode_set(mode="EDIT")
    rig.data.edit_bones[3].use_connect = True
    bpy.ops.object.mode_set(mode="OBJECT")
    clip = run(read_source(active_binding(rig), bpy.context.scene)).clip
    bpy.context.scene.frame_set(4, subframe=0.5)
    ours = forward(clip, clip.at(np.array([4.5]))).world[..., 0]
    for node, name in list(enumerate(clip.skeleton.names))[1:]:
        assert np.allclose(
            ours[:, node], np.array(rig.matrix_world @ rig.pose.bones[name].matrix)[:3], atol=2e-5
        )


@pytest.mark.parametrize("seed", range(6))
def test_curves_play_as_fcurves_do(rig, seed):
    rng = np.random.default_rng(seed)
    fcurve = animate(
        rig,
        "location",
        0,
        rng.normal(size=8),
        np.cumsum(rng.uniform(1, 9, 8)),
        rng.choice([0, 1, 2, 2], 8),
    )
    fcurve.extrapolation = ("LINEAR", "CONSTANT")[seed % 2]
    for key in fcurve.keyframe_points:
        key.handle_left_type = key.handle_right_type = "FREE"
        key.handle_left = (key.co[0] - rng.uniform(0.1, 8), key.co[1] + rng.normal())
        key.handle_right = (key.co[0] + rng.uniform(0.1, 8), key.co[1] + rng.normal())
    times = np.arange(-5, 70, 0.25)
    assert np.allclose(read_curve(fcurve).at(times), [fcurve.evaluate(t) for t in times], atol=2e-4)


def test_a_bvh_is_measured_on_the_bones_that_an_import_gives(tmp_path):
    clip = walk(5)
    clip.skeleton.tails[4] = 0
    write(tmp_path / "a.bvh", clip)
    clip = read(tmp_path / "a.bvh", scale=0.5)
    expected = points(clip, [3])[[0, 2, 1], ..., 0] * np.array([1, -1, 1])[:, None, None]
    for load in (files.open_capture, lambda clip: files.open_clips([clip])):
        load(clip)
        bpy.context.scene.frame_set(3)
        for node, name in enumerate(clip.skeleton.names):
            bone = bpy.context.object.pose.bones[name]
            assert np.allclose(bone.tail, expected[:, node, 6], atol=1e-5)
            assert np.allclose(bone.head + bone.x_axis * 0.03, expected[:, node, 0], atol=1e-5)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("rigs/cesium_man.gltf", "vq"),
        ("rigs/Fox.glb", "wavelet"),
        ("other_bvh/mixed_orders.bvh", "keys"),
    ],
)
def test_real_files_pass_the_outside_judge(shared, tmp_path, monkeypatch, name, method):
    monkeypatch.setattr(sys, "path", [*sys.path, str(shared / "tools")])
    judge, source = pytest.importorskip("judge"), shared / "data" / name
    files.open_capture(read(source, scale=0.02)) if "bvh" in name else files.open_file(source)
    settings = Settings(method=method, tolerance="1mm", effort="fast")
    headless.replace_originals(
        run(headless.compress_open_file(headless.choose_bindings(source, None)[0], settings))
    )
    files.save_blend(tmp_path / "out.blend")
    figures = judge.compare(source, tmp_path / "out.blend", 0.02)
    assert judge.holds(figures, 1) and figures["max_mm"] > 0.05


@pytest.mark.parametrize("method", ["wavelet", "vq"])
def test_a_half_turn_in_a_bvh_is_imported_the_same_way_round(tmp_path, method):
    source = walk(60)
    values = source.values.copy()
    for name, frame in (("LeftHand", 15), ("RightHand", 30), ("Head", 45)):
        channels = np.flatnonzero(source.nodes == source.skeleton.names.index(name))
        values[channels] = 0
        values[channels[1]] = 0.3 * np.sin(np.arange(60) / 4)
        values[channels[1], frame:] += np.pi - 0.002 - np.diff(values[channels[1]])[frame - 1]
    source, played = with_values(source, values), []
    for clip in (source, compress(source, method=method, tolerance="5mm").clip):
        write(tmp_path / "a.bvh", clip)
        files.start_empty()
        bpy.ops.import_anim.bvh(filepath=str(tmp_path / "a.bvh"))
        played.append(play([15.5, 30.5, 45.5]))
    assert apart_mm(*played) < 10
