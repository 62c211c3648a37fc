"""Opens an FBX file of either form, and writes it back in the form that it came in."""

from pathlib import Path

from ...errors import FileError
from ...files import read_bytes
from ..text import decode
from .ascii import VERSION_WITHIN, ascii_bytes, ascii_size, parse_ascii
from .binary import MAGIC, binary_bytes, binary_size, parse_binary
from .elements import Document, Element, OlderVersionError, damaged


def read_document(path: Path) -> Document:
    """Read a binary or an ASCII file of version 7."""
    return parse_document(read_bytes(path), path)


def is_older_fbx(path: Path) -> bool:
    """Whether the file says that it is from before version 7. Other faults are for a reader."""
    try:
        with path.open("rb") as file:
            parse_document(file.read(VERSION_WITHIN), path)
    except (OSError, FileError) as error:
        return isinstance(error, OlderVersionError)
    return False


def parse_document(data: bytes, path: Path) -> Document:
    """Parse a file's content. `path` is the name that the file has in messages."""
    if data.startswith(MAGIC):
        document = parse_binary(data, path)
    elif b"\0" in data[:4]:  # A text editor has saved it as UTF-16.
        document = parse_ascii(decode(data).encode(), path)
    else:
        document = parse_ascii(data, path)
    for name in ("Objects", "Connections"):
        if not document.root.child(name):
            raise damaged(path, f"it has no {name} section")
    return document


def document_bytes(document: Document) -> bytes:
    """Return the file's content. A document that was not changed comes out as it came in."""
    return binary_bytes(document) if document.is_binary else ascii_bytes(document)


def stored_size(element: Element, document: Document) -> int:
    """Return about the bytes that a child of an object takes, to compare it with another."""
    return binary_size(element) if document.is_binary else ascii_size(element, document)
