"""Train a codebook for the vq method on a folder of captures."""

import argparse
from collections.abc import Iterator
from pathlib import Path

from ...core.encoders.vq.method import train_codebook
from ...core.errors import FileError
from ...core.files import files_in, write_bytes
from ...core.formats.captures import CAPTURE_SUFFIXES
from ...core.motion.clip import Clip
from ...core.notes import Notes
from .. import common
from ..conversion import ReadOptions
from ..opening import INPUTS, open_file


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=Path, metavar="FOLDER", help="of .bvh and .amc files, at any depth")
    add("-o", "--output", type=Path, metavar="BOOK", required=True, help="such as library.kpb")
    add("--json", action="store_true", help="print one JSON object, and nothing else")


def run(options: argparse.Namespace) -> None:
    notes = Notes()
    paths = files_in(options.input, CAPTURE_SUFFIXES, notes)
    frames: list[int] = []
    if options.output.suffix.lower() in (*INPUTS, ".asf"):
        raise FileError(options.output, "this is no name for a codebook; end it in .kpb")
    common.check_output(options.input, options.output)

    def clips() -> Iterator[Clip]:
        for path in paths:
            own = Notes()
            for clip, _ in open_file(path, ReadOptions(), own).clips():
                notes.extend(f"{path.name}: {note}" for note in own)
                frames.append(len(clip.whole_frames))
                yield clip

    codebook = common.with_progress(train_codebook(clips(), len(paths)), "Training")
    write_bytes(options.output, codebook.data)
    common.print_notes(notes)
    done = {"codebook": codebook.hash.hex(), "file_bytes": len(codebook.data)}
    done |= {"clips": len(paths), "frames": sum(frames)}
    if options.json:
        common.print_json(done)
    else:
        text = (
            "Codebook {codebook}: {file_bytes:,} bytes, from {clips:,} clips of {frames:,} frames"
        )
        common.print_text(text.format(**done))
