"""What the specification allows in a file, and the other files that it refers to."""

import json

import numpy as np
import pytest
from models import apart_mm, compressed, swinging_arm, tracks_of

from kinepack.core.errors import FileError
from kinepack.core.formats.gltf.document import read_document, referenced_files

PNG = b"\x89PNG\r\n\x1a\n"


def test_integers_written_as_floats_and_a_primitive_without_positions(tmp_path):
    model = swinging_arm()
    normals = {"NORMAL": model.add_vertices([[0, 0, 1]] * 3)}
    model.json["meshes"][0]["primitives"].append({"attributes": normals})
    source = model.save(tmp_path / "a.gltf")
    source.write_text(json.dumps(json.loads(source.read_text(), parse_int=float)))
    result = compressed(source, tolerance="1mm", effort="fast")[0]
    assert 0.1 < apart_mm(source, result, [[0.1, 0, 0]]) <= 1


def test_a_number_in_quotes_is_refused_in_plain_words(tmp_path):
    source = swinging_arm().save(tmp_path / "a.gltf")
    content = json.loads(source.read_text())
    content["bufferViews"][0]["buffer"] = "0"
    source.write_text(json.dumps(content))
    with pytest.raises(FileError, match="a number in quotes"):
        read_document(source)


def test_images_are_taken_in_and_those_from_outside_are_named(tmp_path):
    (tmp_path / "model" / "maps").mkdir(parents=True)
    contents = {"maps/é 1.png": PNG + b"own", "../near.png": PNG + b"near", "../memo.txt": b"memo"}
    for name, data in contents.items():
        (tmp_path / "model" / name).write_bytes(data)
    model = swinging_arm()
    model.json["images"] = [{"uri": name.replace(" ", "%20")} for name in contents]
    source = model.save(tmp_path / "model" / "a.gltf")
    result, [report] = compressed(source, effort="fast")
    data, notes = result.read_bytes(), "\n".join(report.notes)
    assert PNG + b"own" in data and PNG + b"near" in data
    assert b"memo" not in read_document(result).views
    assert "near.png" in notes and "memo.txt" in notes and "1.png" not in notes
    assert referenced_files(source) == [(source.parent / name).resolve() for name in contents]


def test_an_expression_of_a_vrm_animation_is_no_place_and_stays_exact(tmp_path):
    model = swinging_arm({"mesh": 0}, {"name": "happy"})
    model.animate("", [(1, "translation", np.outer(1e-3 * np.sin(model.times), [1, 0, 0]))])
    swing, smile = model.json["animations"][0], model.json["animations"].pop()
    swing["channels"].append(smile["channels"][0] | {"sampler": 1})
    swing["samplers"] += smile["samplers"]
    expressions = {"expressions": {"preset": {"happy": {"node": 1}}}}
    model.json["extensions"] = {"VRMC_vrm_animation": expressions}
    source = model.save(tmp_path / "a.gltf")
    before, after = (
        tracks_of(source),
        tracks_of(compressed(source, tolerance="1mm", target="web")[0]),
    )
    assert np.array_equal(after[1, "translation"][1], before[1, "translation"][1])
    assert not np.array_equal(after[0, "rotation"][1], before[0, "rotation"][1])


@pytest.mark.parametrize("target", ["compatible", "web"])
def test_a_draco_mesh_is_held_by_its_stated_box(tmp_path, target):
    model = swinging_arm()
    primitive = model.add_triangle(size=2)
    primitive["extensions"] = {"KHR_draco_mesh_compression": {"bufferView": 1, "attributes": {}}}
    model.vertex_accessors.pop()
    del model.json["accessors"][primitive["attributes"]["POSITION"]]["bufferView"]
    source = model.save(tmp_path / "a.gltf")
    result, [report] = compressed(source, tolerance="10mm", target=target, effort="fast")
    assert 1 < apart_mm(source, result, [[2, 0.2, 0]]) <= 10 and "Draco" in report.notes[0]
