"""Turn a .kpk file back into motion."""

import argparse
from pathlib import Path

from ...core.errors import FileError
from ...core.files import replacing_all
from ...core.formats.ply import make_cloud_folder, ply_bytes
from ...core.jobs import Job
from ...core.volumetric.take import Player
from .. import common, live_clouds
from ..conversion import Conversion
from ..convert import decompress_file
from ..opening import OUTPUTS
from . import folders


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
    folders.add_arguments(parser, OUTPUTS)


def run(options: argparse.Namespace) -> None:
    conversion = Conversion(
        input=options.input,
        output=options.output,
        reading=common.read_options(options),
        frames=options.frames,
    )
    if options.input.is_dir():
        return folders.run(options, conversion, (".kpk",), OUTPUTS)
    folders.refuse_arguments(options)
    if options.input == live_clouds.PIPE:
        return live_clouds.receive(options)
    if options.output.is_dir() or not options.output.suffix:
        return _write_clouds(options)
    for each in common.with_progress(decompress_file(conversion), options.input.name):
        if options.json:
            common.print_json(each)
        else:
            error = f"at most {each['max_error_mm']:.3g} mm from the original"
            common.print_text(
                ". ".join([f"{each['name']}: {each['frames']:,} frames, {error}", *each["notes"]])
            )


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
    make_cloud_folder(options.output)

    def job() -> Job[None]:
        with replacing_all(paths) as temporaries:
            for done, (number, temporary) in enumerate(zip(numbers, temporaries, strict=True)):
                temporary.write_bytes(ply_bytes(player.cloud(number)))
                yield done / len(paths)

    common.with_progress(job(), options.input.stem)
    live_clouds.describe_folder(options, paths, player.clip.name)
