import importlib.util
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from environments import program
from motions import ROOT, errors_mm, walk
from synthetic_fbx import arm

from kinepack.cli.main import main
from kinepack.core import read, write
from kinepack.core.exchange.fbx.clips import read_clips
from kinepack.core.notes import Notes
from kinepack.core.version import VERSION

COMMAND = program(Path(sys.prefix), "kinepack")
HAS_BLENDER = importlib.util.find_spec("bpy") is not None
needs_blender = pytest.mark.skipif(not HAS_BLENDER, reason="bpy is not installed")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("walk.bvh", walk(60))


def kinepack(line):
    """In a process of its own, so that what Blender prints is seen too."""
    done = subprocess.run([COMMAND, *line.split()], capture_output=True, text=True)
    return done.returncode, done.stdout, done.stderr


@pytest.mark.parametrize("option", ["--frames=5:20", "--interpolation=linear"])
def test_an_option_about_keys_chooses_that_method_for_a_kpk(capsys, option):
    assert main(["compress", "walk.bvh", "-o", "a.kpk", option, "--effort=fast", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["method"] == "keys"


@needs_blender
def test_a_take_is_found_by_its_own_name_after_blender_has_renamed_it(capsys):
    source = arm(12)[0].save(Path("arm.fbx"))
    (take,) = (clip.name for clip, _ in read_clips(source, Notes()))
    assert main(["compress", "arm.fbx", "-o", "a.kpk", "--action", take, "--json"]) == 0
    assert take in json.loads(capsys.readouterr().out)["name"].split("|")[1:]


def test_to_kpk_and_back(capsys):
    assert main(["compress", "walk.bvh", "-o", "a.kpk", "--tolerance", "2mm", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["method"], report["frames"], report["file_bytes"]) == (
        "wavelet",
        60,
        Path("a.kpk").stat().st_size,
    )
    assert (
        main(["decompress", "a.kpk", "-o", "a.bvh"])
        == main(["decompress", "a.kpk", "-o", "b.amc", "--frames", "5:9"])
        == 0
    )
    assert errors_mm(read("walk.bvh"), read("a.bvh")).max() == pytest.approx(
        report["max_error_mm"], abs=0.002
    )
    capsys.readouterr()
    assert main(["info", "a.kpk", "--json"]) == main(["info", "b.amc", "--json"]) == 0
    packed, amc = map(json.loads, capsys.readouterr().out.splitlines())
    assert (packed["ratio"], packed["tolerance_mm"], amc["first_frame"], amc["frames"]) == (
        report["ratio"],
        2,
        5,
        5,
    )


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("compress none.bvh -o a.kpk", 1, "none.bvh: cannot be read"),
        ("compress empty.bvh -o a.blend", 1, "empty.bvh: the file is empty"),
        ("compress short.bvh -o a.blend", 1, r"short.bvh, line \d+: the file is cut short"),
        ("compress words.bvh -o a.kpk", 1, r"words.bvh, line \d+: expected a number"),
        ("compress walk.bvh -o walk.bvh", 1, "would replace the input"),
        ("compress walk.bvh -o no/a.kpk", 1, "folder no does not exist"),
        ("compress walk.bvh -o a.kpk --bone Tail=1mm", 1, 'no bone matches "Tail"'),
        ("decompress walk.bvh -o a.bvh", 1, "not a .kpk file"),
        ("compress walk.bvh -o a.blend --tolerance 0", 2, "above zero"),
        ("compress walk.bvh -o a.blend --tolerance -1mm", 2, "above zero"),
        ("compress walk.bvh -o a.blend --tolerance 1", 2, "needs a unit"),
        ("compress walk.bvh -o a.blend --keep 150%", 2, "at most 100%"),
        ("compress walk.bvh -o a.kpk --method wavelet-perceptual", 2, "aims at a ratio"),
        ("compress walk.bvh -o a.txt", 2, "writes .kpk"),
        ("compress walk.bvh", 2, "required"),
    ],
)
def test_bad_input_is_one_line_and_leaves_no_file(capsys, line, status, cause):
    text = Path("walk.bvh").read_text()
    for name, content in (("empty", ""), ("short", text[:-300]), ("words", text[:-9] + "oops\n")):
        Path(f"{name}.bvh").write_text(content)
    before = sorted(Path().iterdir())
    assert main(line.split()) == status
    printed = capsys.readouterr()
    assert not printed.out and printed.err.count("\n") == 1 and re.search(cause, printed.err)
    assert sorted(Path().iterdir()) == before


@pytest.mark.skipif(os.name == "nt", reason="Windows has no pseudo-terminal to stand in")
def test_a_terminal_gets_a_progress_bar():
    ours, theirs = os.openpty()
    environment = os.environ | {"TQDM_NCOLS": "60", "TQDM_NROWS": "20"}
    subprocess.run(
        [COMMAND, "compress", "walk.bvh", "-o", "a.kpk"], stderr=theirs, env=environment, check=True
    )
    assert re.search(r"walk +\d+%\|", os.read(ours, 9999).decode(errors="replace"))


@pytest.mark.skipif(HAS_BLENDER, reason="bpy is installed")
def test_without_blender_it_says_what_to_install():
    status, _, error = kinepack("compress walk.bvh -o a.blend")
    assert status == 1 and "kinepack[blender]" in error


@needs_blender
def test_blender_files_in_and_out_with_only_json_printed():
    status, out, error = kinepack(
        "compress walk.bvh -o a.blend --tolerance 1mm --bone Head=0.5mm --json"
    )
    first = json.loads(out)
    assert (status, error, first["keys_before"]) == (0, "", 60 * 66) and first["max_error_mm"] <= 1
    described = json.loads(kinepack("info a.blend --json")[1])
    assert (described["name"], described["keys"], described["fps"]) == (
        "walk",
        first["keys_after"],
        120,
    )
    assert (
        kinepack("compress a.blend -o b.kpk --action walk")[0]
        == kinepack("decompress b.kpk -o c.blend")[0]
        == 0
    )
    assert (
        'no action "run" (it has: walk)' in kinepack("compress c.blend -o d.blend --action run")[2]
    )
    assert sorted(path.name for path in Path().iterdir()) == [
        "a.blend",
        "b.kpk",
        "c.blend",
        "walk.bvh",
    ]


@needs_blender
@pytest.mark.parametrize("suffix", ["fbx", "glb", "gltf", "blend"])
def test_a_file_that_blender_cannot_read(suffix):
    shutil.copy("walk.bvh", f"bad.{suffix}")
    status, out, error = kinepack(f"compress bad.{suffix} -o a.blend")
    assert (status, out, error.count("\n")) == (1, "", 1)
    cause = ", line 1: this is not glTF" if suffix[:2] == "gl" else ": Blender cannot read it"
    if suffix == "fbx":  # The core's own reader meets it first.
        cause = ": the file is damaged"
    assert f"bad.{suffix}{cause}" in error
    assert not Path("a.blend").exists()


def test_the_manifest_has_the_same_version():
    assert f'\nversion = "{VERSION}"' in (ROOT / "blender_manifest.toml").read_text()


def test_train_and_use_a_codebook(capsys):
    assert main(["train", ".", "-o", "lib.kpb", "--json"]) == 0
    codebook = json.loads(capsys.readouterr().out)["codebook"]
    assert (
        main(["compress", "walk.bvh", "-o", "a.kpk", "--method", "vq", "--codebook", "lib.kpb"])
        == 0
    )
    capsys.readouterr()
    assert main(["info", "a.kpk", "--json"]) == main(["info", "lib.kpb", "--json"]) == 0
    assert [json.loads(line)["codebook"] for line in capsys.readouterr().out.splitlines()] == [
        codebook
    ] * 2
    assert main(["decompress", "a.kpk", "-o", "a.bvh"]) == 1 and not Path("a.bvh").exists()
    assert (
        capsys.readouterr().err
        == f"kinepack: a.kpk: it needs the codebook {codebook}, and none was given\n"
    )
    assert main(["decompress", "a.kpk", "-o", "a.bvh", "--codebook", "lib.kpb"]) == 0
    assert errors_mm(read("walk.bvh"), read("a.bvh")).max() < 1.8
    assert main(["train", "nowhere", "-o", "b.kpb"]) == main(["train", ".", "-o", "walk.bvh"]) == 1
