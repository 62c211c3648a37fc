"""The tree of elements that an FBX file is, whether it is stored as binary or as text.

Each element remembers the bytes that it was read from. A writer copies those, so all that Kinepack
does not change, or does not understand, stays as it was.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import FileError

# Real files nest about six deep, and a dense scan has arrays of a few million values.
MAX_DEPTH = 64
MAX_ELEMENTS = 5_000_000
MAX_ARRAY_VALUES = 2**26
MAX_ARRAY_BYTES = 2**30  # All arrays of a file together, once they are inflated.

# A value's type is one letter. Besides these there are S for a string and R for raw bytes.
NUMBER_FORMATS = {"B": "?", "C": "B", "Z": "b", "Y": "h", "I": "i", "L": "q", "F": "f", "D": "d"}
ARRAY_TYPES = {"b": "u1", "c": "u1", "i": "<i4", "l": "<i8", "f": "<f4", "d": "<f8"}
NAME_SEPARATOR = b"\0\1"  # It stands between an object's name and its class.


class OlderVersionError(FileError):
    """The file is an FBX from before version 7, which only Blender's newer importer reads."""


@dataclass(eq=False, slots=True)
class Element:
    """A name, some values and the elements within. Strings are bytes, and arrays are NumPy's."""

    name: str
    types: str = ""
    values: tuple[Any, ...] = ()
    children: list["Element"] = field(default_factory=list)
    # The bytes that held the values. They are None for an element that is new or was changed.
    stored: bytes | memoryview | None = None
    # The bytes that closed the list of children. They are empty if the element had no such list.
    closing: bytes = b""

    def child(self, name: str) -> "Element | None":
        """Return the first child of this name, if there is one."""
        return next((child for child in self.children if child.name == name), None)

    def all(self, name: str) -> list["Element"]:
        """Return all children of this name."""
        return [child for child in self.children if child.name == name]

    def value_of(self, name: str, default: Any = None) -> Any:
        """Return the first value of the first child of this name."""
        child = self.child(name)
        return child.values[0] if child and child.values else default

    def change(self, types: str, *values: Any) -> None:
        """Replace the values."""
        self.types = types
        self.values = values
        self.stored = None


@dataclass(eq=False)
class Document:
    """A whole file. The root has no name, and its children are the file's sections."""

    path: Path  # The name that the file has in messages.
    root: Element
    version: int  # Such as 7400.
    is_binary: bool
    size: int = 0  # The bytes that it was read from.
    footer: bytes = b""  # What follows the sections of a binary file.
    newline: bytes = b"\n"  # The line end of a text file.

    def section(self, name: str) -> Element:
        """Return a section, or an empty element if the file has none of this name."""
        return self.root.child(name) or Element(name)


class Limits:
    """Counts what a reader has met so far, and refuses a file that goes past a limit."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._elements = 0
        self._array_bytes = 0

    def count_element(self, depth: int) -> None:
        """Count one more element, which lies within `depth` others."""
        self._elements += 1
        if depth >= MAX_DEPTH:
            raise FileError(self._path, f"its elements nest deeper than the limit of {MAX_DEPTH}")
        if self._elements > MAX_ELEMENTS:
            raise FileError(self._path, f"it has more elements than the limit of {MAX_ELEMENTS:,}")

    def count_array(self, length: int, kind: str) -> None:
        """Count an array before any memory is taken for it."""
        self._array_bytes += length * np.dtype(ARRAY_TYPES[kind]).itemsize
        if length > MAX_ARRAY_VALUES:
            cause = f"an array of {length:,} values is over the limit of {MAX_ARRAY_VALUES:,}"
            raise FileError(self._path, cause)
        if self._array_bytes > MAX_ARRAY_BYTES:
            cause = f"its arrays inflate to more than the limit of {MAX_ARRAY_BYTES >> 30} GiB"
            raise FileError(self._path, cause)


def damaged(path: Path, cause: str, line: int | None = None) -> FileError:
    """Make the error for a file that is no sound FBX."""
    return FileError(path, f"the file is damaged, cut short or of another format: {cause}", line)


def check_version(path: Path, version: int) -> None:
    """Refuse any version but 7, which is what programs have written since 2010."""
    if not 7000 <= version < 8000:
        cause = f"it is FBX {version / 1000:g}, and Kinepack reads version 7"
        kind = OlderVersionError if version < 7000 else FileError
        raise kind(path, f"{cause}; save it again as FBX 2011 or later")
