"""A glTF file as its JSON and its buffers. Nothing is interpreted that need not be."""

import json
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Floats
from ...errors import FileError
from ...files import MAX_FILE_BYTES, read_bytes
from ...jobs import Job, run
from ...motion.clip import MAX_SAMPLES, MAX_VALUE
from .meshopt import decode_attributes
from .meshopt_filters import unfiltered
from .meshopt_indices import decode_sequence, decode_triangles
from .resources import load_buffer, local_file, take_in_images

GLB_SUFFIXES = (".glb", ".vrm", ".vrma")  # An avatar and its animation are .glb by other names.
GLTF_SUFFIXES = (*GLB_SUFFIXES, ".gltf")
MESHOPT = "EXT_meshopt_compression"
MESHOPT_EXTENSIONS = (MESHOPT, "KHR_meshopt_compression")
TYPES = {5120: "i1", 5121: "u1", 5122: "<i2", 5123: "<u2", 5125: "<u4", 5126: "<f4"}
WIDTHS = {"SCALAR": 1, "VEC2": 2, "VEC3": 3, "VEC4": 4, "MAT4": 16}


@dataclass(frozen=True, eq=False)
class Document:
    path: Path
    json: dict[str, Any]
    views: list[bytes]  # The bytes of each buffer view, as stored: they may be packed by meshopt.
    notes: tuple[str, ...] = ()
    size: int = 0  # Bytes on disk, with all the files that were taken in.
    _unpacked: dict[int, bytes] = field(default_factory=dict, init=False, repr=False)

    def uses(self, *extensions: str) -> bool:
        return any(name in self.json.get("extensionsUsed", ()) for name in extensions)

    def view(self, index: int) -> Job[bytes]:
        """The bytes that accessors read."""
        packing = packing_of(self.item("bufferViews", index))
        if packing is None:
            return self.views[index]
        if index not in self._unpacked:
            try:
                self._unpacked[index] = yield from _unpack(self.views[index], packing)
            except ValueError as error:
                raise FileError(
                    self.path, f"buffer view {index} is packed with meshopt, but {error}"
                ) from error
        return self._unpacked[index]

    def item(self, kind: str, index: int) -> Any:
        if type(index) is not int or not 0 <= index < len(self.json.get(kind, ())):
            raise FileError(self.path, f"it refers to {kind}[{index!r:.20}], which it lacks")
        return self.json[kind][index]

    def array(self, index: int) -> Floats:
        """(count, components) of an accessor."""
        accessor = self.item("accessors", index)
        kind, count, width = (
            TYPES[accessor["componentType"]],
            accessor["count"],
            WIDTHS[accessor["type"]],
        )
        if not 0 < count * width <= MAX_SAMPLES:
            raise FileError(self.path, f"accessor {index} is empty, or over {MAX_SAMPLES:,} values")
        values = (
            self._rows(accessor, kind, count, width)
            if "bufferView" in accessor
            else np.zeros((count, width))
        )
        if sparse := accessor.get("sparse"):
            places = self._rows(
                sparse["indices"], TYPES[sparse["indices"]["componentType"]], sparse["count"], 1
            )
            values[places[:, 0].astype(np.int64)] = self._rows(
                sparse["values"], kind, sparse["count"], width
            )
        if accessor.get("normalized"):
            values = np.maximum(values / np.iinfo(kind).max, -1)
        if not (np.abs(values) < MAX_VALUE).all():
            raise FileError(self.path, f"accessor {index} holds NaN, infinity or a huge value")
        return values

    def _rows(self, place: dict[str, Any], kind: str, count: int, width: int) -> Floats:
        view, size = self.item("bufferViews", place["bufferView"]), np.dtype(kind).itemsize
        strides = (view.get("byteStride", size * width), size)
        data, offset = run(self.view(place["bufferView"])), place.get("byteOffset", 0)
        if min(offset, count, strides[0] - size * width) < 0 or offset + strides[0] * (
            count - 1
        ) + size * width > len(data):
            raise FileError(
                self.path, f"an accessor reaches past buffer view {place['bufferView']}"
            )
        with np.errstate(invalid="ignore"):
            return np.ndarray((count, width), kind, data, offset, strides).astype(float)


def byte_size_of(accessor: dict[str, Any]) -> int:
    size = np.dtype(TYPES[accessor["componentType"]]).itemsize
    return int(accessor["count"] * WIDTHS[accessor["type"]] * size)


def packing_of(view: dict[str, Any]) -> dict[str, Any] | None:
    """What the meshopt extension says of a buffer view, if it is packed."""
    extensions = view.get("extensions", {})
    return next((extensions[name] for name in MESHOPT_EXTENSIONS if name in extensions), None)


def _unpack(stream: bytes, packing: dict[str, Any]) -> Job[bytes]:
    count, stride = packing["count"], packing["byteStride"]
    if not 0 < count * stride <= MAX_FILE_BYTES:
        raise ValueError("it is empty or too large")
    if packing["mode"] == "ATTRIBUTES":
        elements = yield from decode_attributes(stream, count, stride)
        return unfiltered(elements, packing.get("filter", "NONE"))
    decode = {"TRIANGLES": decode_triangles, "INDICES": decode_sequence}[packing["mode"]]
    return (yield from decode(stream, count, stride))


def without_meshopt(document: Document) -> Job[Document]:
    """The same values in plain buffer views."""
    if not any(map(packing_of, document.json.get("bufferViews", ()))):
        return document
    content, views = dict(document.json), []
    for index in range(len(document.views)):
        views.append((yield from document.view(index)))
    content["bufferViews"] = [dict(view) for view in content.get("bufferViews", ())]
    for view in content["bufferViews"]:
        others = view.pop("extensions", {})
        if others := {k: v for k, v in others.items() if k not in MESHOPT_EXTENSIONS}:
            view["extensions"] = others
    return replace(document, json=content, views=views)


