"""The buffers and images that a glTF file refers to by URI."""

import base64
import binascii
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from ...errors import FileError
from ...files import read_bytes

# How each kind of image starts.
_IMAGES = {
    rb"\x89PNG": "image/png",
    rb"\xff\xd8\xff": "image/jpeg",
    rb"RIFF....WEBP": "image/webp",
    rb"\xabKTX": "image/ktx2",
    rb"....ftypavi[fs]": "image/avif",
    rb"DDS ": "image/vnd-ms.dds",
    rb"GIF8[79]a": "image/gif",
    rb"BM....\0\0\0\0": "image/bmp",
}


def local_file(model: Path, uri: str) -> Path | None:
    """None for data inside the URI, and for an address. One letter before a colon is a drive."""
    if len(urlsplit(uri).scheme) > 1 or uri.replace("\\", "/").startswith("//"):
        return None
    return (model.parent / unquote(uri)).resolve()


def _is_inside(model: Path, file: Path) -> bool:
    return file.is_relative_to(model.parent.resolve())


def _inline(model: Path, uri: str) -> bytes:
    try:
        return base64.b64decode(uri.partition(",")[2])
    except binascii.Error as error:
        raise FileError(model, "a buffer or image inside it is damaged") from error


def load_buffer(model: Path, uri: str) -> bytes:
    """A buffer is copied into the result unseen, so it may only come from the file's own folder."""
    if uri.startswith("data:"):
        return _inline(model, uri)
    file = local_file(model, uri)
    if not (file and _is_inside(model, file)):
        raise FileError(model, f"it needs {uri[:80]!r}, which is outside its folder")
    return read_bytes(file)


def take_in_images(model: Path, content: dict[str, Any], views: list[bytes]) -> list[str]:
    """Moves images into buffer views, so that the result can go to any folder. Returns notes.

    A file from outside the model's folder is taken only if it is an image, and is always named.
    """
    notes = []
    for image in content.get("images", ()):
        uri = image.get("uri", "")
        file = local_file(model, uri) if uri else None
        if not (file or uri.startswith("data:")):
            continue
        data = read_bytes(file) if file else _inline(model, uri)
        kind = next((k for start, k in _IMAGES.items() if re.match(start, data, re.DOTALL)), None)
        if file and _is_inside(model, file):
            kind = kind or image.get("mimeType", f"image/{file.suffix[1:].lower()}")
        elif file and kind:
            notes.append(f"An image from outside the model's folder was taken in: {file}")
        elif file:
            notes.append(f"Not taken in, as it is no image and outside the model's folder: {file}")
        if kind:
            del image["uri"]
            image.update(bufferView=len(views), mimeType=kind)
            content.setdefault("bufferViews", []).append({})
            views.append(data)
    links = [uri for uri in _uris(content.get("images")) if not local_file(model, uri)]
    links += _uris(content.get("extensions"))
    for uri in links:
        if not uri.startswith("data:"):
            notes.append(f"The result still refers to {uri[:200]}, which is not inside it")
    return notes


def _uris(value: Any) -> Iterator[str]:
    if isinstance(value, dict):
        if isinstance(value.get("uri"), str):
            yield value["uri"]
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            yield from _uris(item)
