"""The Python interface. docs/python.md lists all of it."""

import math
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

from .arguments import as_frame_range, as_number, as_path, checked_call
from .encoders.vq.method import train_codebook
from .errors import ArgumentError, SettingsError
from .files import write_bytes
from .formats import captures
from .jobs import run
from .keys.classic.poses import find_key_poses
from .kpk.container import read_file
from .kpk.decoding import decode
from .methods import file_of
from .motion.clip import Clip
from .pipeline.loop import compress_clip
from .report import Result
from .settings import Settings

AnyPath = str | PathLike[str]


@checked_call
def read(
    path: AnyPath,
    *,
    scale: float | None = None,
    asf: AnyPath | None = None,
    fps: float | None = None,
) -> Clip:
    """Read a .bvh, an .amc or a .kpk of one clip. `scale` is metres per unit of a capture."""
    scale, fps = _positive(scale, "scale"), _positive(fps, "fps")
    return captures.read_capture(_path(path), scale, None if asf is None else _path(asf), fps)


def _positive(value: Any, name: str) -> float | None:
    if value is not None and not 0 < (value := as_number(value, name)) < math.inf:
        raise SettingsError(f"{name} must be above zero, not {value:g}")
    return value


def _path(value: Any) -> Path:
    return Path(as_path(value, "a file"))


def _clip(value: Any) -> Clip:
    if not isinstance(value, Clip):
        raise ArgumentError(f"expected a Clip, as read() gives, not a {type(value).__name__}")
    return value


@checked_call
def write(path: AnyPath, what: Clip | Result) -> None:
    """Write a clip as .bvh or .amc, or a result as .kpk."""
    if _path(path).suffix.lower() != ".kpk":
        captures.write_capture(_path(path), what.clip if isinstance(what, Result) else _clip(what))
    elif isinstance(what, Result):
        write_bytes(_path(path), file_of([what]))
    else:
        raise SettingsError("a .kpk file needs the result of a method, not a clip")


@checked_call
def compress(clip: Clip, settings: Settings | None = None, **options: Any) -> Result:
    """Give a `Settings`, or its fields as keywords."""
    if settings is not None and options:
        raise SettingsError("give either a Settings or keywords, not both")
    if settings is not None and not isinstance(settings, Settings):
        raise ArgumentError(f"give a Settings or keywords such as tolerance=, not {settings!r}")
    return run(compress_clip(_clip(clip), settings or Settings(**options)))


@checked_call
def decompress(
    source: bytes | AnyPath,
    *,
    name: str | None = None,
    frames: tuple[float, float] | None = None,
    codebook: AnyPath | None = None,
) -> Clip:
    """Decode a .kpk, given as bytes or as a path. `name` picks one of several clips.

    With `frames`, only the blocks from the first of them to the last are decoded.
    """
    frames = None if frames is None else as_frame_range(frames, "frames")
    library = captures.read_codebook(_path(codebook)) if codebook else None
    if isinstance(source, bytes | bytearray | memoryview):
        return decode(captures.choose(read_file(bytes(source)), name, "the data"), frames, library)
    path = _path(source)
    with captures.naming(path):
        return decode(captures.choose(captures.read_stored(path), name, path), frames, library)


@checked_call
def train(clips: Iterable[Clip], path: AnyPath) -> None:
    """Train a codebook for `vq` on the clips, and write it."""
    if not isinstance(clips, Iterable):
        clips = [clips]
    write_bytes(_path(path), run(train_codebook(map(_clip, clips))).data)


@checked_call
def key_poses(clip: Clip, count: int) -> list[int]:
    """The frames that carry most of the motion, in order."""
    return run(find_key_poses(_clip(clip), int(as_number(count, "count"))))
