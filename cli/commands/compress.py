"""Compress the animation in a file."""

import argparse
import sys
from dataclasses import fields, replace
from pathlib import Path

from ...core.display import printable
from ...core.errors import FileError, KinepackError, SettingsError
from ...core.methods import METHODS, choices_of, why_unused
from ...core.notes import Notes
from ...core.report import Report
from ...core.settings import ALLOCATIONS, EFFORTS, Perceptual, Settings
from ...core.workers.process import core_count
from .. import common
from ..conversion import Conversion
from ..convert import COMPRESS_INPUTS, COMPRESS_OUTPUTS, compress_file, resolved
from ..merging import merge_folder
from . import folders


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "input",
        type=Path,
        metavar="IN",
        help="a .bvh, .amc, .kpk, .fbx, .glb, .gltf, .vrm, .vrma or .blend file, or a folder",
    )
    add(
        "-o",
        "--output",
        type=Path,
        metavar="OUT",
        required=True,
        help=".blend, .kpk, .glb, .fbx, .bvh or .amc, or a folder",
    )
    add("--method", choices=list(METHODS), help="default: wavelet for a .kpk or a ratio, else keys")
    aim = parser.add_mutually_exclusive_group().add_argument
    aim("--tolerance", metavar="LENGTH", help="1mm, 0.5cm, or a share of the rig (default: 0.1%%)")
    aim("--ratio", type=common.positive, metavar="45", help="aim at a compression ratio instead")
    aim("--keep", type=_share, metavar="15%", help="aim at a share of the keys instead")
    aim("--poses", type=int, metavar="N", help="aim at exactly this many whole poses instead")
    common.add_capture_arguments(parser)
    add("--effort", choices=EFFORTS, default="normal", help="default: normal")
    add("--shell", metavar="LENGTH", help="radius measured around joints (default: 3cm or 1.7%%)")
    add("--bone", type=_bone, action="append", default=[], metavar="PATTERN=LENGTH",
        help="a tolerance of its own for matching bones; repeatable")  # fmt: skip
    add("--no-contacts", action="store_true", help="do not hold planted feet more tightly")
    add("--only", action="append", metavar="PATTERN", help="change only these bones; repeatable")
    add("--frames", type=common.frame_range, metavar="FIRST:LAST", help="change only these frames")
    add("--keep-frames", type=common.frame_list, default=(), metavar="1,24,60", help="keep a key")
    add("--action", metavar="NAME", help="compress only this action (default: all)")
    add("--json", action="store_true", help="print one JSON object per clip, and nothing else")
    add("--no-foot-cleanup", action="store_true", help="at a ratio, do not put planted feet back")
    add(
        "--interpolation",
        choices=choices_of("interpolation"),
        help="how keys or samples are joined",
    )
    add("--sync", choices=choices_of("sync"),
        help="which curves share their key times (default: channel)")  # fmt: skip
    add("--handles", choices=choices_of("handles"),
        help="auto handles follow a moved key (default: aligned)")  # fmt: skip
    add("--extremes", action="store_true", help="key each bone's large extremes first")
    add("--whole-frames", action="store_true", help="put every key on a whole frame")
    add("--target", choices=choices_of("target"),
        help="for a .glb: web is smallest (default: compatible)")  # fmt: skip
    add("--no-meshes", action="store_true", help="for a .glb: only the skeleton and the clips")
    add("--merge", action="store_true", help="put a folder's clips into one .glb or .kpk")
    folders.add_arguments(parser, COMPRESS_OUTPUTS)
    add = parser.add_argument_group("vq").add_argument
    add("--codebook", type=Path, metavar="BOOK", help="from train (default: one inside the file)")
    add("--coder", choices=choices_of("coder"), help="default: enhanced")
    add("--sampling", choices=choices_of("sampling"), help="default: from the clip's features")
    add = parser.add_argument_group("wavelet-perceptual").add_argument
    add("--window", type=int, metavar="W", help="frames in a slice (default: 256)")
    add("--bits", type=int, metavar="QP", help="bits of a coefficient (default: 9)")
    add(
        "--minimum",
        type=int,
        metavar="C",
        help="coefficients that each channel keeps (default: by the ratio)",
    )
    add("--attention", type=float, metavar="0..1", help="keep this share of what the ratio allows")
    add("--camera", action="store_true", default=None, help="keep less where the camera is far")
    add("--allocation", choices=ALLOCATIONS, help="the paper's, or one of its two baselines")


def _share(text: str) -> float:
    return common.positive(text.removesuffix("%")) / (100 if text.endswith("%") else 1)


def _bone(text: str) -> tuple[str, str]:
    pattern, _, length = text.rpartition("=")
    if not pattern:
        raise argparse.ArgumentTypeError(f"must look like 'Head=0.2mm', not {text!r}")
    return pattern, length


def _last_of_each(bones: list[tuple[str, str]]) -> dict[str, str]:
    """The last match wins, so a pattern that is repeated takes its last place."""
    lengths: dict[str, str] = {}
    for pattern, length in bones:
        lengths.pop(pattern, None)
        lengths[pattern] = length
    return lengths


