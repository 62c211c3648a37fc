"""The files that are read and written without Blender, by suffix."""

from pathlib import Path

from ..errors import FileError
from ..motion.clip import Clip
from .bvh_reader import read_bvh
from .bvh_writer import write_bvh

CAPTURE_SUFFIXES = (".bvh",)


def read_capture(path: Path, scale: float | None = None) -> Clip:
    if path.suffix.lower() != ".bvh":
        raise FileError(path, "expected a .bvh file")
    return read_bvh(path, scale or 1.0)


def write_capture(path: Path, clip: Clip) -> None:
    if path.suffix.lower() != ".bvh":
        raise FileError(path, "expected a .bvh file")
    write_bvh(path, clip)
