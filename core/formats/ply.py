"""Point clouds in PLY files, ASCII or binary. Only the vertices are read."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from ..arrays import Floats
from ..errors import FileError
from ..files import files_in, make_folder, read_bytes, write_bytes
from ..listing import some
from ..motion.cloud import Cloud
from ..notes import Notes
from . import text

MAX_POINTS = 20_000_000
MAX_HEADER_BYTES = 2**16
_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"}
_TYPES |= {"float": "f4", "double": "f8"}
_TYPES |= {np.dtype(code).name: code for code in _TYPES.values()}
_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}
_COLOURS = (
    ("red", "green", "blue"),
    ("r", "g", "b"),
    ("diffuse_red", "diffuse_green", "diffuse_blue"),
)
_END = re.compile(rb"(?i)[\r\n][ \t]*end_header[ \t]*(\r\n|\r|\n|$)")
_START = "ply\nformat binary_little_endian 1.0\ncomment Decoded by Kinepack"
Element = tuple[
    str, int, dict[str, str]
]  # Its name, count, and each property's type; "" is a list.


def natural_order(path: Path) -> list[str | int]:
    """So that frame 10 follows frame 9."""
    return [
        int(part) if number % 2 else part
        for number, part in enumerate(re.split("([0-9]+)", path.name.casefold()))
    ]


def ply_files(folder: Path) -> list[Path]:
    """The frames of a take, in order."""
    paths = [path for path in files_in(folder, (".ply",), Notes()) if path.parent == folder]
    if not paths:
        raise FileError(folder, "its .ply files are in other folders; name one of those")
    return sorted(paths, key=natural_order)


def read_ply(path: Path) -> Cloud:
    data = read_bytes(path)
    if b"\0" in data[:4]:
        data = "\n".join(text.read_lines(path)).encode() + b"\n"
    end = _END.search(data, 0, MAX_HEADER_BYTES)
    if data.removeprefix(b"\xef\xbb\xbf").lstrip()[:3].lower() != b"ply" or not end:
        raise FileError(path, "this is not a PLY file, or its header is cut short")
    header = [text.decode(line) for line in data[: end.start()].splitlines()]
    order, elements = _read_header(path, header)
    place = next((n for n, (name, _, _) in enumerate(elements) if name == "vertex"), None)
    if place is None or not {"x", "y", "z"} <= elements[place][2].keys():
        raise FileError(path, "it has no vertices with x, y and z")
    count, kinds = elements[place][1:]
    if count > MAX_POINTS:
        raise FileError(path, f"it has more than the limit of {MAX_POINTS:,} points")
    if any("" in own.values() for _, _, own in elements[0 if order else place : place + 1]):
        raise FileError(path, "it has lists in or before its vertices; save the points alone")

    # A binary body may start with the byte of a line feed, after a header that ends in a return.
    start = end.end() - (end[1] == b"\r\n" and b"\r\n" not in data[: end.start() + 1])
    if order:
        rows = [
            np.dtype([(name, order + kind) for name, kind in own.items()])
            for _, _, own in elements[: place + 1]
        ]
        start += sum(row.itemsize * n for row, (_, n, _) in zip(rows[:-1], elements, strict=False))
        if len(data) < start + count * rows[-1].itemsize:
            raise FileError(path, f"the file is cut short: it does not hold its {count:,} points")
        table = np.frombuffer(data, rows[-1], count, start)
        with np.errstate(invalid="ignore"):
            columns = {name: table[name].astype(float) for name in kinds}
    else:
        skipped = sum(n for _, n, _ in elements[:place])
        values = _read_rows(path, data[start:], len(header) + 2, skipped, count, len(kinds))
        columns = dict(zip(kinds, values.T, strict=True))

    def stacked(names: tuple[str, ...]) -> Floats | None:
        return (
            np.stack([columns[name] for name in names], axis=1)
            if set(names) <= set(kinds)
            else None
        )

    names = next((names for names in _COLOURS if set(names) <= set(kinds)), _COLOURS[0])
    colours, points = stacked(names), stacked(("x", "y", "z"))
    if colours is not None and kinds[names[0]][0] == "f":
        colours = colours * (255 if not (colours > 1.5).any() else 1)
    elif colours is not None and kinds[names[0]] == "u2":
        colours = colours / 257
    assert points is not None
    return Cloud(points, stacked(("nx", "ny", "nz")), colours).finite()


def _read_header(path: Path, lines: list[str]) -> tuple[str, list[Element]]:
    order, elements = None, list[Element]()
    for number, line in enumerate(lines, 1):
        match line.lower().split():
            case ["format", name, *_] if name in _ORDERS:
                order = _ORDERS[name]
            case ["element", name, count] if count.isdecimal() and len(count) < 16:
                elements.append((name, int(count), {}))
            case ["property", "list", _, _, name] if elements:
                elements[-1][2][name] = ""
            case ["property", kind, name] if (
                elements and kind in _TYPES and name not in elements[-1][2]
            ):
                elements[-1][2][name] = _TYPES[kind]
            case ["format" | "element" | "property", *_]:
                raise FileError(path, f"cannot make sense of {line.strip()[:60]!r}", number)
    if order is None:
        raise FileError(path, "its header names no format")
    return order, elements


def _read_rows(
    path: Path, body: bytes, first_line: int, skipped: int, count: int, width: int
) -> Floats:
    lines = enumerate(body.replace(b",", b".").splitlines(), first_line)
    rows = [(number, words) for number, line in lines if (words := line.split())][
        skipped : skipped + count
    ]
    if len(rows) < count:
        raise FileError(
            path, f"the file is cut short: it holds {len(rows):,} of its {count:,} points"
        )
    try:
        return np.array([words for _, words in rows], float).reshape(count, width)
    except ValueError:
        for number, words in rows:  # Once more, slowly, to name the line.
            try:
                np.array(words, float).reshape(width)
            except ValueError:
                raise FileError(path, f"expected {width} numbers", number) from None
        raise


def written_here(path: Path) -> bool:
    """Whether it is a decoded cloud, and no original."""
    with suppress(OSError), path.open("rb") as file:
        return file.read(len(_START)) == _START.encode()
    return False


def make_cloud_folder(folder: Path) -> None:
    """A folder for decoded clouds, in which they can overwrite no original."""
    make_folder(folder)
    if not all(map(written_here, folder.glob("*.[pP][lL][yY]"))):
        raise FileError(folder, "it holds other .ply files; choose an empty folder")


def note_other_clouds(folder: Path, written: Sequence[Path], notes: Notes) -> None:
    """Name the clouds of an earlier run, which a player would take for part of the new take."""
    others = {path.name for path in folder.glob("*.[pP][lL][yY]")} - {p.name for p in written}
    if others:
        notes.add(f"The folder also holds clouds of an earlier run: {some(sorted(others))}")


def write_ply(path: Path, cloud: Cloud) -> None:
    write_bytes(path, ply_bytes(cloud))


def ply_bytes(cloud: Cloud) -> bytes:
    groups = [
        ("float", ("x", "y", "z"), cloud.points),
        ("float", ("nx", "ny", "nz"), cloud.normals),
    ]
    groups.append(("uchar", _COLOURS[0], None if cloud.colours is None else np.rint(cloud.colours)))
    fields = [
        (kind, name, column)
        for kind, names, rows in groups
        if rows is not None
        for name, column in zip(names, rows.T, strict=True)
    ]
    table = np.empty(len(cloud), [(name, "<" + _TYPES[kind]) for kind, name, _ in fields])
    for _, name, column in fields:
        table[name] = column
    lines = [_START, f"element vertex {len(cloud)}"]
    lines += [*(f"property {kind} {name}" for kind, name, _ in fields), "end_header", ""]
    return "\n".join(lines).encode() + table.tobytes()
