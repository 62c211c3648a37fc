"""What the commands share: argument types, the progress bar, and checks on files."""

import argparse
import importlib.util
import json
import math
import sys
from contextlib import nullcontext, suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, TypeVar

from tqdm import tqdm

from ..core.cleanup.report import CleanupReport
from ..core.display import as_text, printable
from ..core.errors import FileError, KinepackError, SettingsError
from ..core.files import check_writable
from ..core.formats.fbx.document import is_older_fbx
from ..core.formats.gltf.document import GLTF_SUFFIXES
from ..core.jobs import Job, run
from ..core.motion.clip import MAX_VALUE
from ..core.notes import Notes
from ..core.pages.html import need_plots
from ..core.report import Report
from ..core.silence import silence
from .conversion import ReadOptions
from .interrupts import stop_if_interrupted

T = TypeVar("T")
AnyReport = TypeVar("AnyReport", Report, CleanupReport)
BLENDER_SUFFIXES = (".blend", ".fbx", *GLTF_SUFFIXES)


def positive(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"must be a number above zero, not {text!r}")
    return value


def frame_list(text: str) -> list[int]:
    try:
        frames = [int(word) for word in text.replace(",", " ").split()]
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be frame numbers, not {text!r:.60}") from None
    if any(abs(frame) > MAX_VALUE for frame in frames):
        raise argparse.ArgumentTypeError(f"is far too large for a frame: {text!r:.60}")
    return frames


def frame_range(text: str) -> tuple[int, int]:
    frames = frame_list(text.replace(":", ","))
    if len(frames) != 2:
        raise argparse.ArgumentTypeError(f"must look like 10:200, not {text!r}")
    return frames[0], frames[1]


def add_capture_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--scale", type=positive, metavar="METRES_PER_UNIT", help="default: 1, or what the ASF says"
    )
    add("--asf", type=Path, metavar="FILE", help="an AMC's skeleton (default: the one beside it)")
    add("--fps", type=positive, metavar="RATE", help="an AMC's frame rate (default: 120)")


def add_clip_arguments(parser: argparse.ArgumentParser, default: str) -> None:
    add_capture_arguments(parser)
    parser.add_argument("--action", metavar="NAME", help=f"default: {default}")
    parser.add_argument("--codebook", type=Path, metavar="BOOK", help="for a .kpk that needs one")


def read_options(options: argparse.Namespace) -> ReadOptions:
    return ReadOptions(**{f.name: getattr(options, f.name, None) for f in fields(ReadOptions)})


def with_progress(job: Job[T], label: str) -> T:
    """Run a job, with a bar if standard error is a terminal."""
    tqdm.monitor_interval = 0  # Its watchdog is a thread, which an extension may not start.
    style = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    bar = None
    if sys.stderr.isatty():
        bar = tqdm(total=1.0, desc=printable(label), bar_format=style, leave=False)

    def show(done: float) -> None:
        stop_if_interrupted()
        if bar is not None:
            bar.update(max(min(done, 1) - bar.n, 0))

    with bar if bar is not None else nullcontext():
        return run(job, show)


def with_file_notes(reports: list[AnyReport], notes: Notes) -> list[AnyReport]:
    """Add the notes on the whole file to those of the first report."""
    merged = tuple(Notes([*reports[0].notes, *notes]))
    return [replace(reports[0], notes=merged)] + reports[1:]  # noqa: RUF005 - mypy misreads a star.


def suffix_of(path: Path, allowed: tuple[str, ...], verb: str) -> str:
    suffix = path.suffix.lower()
    if suffix not in allowed:
        kinds = f"{', '.join(allowed[:-1])} or {allowed[-1]}" if allowed[1:] else allowed[0]
        error = f"{path}: this command {verb} {kinds} files"
        raise KinepackError(error) if verb == "reads" else SettingsError(error)
    return suffix


def check_output(source: Path, output: Path) -> None:
    with suppress(OSError):  # One that is missing or forbidden is named later.
        if output.samefile(source):
            raise FileError(output, "the output would replace the input; choose another name")
    check_writable(output)


def check_page(output: Path | None) -> None:
    if output:
        suffix_of(output, (".html", ".htm"), "writes")
        check_writable(output)
        need_plots()


def core_reads(path: Path) -> bool:
    """Tell whether the core's own readers take this version of a format."""
    return not (path.suffix.lower() == ".fbx" and is_older_fbx(path))


def need_blender(path: Path) -> None:
    if "bpy" not in sys.modules and importlib.util.find_spec("bpy") is None:
        how = 'install it with pip install "kinepack[blender]" on Python 3.11 or 3.13'
        raise FileError(path, f"{path.suffix} files need Blender: {how}")


def start_blender(path: Path) -> None:
    need_blender(path)
    with silence():  # It names its colour configuration, if OCIO is set.
        importlib.import_module("bpy")


def print_json(figures: dict[str, Any]) -> None:
    print(json.dumps(figures))


def print_text(text: str) -> None:
    """Names come from users' files, so control characters in them must not reach the terminal."""
    encoding = sys.stdout.encoding or "utf-8"
    print(printable(text).encode(encoding, "replace").decode(encoding))


def print_notes(notes: Notes) -> None:
    """Notes that belong to no clip go to standard error, so that JSON and CSV stay whole."""
    for note in notes:
        print("kinepack:", printable(note), file=sys.stderr)


def print_table(header: list[str], rows: list[list[Any]]) -> None:
    """The first column is set left, and the others right."""

    cells = [list(map(as_text, row)) for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for first, *rest in cells:
        aligned = (text.rjust(width) for text, width in zip(rest, widths[1:], strict=True))
        print_text("  ".join([first.ljust(widths[0]), *aligned]).rstrip())
