"""Both forms of FBX come out as they came in, and a damaged or oversized file is refused."""

import struct
import zlib

import numpy as np
import pytest
from synthetic_fbx import SyntheticFbx, arm

from kinepack.core.errors import FileError
from kinepack.core.formats.fbx import elements
from kinepack.core.formats.fbx.binary import binary_bytes
from kinepack.core.formats.fbx.document import (
    document_bytes,
    is_older_fbx,
    parse_document,
    read_document,
)
from kinepack.core.formats.fbx.elements import Element
from kinepack.core.formats.fbx.scene import read_scene, scene_of

FRAMES = np.arange(1, 6, 0.5)
forms = pytest.mark.parametrize("binary", [True, False])


def pose_of(path):
    return read_scene(path).takes[0].pose(FRAMES)


@pytest.mark.parametrize(
    ("binary", "version"), [(True, 7400), (True, 7500), (False, 7100), (False, 7700)]
)
def test_an_unchanged_file_is_written_byte_for_byte(tmp_path, binary, version):
    file, _ = arm(5, binary=binary, version=version)
    file.objects.add("Thing", "Other", 'of "another" program').set_child("Content", "R", b"\0\1\2")
    path = file.save(tmp_path / "a.fbx")
    assert document_bytes(read_document(path)) == path.read_bytes()
    (thing,) = read_scene(path).objects.of_kind("Thing")
    assert thing.name == 'of "another" program' and thing.element.value_of("Content") == b"\0\1\2"


def test_text_gets_the_types_of_binary(tmp_path):
    binary = arm(5)[0].save(tmp_path / "binary.fbx")
    text = arm(5, binary=False)[0].save(tmp_path / "text.fbx")
    converted = parse_document(binary_bytes(read_document(text)), text)

    def content(element):
        values = [np.asarray(value).tolist() for value in element.values]
        return [element.name, element.types, values, *map(content, element.children)]

    assert content(converted.root) == content(read_document(binary).root)


def test_the_footer_keeps_its_identifier_and_its_alignment(tmp_path):
    file, _ = arm(5)
    file.document.footer = b"i" * 16 + bytes(9) + b"e" * 140
    data = file.save(tmp_path / "a.fbx").read_bytes()
    for extra in range(16):
        document = parse_document(data, tmp_path)
        document.root.children.append(Element("X" * (1 + extra)))
        written = document_bytes(document)
        assert len(written) % 16 == len(data) % 16
        assert (
            parse_document(written, tmp_path).footer.replace(b"\0", b"") == b"i" * 16 + b"e" * 140
        )


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace(",", ", \n").replace("{", "{ ; a remark").encode(),
        lambda text: text.replace("\t", "    ").replace("\n", " \n\n").encode() + b"\x1a",
    ],
)
def test_text_is_read_however_an_editor_saved_it(tmp_path, saved):
    path = arm(5, binary=False)[0].save(tmp_path / "a.fbx")
    expected = pose_of(path)
    path.write_bytes(saved(path.read_text()))
    assert np.array_equal(pose_of(path), expected)


@forms
def test_a_file_that_is_cut_short_is_refused(tmp_path, binary):
    data = arm(5, binary=binary)[0].save(tmp_path / "a.fbx").read_bytes()
    for length in range(1, len(data) - 200, 211):
        with pytest.raises(FileError, match="damaged, cut short") as refusal:
            scene_of(parse_document(data[:length], tmp_path))
        assert "\n" not in str(refusal.value)


def test_a_bad_number_in_text_is_named_with_its_line(tmp_path):
    path = arm(5, binary=False)[0].save(tmp_path / "a.fbx")
    lines = path.read_text().split("\n")
    number = next(n for n, line in enumerate(lines) if "140.0" in line)
    lines[number] = lines[number].replace("140.0", "14O.0")
    path.write_text("\n".join(lines))
    with pytest.raises(FileError, match=rf"line {number + 1}: .*14O"):
        read_scene(path)


@forms
@pytest.mark.parametrize(
    ("limit", "value", "words"),
    [
        ("MAX_DEPTH", 3, "nest deeper"),
        ("MAX_ELEMENTS", 50, "more elements"),
        ("MAX_ARRAY_VALUES", 20, "values is over"),
        ("MAX_ARRAY_BYTES", 500, "inflate to more"),
    ],
)
def test_each_limit_refuses(tmp_path, monkeypatch, binary, limit, value, words):
    path = arm(5, binary=binary)[0].save(tmp_path / "a.fbx")
    monkeypatch.setattr(elements, limit, value)
    with pytest.raises(FileError, match=words):
        read_document(path)


def test_an_array_is_not_inflated_past_its_stated_length(tmp_path):
    file = SyntheticFbx()
    packed = zlib.compress(bytes(2**24))
    stored = b"d" + struct.pack("<III", 3, 1, len(packed)) + packed
    file.document.root.children.append(Element("Bomb", "d", (None,), stored=stored))
    with pytest.raises(FileError, match="not as long as it says"):
        read_document(file.save(tmp_path / "a.fbx"))


@pytest.mark.parametrize(
    ("fault", "words"),
    [("nan", "not a usable number"), ("order", "order of time"), ("loop", "its own parents")],
)
def test_nonsense_in_a_sound_file_is_named(tmp_path, fault, words):
    file = SyntheticFbx()
    first = file.node("first", file.objects.add("Model", "Model", "second"))
    if fault == "loop":
        file.objects.connect(file.objects.of_kind("Model")[0], first)
    keys = file.keys([0, np.nan if fault == "nan" else 1], [2, 1 if fault == "order" else 3])
    file.animate(file.take("Take", 3), first, "Lcl Rotation", [keys] * 3)
    with pytest.raises(FileError, match=words):
        read_scene(file.save(tmp_path / "a.fbx"))


@forms
def test_version_6_is_told_from_damage(tmp_path, binary):
    path = SyntheticFbx(binary, version=6100).save(tmp_path / "a.fbx")
    with pytest.raises(FileError, match=r"it is FBX 6\.1"):
        read_document(path)
    assert is_older_fbx(path) and not is_older_fbx(arm(5, binary=binary)[0].save(path))
