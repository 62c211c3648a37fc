"""Reads and writes the binary form of FBX."""

import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from .elements import (
    ARRAY_TYPES,
    NUMBER_FORMATS,
    Document,
    Element,
    Limits,
    check_version,
    damaged,
)

MAGIC = b"Kaydara FBX Binary  \0\x1a\0"
WIDE_OFFSETS_FROM = 7500
# A footer is an identifier, zeros that align it to 16 bytes, and an ending of a fixed length.
FOOTER_ID_BYTES = 16
FOOTER_END_BYTES = 140
MAX_FOOTER_PADDING = 20

_NUMBERS = {kind: struct.Struct("<" + form) for kind, form in NUMBER_FORMATS.items()}
_LENGTH = struct.Struct("<I")
_ARRAY_HEADER = struct.Struct("<III")  # The count of values, 1 if deflated, and the stored bytes.


def _element_header(version: int) -> struct.Struct:
    """It holds the element's end, its count of values, their bytes and the length of its name."""
    return struct.Struct("<QQQB" if version >= WIDE_OFFSETS_FROM else "<IIIB")


def parse_binary(data: bytes, path: Path) -> Document:
    """Parse a file that starts with `MAGIC`."""
    try:
        (version,) = _LENGTH.unpack_from(data, len(MAGIC))
        check_version(path, version)
        root = Element("")
        parser = _Parser(data, path, version)
        end = parser.read_children(root, len(MAGIC) + _LENGTH.size, len(data), 0)
    except struct.error:
        raise damaged(path, "it ends in the middle of an element") from None
    if not root.closing:
        raise damaged(path, "its last section is missing")
    return Document(path, root, version, is_binary=True, size=len(data), footer=data[end:])


class _Parser:
    def __init__(self, data: bytes, path: Path, version: int) -> None:
        self._data = data
        self._view = memoryview(data)
        self._path = path
        self._header = _element_header(version)
        self._limits = Limits(path)

    def read_children(self, parent: Element, place: int, stop: int, depth: int) -> int:
        """Read elements up to `stop` or to a header of zeros, and return the place after them."""
        while place < stop:
            end, count, length, name_length = self._header.unpack_from(self._data, place)
            name_start = place + self._header.size
            if end == 0:
                parent.closing = self._data[place:name_start]
                return name_start
            values_start = name_start + name_length
            values_end = values_start + length
            if not values_end <= end <= stop or count > length:
                raise damaged(self._path, f"the element at byte {place:,} does not fit")
            self._limits.count_element(depth)
            name = self._data[name_start:values_start].decode("latin-1")
            types, values = self._read_values(values_start, values_end, count)
            element = Element(name, types, values, stored=self._view[values_start:values_end])
            if self.read_children(element, values_end, end, depth + 1) != end:
                raise damaged(self._path, f"the element at byte {place:,} does not end as it says")
            parent.children.append(element)
            place = end
        return place

    def _read_values(self, place: int, stop: int, count: int) -> tuple[str, tuple[Any, ...]]:
        data = self._data
        types = []
        values: list[Any] = []
        while len(values) < count and place < stop:
            kind = chr(data[place])
            place += 1
            if kind in "SR":
                start = place + _LENGTH.size
                place = start + _LENGTH.unpack_from(data, place)[0]
                values.append(data[start:place])
            elif kind in _NUMBERS:
                values += _NUMBERS[kind].unpack_from(data, place)
                place += _NUMBERS[kind].size
            elif kind in ARRAY_TYPES:
                array, place = self._read_array(kind, place)
                values.append(array)
            else:
                raise damaged(self._path, f"the value at byte {place - 1:,} has no known type")
            types.append(kind)
        if place != stop or len(values) != count:
            raise damaged(self._path, f"the values before byte {stop:,} do not fit their element")
        return "".join(types), tuple(values)

    def _read_array(self, kind: str, place: int) -> tuple[np.ndarray, int]:
        length, is_deflated, stored_bytes = _ARRAY_HEADER.unpack_from(self._data, place)
        self._limits.count_array(length, kind)
        dtype = np.dtype(ARRAY_TYPES[kind])
        start = place + _ARRAY_HEADER.size
        content: Any = self._view[start : start + stored_bytes]
        if is_deflated:
            try:
                content = zlib.decompressobj().decompress(content, length * dtype.itemsize + 1)
            except zlib.error:
                raise damaged(self._path, f"the array at byte {place:,} does not inflate") from None
        if len(content) != length * dtype.itemsize:
            raise damaged(self._path, f"the array at byte {place:,} is not as long as it says")
        return np.frombuffer(content, dtype), start + stored_bytes


def binary_bytes(document: Document) -> bytes:
    """Write the whole file. Elements that were read from text are encoded anew."""
    header = _element_header(document.version)
    data = bytearray(MAGIC + _LENGTH.pack(document.version))

    def write(element: Element) -> None:
        start = len(data)
        name = element.name.encode("latin-1")
        values = element.stored if document.is_binary else None
        values = _encoded(element) if values is None else values
        data.extend(bytes(header.size) + name)
        data.extend(values)
        for child in element.children:
            write(child)
        is_new = element.stored is None or not document.is_binary
        if element.closing or (is_new and element.children):
            data.extend(bytes(header.size))
        header.pack_into(data, start, len(data), len(element.values), len(values), len(name))

    for section in document.root.children:
        write(section)
    data.extend(bytes(header.size))
    return bytes(data) + _aligned_footer(document, len(data))


def binary_size(element: Element) -> int:
    """Return the bytes that an element's values take."""
    return len(_encoded(element) if element.stored is None else element.stored)


def _aligned_footer(document: Document, start: int) -> bytes:
    """The identifier stays, since Autodesk's SDK checks it against the file's creation time."""
    footer = document.footer
    padding = len(footer) - FOOTER_ID_BYTES - FOOTER_END_BYTES
    if not 0 <= padding <= MAX_FOOTER_PADDING:
        return footer
    padding += (document.size - len(footer) - start) % 16
    if padding > MAX_FOOTER_PADDING:
        padding -= 16
    return footer[:FOOTER_ID_BYTES] + bytes(padding) + footer[-FOOTER_END_BYTES:]


def _encoded(element: Element) -> bytes:
    parts = []
    for kind, value in zip(element.types, element.values, strict=True):
        parts.append(kind.encode())
        if kind in "SR":
            parts += [_LENGTH.pack(len(value)), value]
        elif kind in _NUMBERS:
            parts.append(_NUMBERS[kind].pack(value))
        else:
            plain = np.asarray(value, ARRAY_TYPES[kind]).tobytes()
            content = min(plain, zlib.compress(plain), key=len)
            parts += [_ARRAY_HEADER.pack(len(value), content is not plain, len(content)), content]
    return b"".join(parts)
