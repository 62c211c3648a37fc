import json
from pathlib import Path

import pytest
from models import Walker, swinging_arm
from motions import walk

from kinepack.cli.main import main
from kinepack.core import write
from kinepack.core.formats.gltf.document import read_document

MERGE = ["compress", "in", "--merge", "--tolerance", "2mm", "--jobs", "1", "--json"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()


def test_files_that_do_not_fit_or_cannot_be_read_are_named_and_the_rest_is_written(capsys):
    Walker(8).save(Path("in/Run.gltf"))
    Walker(9).save(Path("in/Stroll.gltf"))
    swinging_arm().save(Path("in/arm.gltf"))
    Path("in/broken.glb").write_bytes(b"glTF")
    assert main([*MERGE, "-o", "all.glb", "--target", "web", "--no-meshes"]) == 1
    errors = capsys.readouterr().err
    assert "arm.gltf: its skeleton does not fit" in errors and "broken.glb" in errors
    content = read_document(Path("all.glb")).json
    assert [clip["name"] for clip in content["animations"]] == ["Run", "Stroll"]
    assert "meshes" not in content


@pytest.mark.parametrize("output", ["all.glb", "all.kpk"])
def test_captures_keep_the_tolerance_in_a_library(capsys, output):
    pytest.importorskip("bpy")
    for seed, name in enumerate("ab"):
        write(f"in/{name}.bvh", walk(12, seed=seed))
    assert main([*MERGE, "-o", output, "--effort", "fast"]) == 0
    capsys.readouterr()
    assert main(["compare", "in/b.bvh", output, "--action", "b", "--json"]) == 0
    assert 0.2 < json.loads(capsys.readouterr().out)["max_error_mm"] <= 2


def test_a_library_does_not_replace_one_of_its_inputs(capsys):
    Path("in/hero.glb").write_bytes(b"mine")
    assert main([*MERGE, "-o", "in/hero.glb"]) == 1
    assert "replace one of its inputs" in capsys.readouterr().err
    assert Path("in/hero.glb").read_bytes() == b"mine"
