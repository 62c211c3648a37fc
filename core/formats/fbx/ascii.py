"""Reads and writes the text form of FBX, which Autodesk calls ASCII.

Text does not say which type a number has. The reader gives each value the type that it has in a
binary file, so that nothing else needs to know which of the two forms it was read from.
"""

import base64
import binascii
import re
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from .elements import (
    ARRAY_TYPES,
    NAME_SEPARATOR,
    Document,
    Element,
    Limits,
    check_version,
    damaged,
)

VERSION_WITHIN = 4096  # Bytes from the start of a file.

_GAP = rb"(?:[\s\x00\x1a]++|;[^\r\n]*+|\xef\xbb\xbf)*+"  # Spaces, comments and byte order marks.
_VALUE = rb'("[^"]*+"|\*\d++|[\w.+\-#()]++(?![ \t]*:))'
_NAME = re.compile(_GAP + rb"([A-Za-z_][\w|\-]*+)[ \t]*:")
_FIRST_VALUE = re.compile(rb"[ \t]*+(?:,\s*+)?" + _VALUE)
_NEXT_VALUE = re.compile(rb"\s*+,\s*+" + _VALUE)
_ARRAY = re.compile(rb"\s*+\{" + _GAP + rb"(?:a[ \t]*:([^}]*+))?\}")
_OPENING = re.compile(_GAP + rb"\{")
_CLOSING = re.compile(_GAP + rb"\}")
_SPACE = re.compile(_GAP)
_VERSION = re.compile(rb"FBXVersion[ \t]*:\s*(\d{1,9})|; *FBX (\d)\.(\d)")
_INTEGER = re.compile(rb"[+-]?\d{1,20}")
_NOT_A_NUMBER = re.compile(rb"\s*[+-]?(1\.#\w+|nan\(\w*\))\s*")  # As C on Windows prints it.

_INTEGER_ARRAYS = re.compile(r".*Index|Indexes|Edges|Materials|Smoothing|TextureId|KeyAttr.*")
_KEY_ARRAYS = {"KeyTime": "l", "KeyValueFloat": "f", "KeyAttrDataFloat": "f"}
_WITH_IDENTIFIERS = ("C", "Node", "Document", "RootNode", "LocalTime", "ReferenceTime")
# The types of properties that are not doubles. The names are in lower case.
_PROPERTY_TYPES = {
    **dict.fromkeys((b"int", b"integer", b"enum", b"bool", b"visibility inheritance"), "I"),
    **dict.fromkeys((b"ktime", b"ulonglong", b"longlong"), "L"),
    b"float": "F",
    b"short": "Y",
}
_INTEGER_BITS = {"Y": 16, "I": 32, "L": 64}
# From this version on, the floats of KeyAttrDataFloat are written as the integers of their bits.
_BITS_AS_INTEGERS_FROM = 7200


def parse_ascii(data: bytes, path: Path) -> Document:
    """Parse text in UTF-8 or in any other encoding that agrees with ASCII."""
    stated = [match.groups() for match in _VERSION.finditer(data[:VERSION_WITHIN])]
    if not stated:
        raise damaged(path, "it does not start as an FBX does")
    number, major, minor = stated[-1]
    version = int(number) if number else 1000 * int(major) + 100 * int(minor)
    check_version(path, version)
    root = Element("")
    _Parser(data, path, version).read_sections(root)
    line_end = re.search(rb"\r\n|\r|\n", data)
    newline = line_end[0] if line_end else b"\n"
    return Document(path, root, version, is_binary=False, size=len(data), newline=newline)


