"""Compress the animation in a file."""

import argparse
from dataclasses import replace
from pathlib import Path

from ..core.errors import SettingsError
from ..core.formats.captures import CAPTURE_SUFFIXES, read_capture, write_capture
from ..core.methods import METHODS, compress_job, method_for
from ..core.report import Report
from ..core.settings import EFFORTS, Settings
from . import common


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=Path, metavar="IN", help="a .bvh, .fbx, .glb, .gltf or .blend file")
    add("-o", "--output", type=Path, metavar="OUT", required=True, help="a .blend or .bvh file")
    add("--method", choices=list(METHODS), help="default: keys")
    aim = parser.add_mutually_exclusive_group().add_argument
    aim("--tolerance", metavar="LENGTH", help="1mm, 0.5cm, or a share of the rig (default: 0.1%%)")
    aim("--keep", type=_share, metavar="15%", help="aim at a share of the keys instead")
    add("--scale", type=common.positive, metavar="METRES_PER_UNIT", help="of a BVH (default: 1)")
    add("--effort", choices=EFFORTS, default="normal", help="default: normal")
    add("--shell", metavar="LENGTH", help="radius measured around joints (default: 3cm or 1.7%%)")
    add("--bone", type=_bone, action="append", default=[], metavar="PATTERN=LENGTH",
        help="a tolerance of its own for matching bones; repeatable")  # fmt: skip
    add("--no-contacts", action="store_true", help="do not hold planted feet more tightly")
    add("--only", action="append", metavar="PATTERN", help="change only these bones; repeatable")
    add("--frames", type=_range, metavar="FIRST:LAST", help="change only these frames")
    add("--keep-frames", type=_frames, default=(), metavar="1,24,60", help="these keep a key")
    add("--action", metavar="NAME", help="compress only this action (default: all)")
    add("--json", action="store_true", help="print one JSON object per clip, and nothing else")


def _share(text: str) -> float:
    return common.positive(text.removesuffix("%")) / (100 if text.endswith("%") else 1)


def _bone(text: str) -> tuple[str, str]:
    pattern, _, length = text.rpartition("=")
    if not pattern:
        raise argparse.ArgumentTypeError(f"must look like 'Head=0.2mm', not {text!r}")
    return pattern, length


def _frames(text: str) -> list[int]:
    try:
        return [int(word) for word in text.replace(",", " ").split()]
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be frame numbers, not {text!r}") from None


def _range(text: str) -> tuple[int, int]:
    frames = _frames(text.replace(":", ","))
    if len(frames) != 2:
        raise argparse.ArgumentTypeError(f"must look like 10:200, not {text!r}")
    return frames[0], frames[1]


def _settings(options: argparse.Namespace) -> Settings:
    return Settings(
        method=options.method or "keys",
        tolerance=options.tolerance,
        keep=options.keep,
        effort=options.effort,
        shell=options.shell,
        bones=dict(options.bone),
        contacts=not options.no_contacts,
        only_bones=options.only,
        frame_range=options.frames,
        keep_frames=options.keep_frames,
    )


def run(options: argparse.Namespace) -> None:
    settings = _settings(options)
    method_for(settings)
    target = common.suffix_of(options.output, (".blend", *CAPTURE_SUFFIXES), "writes")
    source = common.suffix_of(options.input, CAPTURE_SUFFIXES + common.BLENDER_SUFFIXES, "reads")
    if source in common.BLENDER_SUFFIXES and options.scale not in (None, 1):
        raise SettingsError(f"--scale is for captures; a {source} file has units of its own")
    if source in common.BLENDER_SUFFIXES and target in CAPTURE_SUFFIXES:
        raise SettingsError(f"a {source} file can be written as .blend, not as {target}")
    common.check_output(options.input, options.output)
    in_blender = target == ".blend" or source in common.BLENDER_SUFFIXES
    for report in (_in_blender if in_blender else _in_core)(options, settings):
        if options.json:
            common.print_json(report.as_dict())
        else:
            _describe(report)


def _in_core(options: argparse.Namespace, settings: Settings) -> list[Report]:
    clip = read_capture(options.input, options.scale)
    result = common.with_progress(compress_job(clip, settings), clip.name)
    write_capture(options.output, result.clip)
    note = f"A {options.output.suffix} file holds every frame, so it is no smaller for this"
    return [replace(result.report, notes=(*result.report.notes, note))]


def _in_blender(options: argparse.Namespace, settings: Settings) -> list[Report]:
    is_capture = options.input.suffix.lower() in CAPTURE_SUFFIXES
    capture = read_capture(options.input, options.scale) if is_capture else None
    common.need_blender(options.output if is_capture else options.input)
    from ..addon import files, headless

    if capture:
        files.open_capture(capture)
    else:
        files.open_file(options.input)
    takes, notes = headless.choose_takes(options.input, options.action)
    outcomes = common.with_progress(
        headless.compress_open_file(takes, settings), options.input.name
    )
    headless.replace_originals(outcomes)
    files.save_blend(options.output)
    reports = [outcome.result.report for outcome in outcomes]
    notes += capture.warnings if capture else ()
    return [replace(reports[0], notes=(*reports[0].notes, *notes)), *reports[1:]]


def _describe(report: Report) -> None:
    if report.file_bytes is None:
        size = f"{report.keys_before:,} keys to {report.keys_after:,}"
    else:
        size = f"{report.file_bytes:,} bytes, {report.ratio:.1f}:1"
    common.print_text(
        f"{report.name}: {report.frames:,} frames, {size}. Largest error {report.max_error_mm:.3g} mm "
        f"({report.worst_bone}, frame {report.worst_frame:g}), mean {report.mean_error_mm:.3g} mm. "
        f"{report.seconds:.1f} s"
    )
    for note in report.notes:
        common.print_text(f"  {note}")
