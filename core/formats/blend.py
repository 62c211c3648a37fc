"""Tells whether a compressed .blend was written to its end.

Blender reports no error when the last part of such a file finds no room on the disk. The file is
in Zstandard's seekable format, which ends with a table of the sizes of all that precedes it.
"""

import os
import struct
from pathlib import Path
from typing import IO

_SEEKABLE_MAGIC = 0x8F92EAB1
_FOOTER = struct.Struct("<IBI")  # The number of frames, flags, and the magic.
_ENTRY = struct.Struct("<II")  # A frame's size, compressed and plain.
_TABLE_HEADER_BYTES = 8


def check_whole(path: Path) -> None:
    """Raise an `OSError` if the file is cut short."""
    with path.open("rb+") as file:
        if _matches_its_table(file):
            return
        file.seek(0, os.SEEK_END)
        file.write(bytes(2**16))  # If this fails too, the system names the cause.
    raise OSError("Blender wrote only a part of it; the disk may be full")


def _matches_its_table(file: IO[bytes]) -> bool:
    size = file.seek(0, os.SEEK_END)
    if size < _FOOTER.size:
        return False
    file.seek(size - _FOOTER.size)
    count, _, magic = _FOOTER.unpack(file.read())
    start = size - _FOOTER.size - count * _ENTRY.size
    if magic != _SEEKABLE_MAGIC or start < 0:
        return False
    file.seek(start)
    frames = _ENTRY.iter_unpack(file.read(count * _ENTRY.size))
    return sum(compressed for compressed, _ in frames) + _TABLE_HEADER_BYTES == start
