"""A glTF file as its JSON and its buffers. Nothing is interpreted that need not be."""

import base64
import binascii
import json
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import numpy as np

from ..arrays import Floats
from ..errors import FileError
from ..files import read_bytes
from ..motion.clip import MAX_SAMPLES, MAX_VALUE

TYPES = {5120: "i1", 5121: "u1", 5122: "<i2", 5123: "<u2", 5125: "<u4", 5126: "<f4"}
WIDTHS = {"SCALAR": 1, "VEC2": 2, "VEC3": 3, "VEC4": 4, "MAT4": 16}
_IMAGES = {
    b"\x89PNG": "image/png",
    b"\xff\xd8\xff": "image/jpeg",
    b"RIFF": "image/webp",
    b"\xabKTX": "image/ktx2",
}


@dataclass(frozen=True, eq=False)
class Document:
    path: Path
    json: dict[str, Any]
    views: list[bytes]  # The bytes of each buffer view.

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
            values[places[:, 0].astype(int)] = self._rows(
                sparse["values"], kind, sparse["count"], width
            )
        if accessor.get("normalized"):
            values = np.maximum(values / np.iinfo(kind).max, -1)
        if not (np.abs(values) < MAX_VALUE).all():
            raise FileError(self.path, f"accessor {index} holds NaN, infinity or a huge value")
        return values

    def byte_size(self, index: int) -> int:
        accessor = self.item("accessors", index)
        size = np.dtype(TYPES[accessor["componentType"]]).itemsize
        return int(accessor["count"] * WIDTHS[accessor["type"]] * size)

    def _rows(self, place: dict[str, Any], kind: str, count: int, width: int) -> Floats:
        view, size = self.item("bufferViews", place["bufferView"]), np.dtype(kind).itemsize
        strides = (view.get("byteStride", size * width), size)
        data, offset = self.views[place["bufferView"]], place.get("byteOffset", 0)
        if min(offset, count, strides[0] - size * width) < 0 or offset + strides[0] * (
            count - 1
        ) + size * width > len(data):
            raise FileError(
                self.path, f"an accessor reaches past buffer view {place['bufferView']}"
            )
        with np.errstate(invalid="ignore"):
            return np.ndarray((count, width), kind, data, offset, strides).astype(float)


@contextmanager
def malformed(path: Path) -> Iterator[None]:
    """For code that walks the JSON, in which anything may be missing or of the wrong type."""
    try:
        yield
    except KeyError as error:
        raise FileError(
            path, f"this is not valid glTF: {error!s:.40} is missing or unknown"
        ) from error
    except (
        TypeError,
        ValueError,
        IndexError,
        AttributeError,
        OverflowError,
        RecursionError,
        struct.error,
    ) as error:
        raise FileError(path, f"this is not valid glTF: {error!s:.80}") from error


def read_document(path: Path) -> Document:
    """Images in files of their own are taken in, so that the result can go to any folder."""
    text, inside = read_bytes(path), b""
    with malformed(path):
        if text.startswith(b"glTF"):
            version, total, size = struct.unpack_from("<3I", text, 4)
            if version != 2 or total > len(text):
                raise FileError(
                    path, "the file is cut short" if version == 2 else "it is not glTF 2"
                )
            text, inside = text[20 : 20 + size], text[28 + size : total]
        try:
            content = json.loads(text, parse_constant=_no_constant)
        except json.JSONDecodeError as error:
            raise FileError(
                path, f"this is not glTF, or it is cut short: {error.msg}", error.lineno
            ) from error
        if not content["asset"]["version"].startswith("2."):
            raise FileError(path, "it is not glTF 2")
        if any("meshopt" in name for name in content.get("extensionsUsed", ())):
            raise FileError(
                path, "its buffers are compressed with meshopt; run Kinepack before that step"
            )
        buffers = [
            _load(path, b["uri"]) if "uri" in b else inside for b in content.get("buffers", ())
        ]
        views = []
        for number, view in enumerate(content.get("bufferViews", ())):
            start = view.get("byteOffset", 0)
            views.append(buffers[view["buffer"]][start : start + view["byteLength"]])
            if len(views[-1]) != view["byteLength"]:
                raise FileError(
                    path, f"buffer view {number} reaches past its buffer, which may be cut short"
                )
        for image in content.get("images", ()):
            if "uri" in image and urlsplit(image["uri"]).scheme in ("", "data"):
                data = _load(path, image["uri"], anywhere=True)
                kind = next(
                    (kind for start, kind in _IMAGES.items() if data.startswith(start)), None
                )
                if kind:
                    del image["uri"]
                    image.update(bufferView=len(views), mimeType=kind)
                    content.setdefault("bufferViews", []).append({})
                    views.append(data)
    return Document(path, content, views)


def _no_constant(word: str) -> None:
    raise ValueError(f"{word} is no number")


def _load(path: Path, uri: str, anywhere: bool = False) -> bytes:
    """A buffer is copied into the result unseen, so it may only come from the file's own folder."""
    if uri.startswith("data:"):
        try:
            return base64.b64decode(uri.partition(",")[2])
        except binascii.Error as error:
            raise FileError(path, "a buffer or image inside it is damaged") from error
    other = (path.parent / unquote(uri)).resolve()
    if urlsplit(uri).scheme or not (anywhere or other.is_relative_to(path.parent.resolve())):
        raise FileError(path, f"it needs {uri[:80]!r}, which is outside its folder")
    return read_bytes(other)


def as_glb(document: Document) -> bytes:
    content, data = dict(document.json), bytearray()
    views = []
    for view, own in zip(content.get("bufferViews", ()), document.views, strict=True):
        views.append(view | {"buffer": 0, "byteOffset": len(data), "byteLength": len(own)})
        data += own + bytes(-len(own) % 4)
    if views:
        content |= {"bufferViews": views, "buffers": [{"byteLength": len(data)}]}
    text = json.dumps(content, separators=(",", ":")).encode()
    text += b" " * (-len(text) % 4)
    chunks = struct.pack("<I4s", len(text), b"JSON") + text
    chunks += (struct.pack("<I4s", len(data), b"BIN") + data) * bool(data)
    return struct.pack("<4sII", b"glTF", 2, 12 + len(chunks)) + chunks
