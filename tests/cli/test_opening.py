"""Every command gets the same clip, frame rate and notes from a file."""

import json
import struct
from dataclasses import replace
from pathlib import Path

import pytest
from motions import walk

from kinepack.cli.main import main
from kinepack.core import read, write
from kinepack.core.formats.gltf.document import as_glb, read_document
from kinepack.core.formats.gltf_skeletons import glb_with_skeletons
from kinepack.core.notes import Notes


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("a.bvh", walk(12, fps=30))


def figures(capsys, line, status=0):
    capsys.readouterr()
    assert main([*line.split(), "--json"]) == status
    return [json.loads(text) for text in capsys.readouterr().out.splitlines()]


@pytest.mark.parametrize(
    "line",
    [
        "compress a.bvh -o b.kpk",
        "clean a.bvh -o b.bvh",
        "quality a.bvh",
        "info a.bvh",
        "compare b.bvh a.bvh",
    ],
)
def test_every_command_repeats_what_the_reader_noted(line, capsys):
    text = Path("a.bvh").read_text()
    Path("b.bvh").write_text(text)
    Path("a.bvh").write_text(text.replace("Frames: 12", "Frames: 90"))
    assert sum("90 frames" in note for note in figures(capsys, line)[0]["notes"]) == 1


def test_a_gltf_file_keeps_its_rate_and_is_a_skeleton_without_a_skin(capsys):
    pytest.importorskip("bpy")
    assert main(["clean", "a.bvh", "-o", "skinned.glb", "--no-feet"]) == 0
    document = read_document(Path("skinned.glb"))
    content = {key: value for key, value in document.json.items() if key != "skins"}
    Path("a.glb").write_bytes(as_glb(replace(document, json=content)))
    (found,) = figures(capsys, "info a.glb")
    assert (found["frames"], found["fps"], found["bones"]) == (12, 30, len(content["nodes"]))
    figures(capsys, "clean a.glb -o b.bvh --no-feet")
    assert (len(read("b.bvh").times), round(read("b.bvh").fps)) == (12, 30)


@pytest.mark.parametrize(("meshes", "joints"), [((), 6), ((6,), 5), ((2, 4, 6), 0)])
def test_a_skeleton_may_hold_a_prop_but_a_machine_stays_objects(meshes, joints):
    nodes = [{"children": [number + 1]} for number in range(6)] + [{}]
    for number in meshes:
        nodes[number]["mesh"] = 0
    channels = [{"target": {"node": number}} for number in range(1, 7)]
    content = {"asset": {"version": "2.0"}, "nodes": nodes, "animations": [{"channels": channels}]}
    Path("a.gltf").write_text(json.dumps(content))
    data = glb_with_skeletons(Path("a.gltf"), Notes())
    text = data and data[20 : 20 + struct.unpack_from("<I", data, 12)[0]]
    assert (len(json.loads(text)["skins"][0]["joints"]) if data else 0) == joints


def test_a_limit_fails_a_file_that_is_too_far_off_or_too_short(capsys):
    (made,) = figures(capsys, "compress a.bvh -o a.kpk --tolerance 2mm")
    (found,) = figures(capsys, "compare a.bvh a.kpk --shell 3cm --limit 2mm")
    assert found["max_error_mm"] == pytest.approx(made["max_error_mm"], rel=0.02)
    figures(capsys, f"compare a.bvh a.kpk --shell 3cm --limit {0.9 * made['max_error_mm']}mm", 1)
    figures(capsys, "decompress a.kpk -o short.bvh --frames 1:8")
    figures(capsys, "compare a.bvh short.bvh --limit 1m", 1)
    assert main(["compare", "a.bvh", "--limit", "1mm"]) == 2
