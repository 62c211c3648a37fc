import bpy
import numpy as np
import pytest
from motions import walk
from scenes import animate, rig_from

from kinepack.addon.scene.bindings import active_binding
from kinepack.addon.scene.camera import with_view_heights
from kinepack.addon.scene.clips import read_source
from kinepack.cli.main import main
from kinepack.core import Perceptual, Settings
from kinepack.core.jobs import run


@pytest.fixture
def camera():
    """It sees as much in height as it is far away, and backs off from a walk on the spot."""
    clip = walk(60, 30)
    clip.values[[0, 2]] = 0
    rig_from(clip)
    scene = bpy.context.scene
    scene.camera = bpy.data.objects.new("Camera", bpy.data.cameras.new("Camera"))
    scene.collection.objects.link(scene.camera)
    scene.camera.data.sensor_fit = "VERTICAL"
    scene.camera.data.lens = scene.camera.data.sensor_height
    animate(scene.camera, "location", 0, np.linspace(10, 40, 60))
    return scene.camera


def view_heights():
    scene, asked = bpy.context.scene, Settings(perceptual=Perceptual(camera=True))
    source = run(read_source(active_binding(bpy.context.object), scene))
    return run(with_view_heights(asked, source, scene)).perceptual.view_heights


def test_the_view_follows_the_camera_and_the_frame_is_put_back(camera):
    bpy.context.scene.frame_set(7)
    heights = view_heights()
    assert (heights[0], heights[-1]) == pytest.approx((10, 40), abs=0.5)
    assert bpy.context.scene.frame_current == 7
    camera.data.type, camera.data.ortho_scale = "ORTHO", 3
    assert np.allclose(view_heights(), 3)


def test_a_far_camera_makes_a_smaller_file(camera, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "a.blend"))
    command = ["compress", "a.blend", "--action", "walk", "--method", "wavelet-perceptual"]
    assert main([*command, "--ratio", "7", "-o", "near.kpk"]) == 0
    assert main([*command, "--ratio", "7", "-o", "far.kpk", "--camera"]) == 0
    assert "The camera's distance set the attention" in "".join(capsys.readouterr())
    assert (tmp_path / "far.kpk").stat().st_size < 0.8 * (tmp_path / "near.kpk").stat().st_size