class _Parser:
    def __init__(self, data: bytes, path: Path, version: int) -> None:
        self._data = data
        self._path = path
        self._version = version
        self._limits = Limits(path)
        self._place = 0

    def read_sections(self, root: Element) -> None:
        self._read_children(root, 0)
        root.closing = self._data[self._place :]
        if not _SPACE.fullmatch(root.closing):
            self._take(_SPACE)
            self._refuse("expected the name of a section")

    def _take(self, pattern: re.Pattern[bytes]) -> re.Match[bytes] | None:
        match = pattern.match(self._data, self._place)
        if match:
            self._place = match.end()
        return match

    def _refuse(self, cause: str) -> NoReturn:
        before = self._data[: self._place]
        raise damaged(self._path, cause, 1 + max(before.count(b"\n"), before.count(b"\r")))

    def _read_children(self, parent: Element, depth: int) -> None:
        while name := self._take(_NAME):
            self._limits.count_element(depth)
            element = Element(name[1].decode())
            self._read_values(element, is_object=parent.name == "Objects")
            opening = self._take(_OPENING)
            element.stored = self._data[name.start() : self._place]
            if opening:
                self._read_children(element, depth + 1)
                closing = self._take(_CLOSING)
                if not closing:
                    self._take(_SPACE)
                    self._refuse(f"expected a name, or the brace that closes {element.name}")
                element.closing = closing[0]
            parent.children.append(element)

    def _read_values(self, element: Element, is_object: bool) -> None:
        words = []
        word = self._take(_FIRST_VALUE)
        while word:
            words.append(word[1])
            word = self._take(_NEXT_VALUE)
        if words and words[0].startswith(b"*"):
            self._read_array(element, int(words[0][1:21]))
            return
        if element.name == "Content" and words:
            element.change("R", self._embedded_file(words))
            return
        number_type = "L" if is_object or element.name in _WITH_IDENTIFIERS else ""
        if element.name == "P" and len(words) > 1:
            number_type = _PROPERTY_TYPES.get(words[1].strip(b'"').lower(), "D")
        typed = [self._typed(word, number_type) for word in words]
        values = [value for _, value in typed]
        if is_object and len(values) > 1 and isinstance(values[1], bytes):
            kind, _, name = values[1].partition(b"::")
            values[1] = name + NAME_SEPARATOR + kind
        element.change("".join(kind for kind, _ in typed), *values)

    def _typed(self, word: bytes, number_type: str) -> tuple[str, Any]:
        """Return a value's type and the value. A `number_type` is used if the number fits it."""
        if word.startswith(b'"'):
            return "S", word[1:-1].replace(b"&quot;", b'"')
        if len(word) == 1 and word.isalpha():
            return "C", word[0]
        if number_type not in ("D", "F") and _INTEGER.fullmatch(word):
            value = int(word)
            for kind in (number_type or "I", "L"):
                if abs(value) < 2 ** (_INTEGER_BITS[kind] - 1):
                    return kind, value
            return "L", (value + 2**63) % 2**64 - 2**63
        number = self._number(word)
        return "F" if number_type == "F" and abs(number) < 1e38 else "D", number

    def _number(self, word: bytes) -> float:
        try:
            if b"_" not in word:
                return float(word)
        except ValueError:
            if _NOT_A_NUMBER.fullmatch(word):
                return np.nan
        self._refuse(f"expected a number, found {word.strip()[:40].decode('latin-1')!r}")

    def _embedded_file(self, words: list[bytes]) -> bytes:
        try:
            return b"".join(base64.b64decode(word) for word in words)
        except binascii.Error:
            self._refuse("an embedded file is not in Base64")

    def _read_array(self, element: Element, length: int) -> None:
        name = element.name
        kind = _KEY_ARRAYS.get(name, "i" if _INTEGER_ARRAYS.fullmatch(name) else "d")
        self._limits.count_array(length, kind)
        match = _ARRAY.match(self._data, self._place)
        if not match:
            self._refuse(f"the array {name} is not closed")
        text = re.sub(rb";[^\r\n]*", b"", match[1] or b"").strip().removesuffix(b",")
        count = text.count(b",") + 1 if text else 0
        if count != length:
            self._refuse(f"the array {name} has {count:,} values, and says that it has {length:,}")
        words = text.split(b",") if text else []
        as_bits = name == "KeyAttrDataFloat" and self._version >= _BITS_AS_INTEGERS_FROM
        if as_bits and b"." not in text:
            array = self._integers(words, name).astype("<u4").view("<f4")
        elif kind in "il":
            array = self._integers(words, name).astype(ARRAY_TYPES[kind])
        else:
            with np.errstate(over="ignore"):
                array = np.array([self._number(word) for word in words], ARRAY_TYPES[kind])
        element.change(kind, array)
        self._place = match.end()

    def _integers(self, words: list[bytes], name: str) -> np.ndarray:
        try:
            return np.array([int(word) for word in words], np.int64)
        except (ValueError, OverflowError):
            self._refuse(f"the array {name} must hold whole numbers")


def ascii_bytes(document: Document) -> bytes:
    """Write the whole file. Its elements must be new, or have been read from text."""
    parts: list[bytes | memoryview] = []

    def write(element: Element, depth: int) -> None:
        parts.append(_opening_text(element, document, depth))
        for child in element.children:
            write(child, depth + 1)
        if element.closing or element.children:
            parts.append(element.closing or document.newline + b"\t" * depth + b"}")

    if document.root.children[0].stored is None:
        major, minor = divmod(document.version // 100, 10)
        parts.append(b"; FBX %d.%d.0 project file" % (major, minor))
    for section in document.root.children:
        write(section, 0)
    return b"".join(parts) + document.root.closing


def ascii_size(element: Element, document: Document) -> int:
    """Return the bytes that the name and values of a child of an object take."""
    return len(_opening_text(element, document, 2))


def _opening_text(element: Element, document: Document, depth: int) -> bytes | memoryview:
    if element.stored is not None:
        return element.stored
    new_line = document.newline + b"\t" * depth
    words = []
    for kind, value in zip(element.types, element.values, strict=True):
        if kind not in ARRAY_TYPES:
            words.append(_word(kind, value))
            continue
        array = np.asarray(value, ARRAY_TYPES[kind])
        if element.name == "KeyAttrDataFloat" and document.version >= _BITS_AS_INTEGERS_FROM:
            array = array.view("<i4")
        numbers = ",".join(str(number).removesuffix(".0") for number in array).encode()
        words.append(b"*%d {%b\ta: %b%b}" % (len(array), new_line, numbers, new_line))
    brace = b" {" if element.closing or element.children else b""
    return new_line + element.name.encode() + b": " + b", ".join(words) + brace


def _word(kind: str, value: Any) -> bytes:
    if kind == "S":
        name, separator, class_name = value.partition(NAME_SEPARATOR)
        text = class_name + b"::" + name if separator else name
        return b'"%b"' % text.replace(b'"', b"&quot;")
    if kind == "R":
        return b', "%b"' % base64.b64encode(value)
    return bytes([value]) if kind == "C" else str(value).encode()
