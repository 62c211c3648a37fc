from pathlib import Path

import numpy as np
import pytest

from kinepack.core import KinepackError
from kinepack.core.formats.ply import Cloud, natural_order, read_ply, write_ply

HEAD = """ply
format {} 1.0
comment made by hand
element camera 1
property float focus
element vertex 3
property uchar red
property float x
property float y
property double z
property uchar green
property uchar blue
element face 0
property list uchar int vertex_indices
end_header
"""
ASCII = HEAD.format("ascii") + "50\n10 1.5 2 3 20 30\n0 nan 0 0 0 0\n40 4 5 -6e-1 50 60\n"


def binary(order, name):
    rows = [(10, 1.5, 2, 3, 20, 30), (0, np.nan, 0, 0, 0, 0), (40, 4, 5, -0.6, 50, 60)]
    table = np.array(rows, f"u1,{order}f4,{order}f4,{order}f8,u1,u1")
    return HEAD.format(name).encode() + b"\n\0\0\0" + table.tobytes()


FORMS = {
    "ascii": ASCII.encode(),
    "crlf": ASCII.replace("\n", "\r\n").encode(),
    "bom, capitals and commas": ASCII.upper().replace(".5", ",5").encode("utf-8-sig"),
    "any letters in a comment": ASCII.replace("made by hand", "Å element a").encode(),
    "utf-16": ASCII.encode("utf-16"),
    "little": binary("<", "binary_little_endian"),
    "big": binary(">", "binary_big_endian"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_points_without_the_nan(tmp_path, form):
    (tmp_path / "a.ply").write_bytes(FORMS[form])
    cloud = read_ply(tmp_path / "a.ply")
    assert cloud.points.tolist() == [[1.5, 2, 3], [4, 5, -0.6]] and cloud.normals is None
    assert cloud.colours.tolist() == [[10, 20, 30], [40, 50, 60]]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"solid", "not a PLY"),
        (FORMS["big"][:-1], "cut short"),
        (FORMS["ascii"].replace(b"4 5 -", b"4 -"), "line 19: expected 6 numbers"),
        (FORMS["ascii"].replace(b"double", b"real"), "line 10: cannot make sense"),
        (FORMS["little"].replace(b"vertex 3", b"vertex 9000000000"), "limit of 20,000,000"),
    ],
    ids=["foreign", "cut", "row", "type", "huge"],
)
def test_a_bad_file_is_refused_by_name(tmp_path, data, cause):
    (tmp_path / "a.ply").write_bytes(data)
    with pytest.raises(KinepackError, match=f"a.ply.*{cause}"):
        read_ply(tmp_path / "a.ply")


def test_round_trip_and_order(tmp_path):
    write_ply(tmp_path / "a.ply", Cloud(np.eye(3) * 2, np.eye(3) * 3, np.eye(3) * 200))
    cloud = read_ply(tmp_path / "a.ply")
    assert np.array_equal([cloud.points / 2, cloud.normals, cloud.colours / 200], [np.eye(3)] * 3)
    names = ["f2.ply", "F9.ply", "f10.ply"]
    assert [p.name for p in sorted(map(Path, names[::-1]), key=natural_order)] == names
