"""Live point clouds through pipes: `track -o -` sends a stream, and `decompress -` receives one."""

import argparse
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..core.errors import FileError, KinepackError, SettingsError
from ..core.formats.captures import CAPTURE_SUFFIXES, check_scale_and_rate
from ..core.formats.ply import make_cloud_folder, note_other_clouds, ply_files, read_ply, write_ply
from ..core.kpk.volumetric.stream import CloudDecoder
from ..core.motion.clip import Clip
from ..core.motion.cloud import Cloud
from ..core.notes import Notes
from ..core.volumetric.live import CloudEncoder
from . import common
from .conversion import ReadOptions
from .opening import open_file

PIPE = Path("-")
READ_BYTES = 2**16


def first_pose(options: argparse.Namespace, notes: Notes) -> Clip | None:
    """Read the skeleton that `track` was given, if any."""
    check_scale_and_rate(options.scale, options.fps)
    if options.skeleton is None:
        return None
    suffix = common.suffix_of(options.skeleton, (*CAPTURE_SUFFIXES, ".kpk"), "reads")
    reading = ReadOptions(scale=options.scale).suiting(suffix)
    with open_file(options.skeleton, reading, notes).main_clip() as (clip, _):
        return clip


def send(options: argparse.Namespace) -> None:
    """Standard output carries the stream, so notes go to standard error."""
    if options.json:
        raise SettingsError("--json is not for a live stream")
    if sys.stdout.isatty():
        raise SettingsError("a live stream is not text; send it to a pipe or a file")
    notes = Notes()
    first = first_pose(options, notes)
    common.print_notes(notes)
    encoder = CloudEncoder(
        first,
        residuals=options.residuals,
        tolerance=options.tolerance,
        fps=options.fps,
        scale=options.scale,
        keep_room=options.keep_room,
    )
    told: list[str] = []
    for frame, path in enumerate(_paths(options.input), 1):
        try:
            cloud, fault = read_ply(path), "Tracking was lost"
        except KinepackError as error:
            if frame == 1:
                raise
            cloud, fault = Cloud(np.zeros((0, 3))), str(error)
        _write(encoder.push(cloud))
        for note in encoder.notes:
            if note not in told:
                told.append(note)
                print(note, file=sys.stderr)
        if encoder.lost:
            print(f"Frame {frame}: {fault}", file=sys.stderr)
    _write(encoder.finish())


def _paths(source: Path) -> Iterator[Path]:
    if source != PIPE:
        yield from ply_files(source)
        return
    for line in sys.stdin.buffer:
        if name := line.rstrip(b"\r\n"):
            yield Path(os.fsdecode(name))


def _write(data: bytes) -> None:
    sys.stdout.buffer.write(data)
    sys.stdout.buffer.flush()


def receive(options: argparse.Namespace) -> None:
    """Writes each frame's PLY file as soon as its bytes have come."""
    if options.frames or options.action or options.codebook:
        raise SettingsError("--frames, --action and --codebook are not for a live stream")
    if options.output.suffix and not options.output.is_dir():
        raise FileError(options.output, "a live stream holds only clouds; name a folder for them")
    make_cloud_folder(options.output)
    decoder = CloudDecoder()
    paths: list[Path] = []
    while data := os.read(sys.stdin.fileno(), READ_BYTES):
        for cloud in decoder.feed(data):
            paths.append(options.output / f"frame_{len(paths) + 1:04}.ply")
            write_ply(paths[-1], cloud)
    decoder.close()
    describe_folder(options, paths)


def describe_folder(options: argparse.Namespace, written: list[Path], name: str = "") -> None:
    """Say which clouds were written, and which others the output folder holds."""
    notes = Notes()
    note_other_clouds(options.output, written, notes)
    if options.json:
        named = {"name": name} if name else {}
        return common.print_json(named | {"frames": len(written), "notes": list(notes)})
    count = f"{len(written):,} point clouds in {options.output}"
    for line in (f"{name}: {count}" if name else count, *notes):
        common.print_text(line)
