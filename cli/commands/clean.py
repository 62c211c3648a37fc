"""Mend a capture's glitches, hold its planted feet, and take out its noise."""

import argparse
from dataclasses import replace
from pathlib import Path

from ...core.cleanup.method import CleanupSteps, clean
from ...core.cleanup.report import CleanupReport
from ...core.compare.files import play
from ...core.errors import FileError, SettingsError
from ...core.formats.captures import CAPTURE_SUFFIXES, write_capture
from ...core.jobs import run as finish
from ...core.measure.character import Character
from ...core.motion.plain import as_plain
from ...core.silence import silence
from .. import common

INPUTS = (*CAPTURE_SUFFIXES, ".kpk", *common.BLENDER_SUFFIXES)
OUTPUTS = (*CAPTURE_SUFFIXES, ".blend", ".fbx", ".glb")
MOST_GLITCHES = 30  # In the table. The JSON has all.
Reports = tuple[list[CleanupReport], list[str]]  # With notes on the whole file.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, switch = parser.add_argument, argparse.BooleanOptionalAction
    add("input", type=Path, metavar="IN", help=", ".join(INPUTS))
    add("-o", "--output", type=Path, metavar="OUT", required=True, help=", ".join(OUTPUTS))
    add("--glitches", action=switch, default=True, help="mend those that `quality` lists")
    add("--feet", action=switch, help="hold planted feet still (default, unless --at or --bone)")
    add("--denoise", action="store_true", help="take out the noise that `quality` measures")
    add("--at", type=common.frame_list, metavar="FRAMES", help="only the glitches on these frames")
    add("--bone", metavar="NAME", help="only the glitches of this bone")
    common.add_capture_arguments(parser)
    add("--action", metavar="NAME", help="default: every action of an armature")
    add("--codebook", type=Path, metavar="BOOK", help="for a .kpk that needs one")
    add("--json", action="store_true", help="print one JSON object per clip, and nothing else")


def run(options: argparse.Namespace) -> None:
    if options.at == []:
        raise SettingsError("--at needs a frame number")
    chooses = options.at is not None or options.bone is not None
    steps = CleanupSteps(
        glitches=options.glitches,
        feet=not chooses if options.feet is None else options.feet,
        denoise=options.denoise,
        frames=options.at,
        bone=options.bone,
    )
    target = common.suffix_of(options.output, OUTPUTS, "writes")
    source = common.suffix_of(options.input, INPUTS, "reads")
    common.read_options(options).check(source)
    common.check_output(options.input, options.output)
    in_blender = source in common.BLENDER_SUFFIXES
    reports, notes = (_clean_scene if in_blender else _clean_capture)(options, steps, target)
    reports[0] = replace(reports[0], notes=[*reports[0].notes, *notes])
    for report in reports:
        if options.json:
            common.print_json(report.as_dict())
        else:
            _print(report)


def _clean_capture(options: argparse.Namespace, steps: CleanupSteps, target: str) -> Reports:
    if target not in CAPTURE_SUFFIXES:
        common.need_blender(options.output)
    clip = common.read_options(options).read(options.input)
    if options.action not in (None, clip.name):
        raise FileError(options.input, f'it has no action "{options.action}" (it has: {clip.name})')
    cleaned = common.with_progress(clean(clip, Character(), steps), clip.name)
    if target in CAPTURE_SUFFIXES:
        return [cleaned.report], write_capture(options.output, cleaned.clip)
    common.start_blender(options.output)
    from ...addon.transfer import files

    if options.input.suffix.lower() == ".bvh":
        files.open_capture(cleaned.clip)
    else:
        files.open_clips([cleaned.clip])
    return [cleaned.report], files.save(options.output) or []


def _clean_scene(options: argparse.Namespace, steps: CleanupSteps, target: str) -> Reports:
    common.start_blender(options.input)
    import bpy

    from ...addon.tasks import cleaning, headless
    from ...addon.transfer import files

    files.open_file(options.input)
    bindings, notes = headless.choose_bindings(options.input, options.action)
    if options.action is None:  # A camera's cut is no glitch.
        others = [binding.action.name for binding in bindings if not binding.is_rig]
        notes += [f'Left as it was, action "{name}": it moves no armature' for name in others]
        bindings = [binding for binding in bindings if binding.is_rig]
        if not bindings:
            raise FileError(options.input, "it has no animated armature; name an --action")
    if len(bindings) > 1 and (target in CAPTURE_SUFFIXES or steps.chooses):
        bindings = [headless.main_binding(bindings, None)]
        notes = [f'Of its actions, only "{bindings[0].action.name}" was taken']

    with silence(errors_too=False):  # Posing a rig can make Blender print warnings.
        jobs = (cleaning.clean_binding(binding, bpy.context.scene, steps) for binding in bindings)
        outcomes = [common.with_progress(job, options.input.name) for job in jobs]
        for outcome in outcomes:
            cleaning.replace_source(outcome)
        if target in CAPTURE_SUFFIXES:
            with headless.posing(bindings[0]) as (clip, character):
                world = finish(play(clip, character)).world
            notes += write_capture(options.output, as_plain(clip, world))
        else:
            notes += files.save(options.output) or []
    return [outcome.cleaned.report for outcome in outcomes], notes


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
