"""Turn a .kpk file back into motion."""

import argparse
from pathlib import Path

from ..core.codecs.decoding import decode
from ..core.formats.captures import (
    CAPTURE_SUFFIXES,
    choose,
    naming,
    read_codebook,
    read_stored,
    write_capture,
)
from . import common
from .info import stored_figures


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=Path, metavar="IN.kpk")
    add(
        "-o",
        "--output",
        type=Path,
        metavar="OUT",
        required=True,
        help="a .bvh, .amc or .blend file",
    )
    add("--action", metavar="NAME", help="only this clip; a .bvh or .amc holds just one")
    add("--frames", type=common.frame_range, metavar="FIRST:LAST", help="only these frames")
    add("--codebook", type=Path, metavar="BOOK", help="the one that it was compressed with")
    add("--json", action="store_true", help="print one JSON object per clip, and nothing else")


def run(options: argparse.Namespace) -> None:
    target = common.suffix_of(options.output, (*CAPTURE_SUFFIXES, ".blend"), "writes")
    common.check_output(options.input, options.output)
    chosen = read_stored(options.input)
    if options.action is not None or target != ".blend":
        chosen = [choose(chosen, options.action, options.input)]
    book = read_codebook(options.codebook) if options.codebook else None
    with naming(options.input):
        clips = [decode(stored, options.frames, book) for stored in chosen]
    if target == ".blend":
        common.need_blender(options.output)
        from ..addon import files

        files.open_clips(clips)
        files.save_blend(options.output)
        notes = []
    else:
        notes = write_capture(options.output, clips[0])
    for stored, clip in zip(chosen, clips, strict=True):
        figures = stored_figures(stored, options.input) | {
            "frames": len(clip.whole_frames),
            "notes": notes,
        }
        if options.json:
            common.print_json(figures)
        else:
            error = f"at most {figures['max_error_mm']:.3g} mm from the original"
            common.print_text(
                ". ".join([f"{clip.name}: {figures['frames']:,} frames, {error}", *notes])
            )