@contextmanager
def malformed(path: Path) -> Iterator[None]:
    """For code that walks the JSON, in which anything may be missing or of the wrong type."""
    try:
        yield
    except KeyError as error:
        raise FileError(
            path, f"this is not valid glTF: {error!s:.40} is missing or unknown"
        ) from error
    except (TypeError, AttributeError) as error:
        cause = "a value is of the wrong type, such as a number in quotes"
        raise FileError(path, f"this is not valid glTF: {cause} ({error!s:.80})") from error
    except (ValueError, IndexError, OverflowError, RecursionError, struct.error) as error:
        raise FileError(path, f"this is not valid glTF: {error!s:.80}") from error


def read_document(path: Path) -> Document:
    """Images in files of their own are taken in, so that the result can go to any folder."""
    with malformed(path):
        content, inside = _parse(path)
        buffers, views = dict[int, bytes](), []
        for number, view in enumerate(content.get("bufferViews", ())):
            place = packing_of(view) or view  # A packed view's own buffer is only a fallback.
            index, start = place["buffer"], place.get("byteOffset", 0)
            if index not in buffers:
                uri = content["buffers"][index].get("uri")
                buffers[index] = inside if uri is None else load_buffer(path, uri)
            views.append(buffers[index][start : start + place["byteLength"]])
            if len(views[-1]) != place["byteLength"]:
                raise FileError(
                    path, f"buffer view {number} reaches past its buffer, which may be cut short"
                )
        files = {path.resolve(), *_files_of(path, content)}
        notes = take_in_images(path, content, views)
        size = sum(file.stat().st_size for file in files if file.is_file())
    return Document(path, content, views, tuple(notes), size)


def referenced_files(path: Path) -> list[Path]:
    """The buffers and images that a glTF file has in files of their own."""
    with malformed(path):
        return _files_of(path, _parse(path)[0])


def _files_of(path: Path, content: dict[str, Any]) -> list[Path]:
    items = [*content.get("buffers", ()), *content.get("images", ())]
    files = [local_file(path, item["uri"]) for item in items if "uri" in item]
    return list(dict.fromkeys(file for file in files if file))


def plain_glb(path: Path) -> tuple[bytes, list[str]] | None:
    """A packed file as a .glb for importers that lack meshopt, with notes. None if it is plain."""
    with malformed(path):
        if not Document(path, _parse(path)[0], []).uses(*MESHOPT_EXTENSIONS):
            return None
        document = read_document(path)
        return as_glb(run(without_meshopt(document))), list(document.notes)


def _parse(path: Path) -> tuple[dict[str, Any], bytes]:
    """The JSON, and the buffer inside a .glb."""
    text, inside = read_bytes(path), b""
    if text.startswith(b"glTF"):
        version, total, size = struct.unpack_from("<3I", text, 4)
        if version != 2 or total > len(text):
            raise FileError(path, "the file is cut short" if version == 2 else "it is not glTF 2")
        text, inside = text[20 : 20 + size], text[28 + size : total]
    try:
        content = json.loads(text, parse_constant=_no_constant, parse_float=_number)
    except json.JSONDecodeError as error:
        raise FileError(
            path, f"this is not glTF, or it is cut short: {error.msg}", error.lineno
        ) from error
    if not content["asset"]["version"].startswith("2."):
        raise FileError(path, "it is not glTF 2")
    return content, inside


def _no_constant(word: str) -> None:
    raise ValueError(f"{word} is no number")


def _number(text: str) -> float:
    """glTF lets an integer be written as 1.0."""
    number = float(text)
    return int(number) if number.is_integer() and abs(number) < 2**53 else number


def as_glb(document: Document) -> bytes:
    """Write the document as one file.

    Buffer 0 is the file's own. Packed views decode into a buffer without data, one for each of
    meshopt's extensions.
    """
    content = dict(document.json)
    data = bytearray()
    views = []
    unpacked_sizes: dict[str, int] = {}  # By extension.
    for view, own in zip(content.get("bufferViews", ()), document.views, strict=True):
        place = {"buffer": 0, "byteOffset": len(data), "byteLength": len(own)}
        data += own + bytes(-len(own) % 4)
        if packing := packing_of(view):
            name = next(name for name in MESHOPT_EXTENSIONS if name in view["extensions"])
            view = view | {"extensions": view["extensions"] | {name: packing | place}}
            start = unpacked_sizes.setdefault(name, 0)
            size = packing["count"] * packing["byteStride"]
            buffer = 1 + list(unpacked_sizes).index(name)
            place = {"buffer": buffer, "byteOffset": start, "byteLength": size}
            unpacked_sizes[name] += size + -size % 4
        views.append(view | place)
    if views:
        content |= {"bufferViews": views, "buffers": [{"byteLength": len(data)}]}
    for name, size in unpacked_sizes.items():
        content["buffers"].append({"byteLength": size, "extensions": {name: {"fallback": True}}})
    for key in ("extensionsUsed", "extensionsRequired"):
        others = [name for name in content.pop(key, ()) if name not in MESHOPT_EXTENSIONS]
        if others or unpacked_sizes:
            content[key] = [*others, *unpacked_sizes]
    text = json.dumps(content, separators=(",", ":")).encode()
    text += b" " * (-len(text) % 4)
    chunks = struct.pack("<I4s", len(text), b"JSON") + text
    if data:
        chunks += struct.pack("<I4s", len(data), b"BIN") + data
    return struct.pack("<4sII", b"glTF", 2, 12 + len(chunks)) + chunks
