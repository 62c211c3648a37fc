"""What scripts for release 2's command line rely on. Change it only to add to it."""

import json

import numpy as np
import pytest
from models import Walker
from synthetic_fbx import arm

from kinepack.cli.main import main
from kinepack.core import decompress


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = Walker(frames=31, fps=30)
    del model.json["animations"][0]["name"]
    model.save(tmp_path / "a.gltf")


def figures(capsys, line):
    capsys.readouterr()
    assert main([*line.split(), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_an_animation_without_a_name_is_called_as_in_blender(capsys):
    assert figures(capsys, "compress a.gltf -o a.kpk --effort fast")["name"] == "Anim_0"
    assert decompress("a.kpk", name="Anim_0").fps == 30
    assert figures(capsys, "compare a.gltf a.kpk --action Anim_0")["max_error_mm"] < 3


def test_compare_takes_the_name_that_blender_gives_an_fbx_take(capsys, tmp_path):
    arm(12)[0].save(tmp_path / "a.fbx")
    assert figures(capsys, "compare a.fbx a.fbx --action Armature|Wave|Layer")["name"] == "Wave"


def test_frames_of_a_gltf_file_count_24_a_second_in_a_kpk(capsys):
    line = "compress a.gltf -o a.kpk --method keys --tolerance 2cm --effort fast"
    assert "count 24 a second" in " ".join(figures(capsys, line + " --keep-frames 7")["notes"])
    clip = decompress("a.kpk")
    moving = [curve for curve in clip.curves if len(curve.keys) > 1]
    assert moving and all(np.isclose(c.keys[:, 0] / clip.fps, 7 / 24).any() for c in moving)

    figures(capsys, line + " --frames 0:12")
    clip = decompress("a.kpk")
    seconds = max((curve.keys[:, 0] for curve in clip.curves), key=len) / clip.fps
    assert (seconds < 0.5).sum() < 10 and (seconds > 0.5).sum() >= 15
