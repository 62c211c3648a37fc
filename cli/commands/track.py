"""Track a skeleton through a folder of point clouds."""

import argparse
from dataclasses import replace
from pathlib import Path

from ...core.errors import SettingsError
from ...core.formats.captures import CAPTURE_SUFFIXES, read_capture, write_capture
from ...core.volumetric.take import Clouds, check_level, track, write_take
from .. import common

DEFAULT_LEVEL = 0.25


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=Path, metavar="FOLDER", help="of .ply files, one for each frame")
    add(
        "--skeleton",
        type=Path,
        metavar="FILE.bvh",
        required=True,
        help="whose first frame fits the first cloud",
    )
    add(
        "-o",
        "--output",
        type=Path,
        metavar="OUT",
        required=True,
        help=".kpk; or the motion alone as .bvh or .blend",
    )
    add("--residuals", type=_level, metavar="25%", help="from 0%% to 100%% (default: 25%%)")
    add("--fps", type=common.positive, metavar="RATE", help="default: the skeleton's")
    add("--scale", type=common.positive, metavar="METRES_PER_UNIT", help="default: 1")
    add("--json", action="store_true", help="print one JSON object, and nothing else")


def _level(text: str) -> float:
    try:
        return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be a share such as 25%, not {text!r}") from None


def run(options: argparse.Namespace) -> None:
    target = common.suffix_of(
        options.output, (".kpk", *CAPTURE_SUFFIXES, ".blend", ".glb", ".fbx"), "writes"
    )
    if options.residuals is not None and target != ".kpk":
        raise SettingsError(f"--residuals are for a .kpk; a {target} file holds the motion alone")
    level = DEFAULT_LEVEL if options.residuals is None else options.residuals
    check_level(level)
    common.check_output(options.skeleton, options.output)
    if target in common.BLENDER_SUFFIXES:
        common.start_blender(options.output)
    first, clouds = read_capture(options.skeleton, options.scale), Clouds.in_folder(options.input)
    tracked = common.with_progress(
        track(replace(first, fps=options.fps or first.fps), clouds), "Tracking"
    )
    tracked = replace(tracked, clip=replace(tracked.clip, name=options.output.stem))
    figures, size = tracked.as_dict(), ""
    if target == ".kpk":
        figures |= common.with_progress(
            write_take(options.output, tracked, clouds, level), "Coding"
        )
        size = f", {figures['file_bytes']:,} bytes, {figures['ratio']:,.0f}:1"
    elif target in CAPTURE_SUFFIXES:
        figures["notes"] += write_capture(options.output, tracked.clip)
    else:
        from ...addon.scene import files

        figures["notes"] += files.open_clips([tracked.clip]) + files.save(options.output)
    if options.json:
        return common.print_json(figures)
    speed = f"tracked at {figures['frames'] / tracked.seconds:.0f} frames a second"
    common.print_text(
        f"{figures['name']}: {figures['frames']:,} frames, {figures['links']} links, {speed}{size}"
    )
    for note in figures["notes"]:
        common.print_text(f"  {note}")
