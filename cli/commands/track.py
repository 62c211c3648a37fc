"""Track a skeleton through a folder of point clouds."""

import argparse
from dataclasses import replace
from pathlib import Path

from ...core.errors import SettingsError
from ...core.formats.text import name_of
from ...core.notes import Notes
from ...core.volumetric.detail import Detail
from ...core.volumetric.start import TrackOptions
from ...core.volumetric.take import write_take
from ...core.volumetric.tracking import Clouds, track
from .. import common, live_clouds
from ..opening import OUTPUTS, save_clips


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=Path, metavar="FOLDER", help="of .ply files, one for each frame; or -")
    add(
        "--skeleton",
        type=Path,
        metavar="FILE.bvh",
        help="whose first frame fits the first cloud (default: a built-in human is fitted)",
    )
    add(
        "-o",
        "--output",
        type=Path,
        metavar="OUT",
        required=True,
        help=".kpk; the motion alone as .bvh, .blend, .glb or .fbx; or - for a live stream",
    )
    add("--residuals", type=_level, metavar="25%", help="from 0%% to 100%% (default: 25%%)")
    add("--tolerance", metavar="LENGTH", help="a higher quality: no point moves farther, as 4mm")
    add("--keep-room", action="store_true", help="leave floor, walls and stray points in")
    add("--fps", type=common.positive, metavar="RATE", help="default: the skeleton's, or 30")
    add("--scale", type=common.positive, metavar="METRES_PER_UNIT", help="default: 1")
    add("--json", action="store_true", help="print one JSON object, and nothing else")


def _level(text: str) -> float:
    try:
        return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be a share such as 25%, not {text!r}") from None


def run(options: argparse.Namespace) -> None:
    if options.output == live_clouds.PIPE:
        return live_clouds.send(options)
    if options.input == live_clouds.PIPE:
        raise SettingsError("clouds that are named on standard input make a live stream; give -o -")
    target = common.suffix_of(options.output, (".kpk", *OUTPUTS), "writes")
    for flag in ("residuals", "tolerance"):
        if getattr(options, flag) is not None and target != ".kpk":
            raise SettingsError(f"--{flag} is for a .kpk; a {target} file holds the motion alone")
    detail = Detail.of(options.residuals, options.tolerance)
    common.check_output(options.skeleton or options.input, options.output)
    if target in common.BLENDER_SUFFIXES:
        common.need_blender(options.output)
    notes = Notes()
    if first := live_clouds.first_pose(options, notes):
        first = replace(first, fps=options.fps or first.fps)
    known = TrackOptions(
        options.keep_room, None, options.fps or TrackOptions.fps, options.scale or 1.0
    )
    clouds = Clouds.in_folder(options.input)
    tracked = common.with_progress(track(first, clouds, known), "Tracking")
    tracked = replace(tracked, clip=replace(tracked.clip, name=name_of(options.output)))
    figures, size = tracked.as_dict(), ""
    if target == ".kpk":
        figures |= common.with_progress(
            write_take(options.output, tracked, clouds, detail), "Coding"
        )
        size = f", {figures['file_bytes']:,} bytes, {figures['ratio']:,.0f}:1"
        if detail.tolerance:
            size += f", every point within {figures['max_error_mm']:.3g} mm"
    else:
        save_clips(options.output, [tracked.clip], options.input, notes)
    figures["notes"] = list(Notes([*figures["notes"], *notes]))
    if options.json:
        return common.print_json(figures)
    speed = f"tracked at {figures['frames'] / tracked.seconds:.0f} frames a second"
    common.print_text(
        f"{figures['name']}: {figures['frames']:,} frames, {figures['links']} links, {speed}{size}"
    )
    for note in figures["notes"]:
        common.print_text(f"  {note}")