def settings_of(options: argparse.Namespace, target: str) -> Settings:
    perceptual = {
        f.name: v for f in fields(Perceptual) if (v := getattr(options, f.name, None)) is not None
    }
    from_kpk = options.input.suffix.lower() == ".kpk"
    key_options = (
        "keep", "poses", "sync", "handles", "extremes", "whole_frames", "frames", "interpolation",
    )  # fmt: skip
    about_keys = any(getattr(options, name) not in (None, False) for name in key_options)
    default = "wavelet" if options.ratio or (target == ".kpk" and not about_keys) else "keys"
    settings = Settings(
        method=options.method or default,
        tolerance=options.tolerance,
        keep=options.keep,
        ratio=options.ratio,
        poses=options.poses,
        extremes=options.extremes,
        whole_frames=options.whole_frames,
        effort=options.effort,
        shell=options.shell,
        bones=_last_of_each(options.bone),
        contacts=not options.no_contacts,
        only_bones=options.only,
        frame_range=options.frames,
        keep_frames=options.keep_frames,
        perceptual=Perceptual(**perceptual),
        foot_cleanup=not options.no_foot_cleanup,
        coder=options.coder,
        sampling=options.sampling,
        interpolation=options.interpolation,
        # For any other method, it is the codebook that the input needs.
        codebook=None if from_kpk and options.method != "vq" else options.codebook,
        sync=options.sync,
        handles=options.handles,
        target=options.target,
        meshes=not options.no_meshes,
    )
    if perceptual and why_unused("perceptual", perceptual, settings):
        raise SettingsError(f"--{next(iter(perceptual))} needs --method wavelet-perceptual")
    return resolved(settings, target)


def run(options: argparse.Namespace) -> None:
    if options.merge:
        _check_merging(options)
    in_folder = options.input.is_dir() and not options.merge
    target = f".{options.to or 'kpk'}" if in_folder else options.output.suffix.lower()
    settings = settings_of(options, target)
    conversion = Conversion(
        input=options.input,
        output=options.output,
        reading=common.read_options(options),
        settings=settings,
    )
    if in_folder:
        return folders.run(options, conversion, COMPRESS_INPUTS, COMPRESS_OUTPUTS)
    folders.refuse_arguments(options, but=("jobs",))
    settings = replace(settings, processes=options.jobs or core_count())
    conversion = replace(conversion, settings=settings)
    left_out = Notes()
    if options.merge:
        job = merge_folder(conversion, COMPRESS_INPUTS, left_out)
    else:
        job = compress_file(conversion)
    reports = common.with_progress(job, options.input.stem)
    for report in reports:
        if options.json:
            common.print_json(report.as_dict())
        else:
            _describe(report, alone=len(reports) == 1)
    before, after = reports[0].file_bytes_before, reports[0].file_bytes
    if before is not None and not options.json:
        common.print_text(f"The whole file: {before:,} bytes to {after:,}")
    if errors := list(left_out):
        sys.stdout.flush()
        for error in errors:
            print("kinepack:", printable(error), file=sys.stderr)
        raise KinepackError(f"{options.output} was written without {len(errors):,} of the files")


def _check_merging(options: argparse.Namespace) -> None:
    if not options.input.exists():
        raise FileError(options.input, "there is no such folder")
    if not options.input.is_dir():
        raise SettingsError(f"--merge is for a folder, and {options.input} is a file")
    for name in ("to", "scheduler", "csv"):
        if getattr(options, name):
            raise SettingsError(f"--{name} is for a folder of results, and --merge writes one file")


def _describe(report: Report, alone: bool) -> None:
    sizes = []
    if report.keys_before is not None:
        sizes.append(f"{report.keys_before:,} keys to {report.keys_after:,}")
    if report.bytes_before is not None:
        sizes.append(f"{report.bytes_before:,} bytes to {report.motion_bytes:,}")
    elif report.file_bytes is not None and report.file_bytes_before is None:
        sizes.append(
            f"{report.file_bytes if alone else report.motion_bytes:,} bytes, {report.ratio:.1f}:1"
        )
    size = ", ".join(sizes)
    common.print_text(
        f"{report.name}: {report.frames:,} frames, {size}. "
        f"Largest error {report.max_error_mm:.3g} mm "
        f"({report.worst_bone}, frame {report.worst_frame:g}), mean {report.mean_error_mm:.3g} mm. "
        f"{report.seconds:.1f} s"
    )
    if report.keyed_frames and report.busiest_row:
        common.print_text(
            f"  {report.keyed_frames:,} frames keyed; "
            f"the busiest row is {report.busiest_row}, with {report.busiest_row_frames:,}"
        )
    if slide := report.foot_slide_mm_s:
        common.print_text(
            f"  Planted feet slide {slide['result']:.3g} mm/s "
            f"({slide['without_cleanup']:.3g} without clean-up, {slide['source']:.3g} originally)"
        )
    for note in report.notes:
        common.print_text(f"  {note}")
