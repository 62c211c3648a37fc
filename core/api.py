"""The Python interface. docs/python.md lists all of it."""

import math
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

from .encoders.vq.method import train_codebook
from .errors import SettingsError
from .files import write_bytes
from .formats import captures
from .jobs import run
from .keys.classic.poses import find_key_poses
from .kpk.container import read_file
from .kpk.decoding import decode
from .methods import compress_job, file_of
from .motion.clip import Clip
from .report import Result
from .settings import Settings

AnyPath = str | PathLike[str]


def read(
    path: AnyPath,
    *,
    scale: float | None = None,
    asf: AnyPath | None = None,
    fps: float | None = None,
) -> Clip:
    """Read a .bvh, an .amc or a .kpk of one clip. `scale` is metres per unit of a capture."""
    for name, value in (("scale", scale), ("fps", fps)):
        if value is not None and not 0 < value < math.inf:
            raise SettingsError(f"{name} must be above zero, not {value:g}")
    return captures.read_capture(Path(path), scale, None if asf is None else Path(asf), fps)


def write(path: AnyPath, what: Clip | Result) -> None:
    """Write a clip as .bvh or .amc, or a result as .kpk."""
    if Path(path).suffix.lower() != ".kpk":
        captures.write_capture(Path(path), what.clip if isinstance(what, Result) else what)
    elif isinstance(what, Result):
        write_bytes(Path(path), file_of([what]))
    else:
        raise SettingsError("a .kpk file needs the result of a method, not a clip")


def compress(clip: Clip, settings: Settings | None = None, **options: Any) -> Result:
    """Give a `Settings`, or its fields as keywords."""
    if settings is not None and options:
        raise SettingsError("give either a Settings or keywords, not both")
    return run(compress_job(clip, settings or Settings(**options)))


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
    library = captures.read_codebook(Path(codebook)) if codebook else None
    if isinstance(source, bytes | bytearray | memoryview):
        return decode(captures.choose(read_file(bytes(source)), name, "the data"), frames, library)
    path = Path(source)
    with captures.naming(path):
        return decode(captures.choose(captures.read_stored(path), name, path), frames, library)


def train(clips: Iterable[Clip], path: AnyPath) -> None:
    """Train a codebook for `vq` on the clips, and write it."""
    write_bytes(Path(path), run(train_codebook(clips)).data)


def key_poses(clip: Clip, count: int) -> list[int]:
    """The frames that carry most of the motion, in order."""
    return run(find_key_poses(clip, count))
