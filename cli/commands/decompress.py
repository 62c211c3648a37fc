"""Turn a .kpk file back into motion."""

import argparse
from pathlib import Path
from typing import Any

from ...core.errors import FileError
from ...core.files import make_folder
from ...core.formats.captures import (
    CAPTURE_SUFFIXES,
    choose,
    naming,
    read_codebook,
    read_stored,
    write_capture,
)
from ...core.formats.ply import write_ply, written_here
from ...core.jobs import Job
from ...core.kpk.decoding import decode
from ...core.volumetric.take import Player
from .. import batch, common
from .info import stored_figures

OUTPUTS = (*CAPTURE_SUFFIXES, ".blend", ".glb", ".fbx")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=Path, metavar="IN.kpk")
    add(
        "-o",
        "--output",
        type=Path,
        metavar="OUT",
        required=True,
        help=".bvh, .amc, .blend, .glb or .fbx, or a folder",
    )
    add("--action", metavar="NAME", help="only this clip; a .bvh or .amc holds just one")
    add("--frames", type=common.frame_range, metavar="FIRST:LAST", help="only these frames")
    add("--codebook", type=Path, metavar="BOOK", help="the one that it was compressed with")
    add("--json", action="store_true", help="print one JSON object per clip, and nothing else")
    batch.add_arguments(parser, OUTPUTS)


def run(options: argparse.Namespace) -> None:
    if options.input.is_dir():
        return batch.run(options, (".kpk",), OUTPUTS)
    batch.refuse_arguments(options)
    if options.output.is_dir() or not options.output.suffix:
        return _write_clouds(options)
    for each in figures(options):
        if options.json:
            common.print_json(each)
        else:
            error = f"at most {each['max_error_mm']:.3g} mm from the original"
            common.print_text(
                ". ".join([f"{each['name']}: {each['frames']:,} frames, {error}", *each["notes"]])
            )


def figures(options: argparse.Namespace) -> list[dict[str, Any]]:
    """Write the output, and describe each clip in it."""
    target = common.suffix_of(options.output, OUTPUTS, "writes")
    common.check_output(options.input, options.output)
    chosen = read_stored(options.input)
    if options.action is not None or target in CAPTURE_SUFFIXES:
        chosen = [choose(chosen, options.action, options.input)]
    codebook = read_codebook(options.codebook) if options.codebook else None
    with naming(options.input):
        clips = [decode(stored, options.frames, codebook) for stored in chosen]
    if target in CAPTURE_SUFFIXES:
        notes = write_capture(options.output, clips[0])
    else:
        common.start_blender(options.output)
        from ...addon.scene import files

        files.open_clips(clips)
        files.save(options.output)
        notes = []
    return [
        stored_figures(stored, options.input) | {"frames": len(clip.whole_frames), "notes": notes}
        for stored, clip in zip(chosen, clips, strict=True)
    ]


def _write_clouds(options: argparse.Namespace) -> None:
    player = Player(options.input)
    first, last = options.frames or (player.first_frame, player.first_frame + player.count)
    numbers = range(player.count)[
        max(first - player.first_frame, 0) : max(last + 1 - player.first_frame, 0)
    ]
    if not numbers:
        raise FileError(options.input, f"it has no frames from {first} to {last}")
    paths = [
        options.output / f"frame_{number + 1:0{max(len(str(player.count)), 4)}}.ply"
        for number in numbers
    ]
    make_folder(options.output)
    if not all(map(written_here, options.output.glob("*.[pP][lL][yY]"))):
        raise FileError(options.output, "it holds other .ply files; choose an empty folder")

    def job() -> Job[None]:
        for done, (number, path) in enumerate(zip(numbers, paths, strict=True)):
            write_ply(path, player.cloud(number))
            yield done / len(paths)

    common.with_progress(job(), options.input.name)
    if options.json:
        common.print_json({"name": player.clip.name, "frames": len(paths)})
    else:
        common.print_text(f"{player.clip.name}: {len(paths):,} point clouds in {options.output}")
