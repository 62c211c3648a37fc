"""The way from each kind of input to each kind of output, through Blender only where it must."""

import argparse
from dataclasses import replace

from ..core.compare.files import play
from ..core.errors import FileError
from ..core.files import write_bytes
from ..core.formats.captures import CAPTURE_SUFFIXES, read_capture, write_capture
from ..core.gltf.method import compress_gltf
from ..core.jobs import run
from ..core.measure.bound import scale_hint
from ..core.methods import as_file, compress_job, file_of, method_for
from ..core.motion.clip import Clip
from ..core.motion.plain import as_plain
from ..core.motion.retarget import along_bones
from ..core.report import Report, Result
from ..core.settings import Settings
from ..core.silence import silence
from . import common

Outcome = tuple[list[Report], list[str]]  # With notes on the whole file.


def compress_file(
    options: argparse.Namespace, settings: Settings, source: str, target: str
) -> Outcome:
    if target == ".glb" and source in (".glb", ".gltf"):
        job = compress_gltf(options.input, settings, options.action)
        data, reports = common.with_progress(job, options.input.name)
        write_bytes(options.output, data)
        return reports, []
    if source in common.BLENDER_SUFFIXES:
        return _in_blender(options, settings, None, target)
    measurement = (options.scale, options.asf, options.fps, options.action, options.codebook)
    capture = read_capture(options.input, *measurement)
    if options.action not in (None, capture.name):
        raise FileError(
            options.input, f'it has no action "{options.action}" (it has: {capture.name})'
        )
    if target in common.BLENDER_SUFFIXES:
        return _in_blender(options, settings, capture, target)
    if target == ".kpk" and not method_for(settings).makes_bytes:
        capture = along_bones(capture)
    result = common.with_progress(compress_job(capture, settings), capture.name)
    if target == ".kpk":
        return _write_kpk(options, [result]), []
    return [result.report], [*write_capture(options.output, result.clip), _baked(target)]


def _baked(target: str) -> str:
    return f"A {target} file holds every frame, so it is no smaller for this"


def _write_kpk(options: argparse.Namespace, results: list[Result]) -> list[Report]:
    results = [as_file(result) for result in results]
    data = file_of(results)
    write_bytes(options.output, data)
    return [replace(result.report, file_bytes=len(data)) for result in results]


def _in_blender(
    options: argparse.Namespace, settings: Settings, capture: Clip | None, target: str
) -> Outcome:
    common.start_blender(options.output if capture else options.input)
    from ..addon.scene import files
    from ..addon.tasks import game, headless

    if capture is None:
        files.open_file(options.input)
    elif options.input.suffix.lower() == ".bvh":
        files.open_capture(capture)
    else:
        files.open_clips([capture])
    action, warnings = options.action, []
    if capture:
        action, warnings = None, [*capture.warnings, *scale_hint(capture, settings)]
    takes, notes = headless.choose_takes(options.input, action)
    if target == ".glb":
        job = game.export_game_file(options.output, settings, action)
        data, reports = common.with_progress(job, options.input.name)
        write_bytes(options.output, data)
        return reports, warnings
    if target in CAPTURE_SUFFIXES and len(takes) > 1:
        takes = [headless.main_take(takes, None)]
        notes = [f'A {target} file holds one action, and "{takes[0].action.name}" was taken']

    with silence(errors_too=False):  # Posing a rig can make Blender print warnings.
        outcomes = common.with_progress(
            headless.compress_open_file(takes, settings), options.input.name
        )
        results, notes = [outcome.result for outcome in outcomes], notes + warnings
        if target == ".kpk":
            return _write_kpk(options, results), notes
        headless.replace_originals(outcomes)
        if target in CAPTURE_SUFFIXES:
            with headless.posing(takes[0]) as (clip, character):
                world = run(play(clip, character)).world
            notes += write_capture(options.output, as_plain(clip, world))
        else:
            files.save(options.output)
    return [result.report for result in results], notes + [_baked(target)] * (target != ".blend")
