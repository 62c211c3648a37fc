"""Mend a capture's glitches, hold its planted feet, and take out its noise."""

import argparse
from pathlib import Path

from ...core.cleanup.method import CleanupSteps
from ...core.cleanup.report import CleanupReport
from ...core.errors import SettingsError
from ...core.notes import Notes
from .. import common
from ..opening import INPUTS, OUTPUTS, open_file

MOST_GLITCHES = 30  # In the table. The JSON has all.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, switch = parser.add_argument, argparse.BooleanOptionalAction
    add("input", type=Path, metavar="IN", help=", ".join(INPUTS))
    add("-o", "--output", type=Path, metavar="OUT", required=True, help=", ".join(OUTPUTS))
    add("--glitches", action=switch, default=True, help="mend those that `quality` lists")
    add("--feet", action=switch, help="hold planted feet still (default, unless --at or --bone)")
    add("--denoise", action="store_true", help="take out the noise that `quality` measures")
    add("--strength", type=float, metavar="S", help="take out S times that noise (default: 1)")
    add("--only", action="append", metavar="PATTERN", help="only these bones or shape keys")
    add("--frames", type=common.frame_range, metavar="FIRST:LAST", help="change only these frames")
    add("--at", type=common.frame_list, metavar="FRAMES", help="only the glitches on these frames")
    add("--bone", metavar="NAME", help="only the glitches of this bone")
    common.add_clip_arguments(parser, "every action of an armature")
    add("--json", action="store_true", help="print one JSON object per clip, and nothing else")


def run(options: argparse.Namespace) -> None:
    if options.at == []:
        raise SettingsError("--at needs a frame number")
    chooses = options.at is not None or options.bone is not None
    steps = CleanupSteps(
        glitches=options.glitches,
        feet=not chooses if options.feet is None else options.feet,
        denoise=options.denoise or options.strength is not None,
        strength=1.0 if options.strength is None else options.strength,
        only_bones=options.only,
        frame_range=options.frames,
        frames=options.at,
        bone=options.bone,
    )
    common.suffix_of(options.output, OUTPUTS, "writes")
    common.check_output(options.input, options.output)
    notes = Notes()
    opened = open_file(options.input, common.read_options(options), notes, options.output)
    reports = common.with_progress(opened.clean(steps, options.output), options.input.stem)
    opened.save(options.output)
    for report in common.with_file_notes(reports, notes):
        if options.json:
            common.print_json(report.as_dict())
        else:
            _print(report)


def _print(report: CleanupReport) -> None:
    common.print_text(f"{report.name}: {report.frames:,} frames")
    for line in (*report.lines(), *report.notes):
        common.print_text(f"  {line}")
    if report.mended:
        rows = [
            [each.kind, each.bone, each.frame, *each.changed_frames, each.moved_mm]
            for each in report.mended[:MOST_GLITCHES]
        ]
        print()
        common.print_table(["Mended", "Bone", "Frame", "Changed from", "To", "Moved, mm"], rows)
    if len(report.mended) > MOST_GLITCHES:
        print(f"and {len(report.mended) - MOST_GLITCHES:,} more")
