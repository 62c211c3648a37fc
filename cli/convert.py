"""The way from each kind of input to each kind of output, through Blender only where it must."""

from dataclasses import replace
from typing import Any

from ..core.compare.files import play
from ..core.errors import FileError
from ..core.exchange.gltf.method import compress_gltf
from ..core.files import write_bytes
from ..core.formats.captures import (
    CAPTURE_SUFFIXES,
    choose,
    clouds_left_out,
    naming,
    read_codebook,
    read_stored,
    write_capture,
)
from ..core.formats.gltf.document import GLB_SUFFIXES, GLTF_SUFFIXES
from ..core.jobs import run
from ..core.kpk.decoding import decode
from ..core.measure.bound import scale_hint
from ..core.methods import as_file, compress_job, file_of, method_for, resolve
from ..core.motion.clip import Clip
from ..core.motion.retarget import along_bones
from ..core.report import Report, Result
from ..core.settings import Settings
from ..core.silence import silence
from . import common
from .request import Request
from .stored import stored_figures

COMPRESS_INPUTS = (*CAPTURE_SUFFIXES, *common.BLENDER_SUFFIXES)  # And a .kpk, but not in a folder.
COMPRESS_OUTPUTS = (".kpk", ".blend", *GLB_SUFFIXES, ".bvh", ".fbx")  # And an .amc, likewise.
DECOMPRESS_OUTPUTS = (*CAPTURE_SUFFIXES, ".blend", ".glb", ".fbx")
Reports = tuple[list[Report], list[str]]  # With notes on the whole file.


def convert(request: Request) -> list[dict[str, Any]]:
    """Write the output, and describe each clip in it."""
    if request.settings is None:
        return decompress_file(request)
    return [report.as_dict() for report in compress_file(request)]


def decompress_file(request: Request) -> list[dict[str, Any]]:
    target = common.suffix_of(request.output, DECOMPRESS_OUTPUTS, "writes")
    common.check_output(request.input, request.output)
    chosen, reading = read_stored(request.input), request.reading
    if reading.action is not None or target in CAPTURE_SUFFIXES:
        chosen = [choose(chosen, reading.action, request.input)]
    codebook = read_codebook(reading.codebook) if reading.codebook else None
    with naming(request.input):
        clips = [decode(stored, request.frames, codebook) for stored in chosen]
    if target in CAPTURE_SUFFIXES:
        notes = write_capture(request.output, clips[0])
    else:
        common.start_blender(request.output)
        from ..addon.transfer import files

        notes = files.open_clips(clips) + files.save(request.output)
    return [
        stored_figures(stored, request.input)
        | {"frames": len(clip.whole_frames), "notes": notes + clouds_left_out(stored)}
        for stored, clip in zip(chosen, clips, strict=True)
    ]


def compress_file(request: Request) -> list[Report]:
    assert request.settings is not None
    target = common.suffix_of(request.output, (*COMPRESS_OUTPUTS, ".amc"), "writes")
    settings = resolve(request.settings, game_file=target in GLB_SUFFIXES)
    source = common.suffix_of(request.input, (*COMPRESS_INPUTS, ".kpk"), "reads")
    if target in GLB_SUFFIXES and target not in (".glb", source):
        raise FileError(request.output, f"a {target} file is written only from a {target} file")
    request.reading.check(source)
    common.check_output(request.input, request.output)
    reports, notes = _compress(request, settings, source, target)
    return [replace(reports[0], notes=(*reports[0].notes, *notes)), *reports[1:]]


def _compress(request: Request, settings: Settings, source: str, target: str) -> Reports:
    action = request.reading.action
    if target in GLB_SUFFIXES and source in GLTF_SUFFIXES:
        job = compress_gltf(request.input, settings, action)
        data, reports = common.with_progress(job, request.input.name)
        write_bytes(request.output, data)
        return reports, []
    if source in common.BLENDER_SUFFIXES:
        return _in_blender(request, settings, None, target)
    capture = request.reading.read(request.input)
    if action not in (None, capture.name):
        raise FileError(request.input, f'it has no action "{action}" (it has: {capture.name})')
    if target in common.BLENDER_SUFFIXES:
        return _in_blender(request, settings, capture, target)
    if target == ".kpk" and not method_for(settings).makes_bytes:
        capture = along_bones(capture)
    result = common.with_progress(compress_job(capture, settings), capture.name)
    if target == ".kpk":
        return _write_kpk(request, [result]), []
    return [result.report], [*write_capture(request.output, result.clip), _baked(target)]


def _baked(target: str) -> str:
    return f"A {target} file holds every frame, so it is no smaller for this"


def _write_kpk(request: Request, results: list[Result]) -> list[Report]:
    results = [as_file(result) for result in results]
    data = file_of(results)
    write_bytes(request.output, data)
    return [replace(result.report, file_bytes=len(data)) for result in results]


def _in_blender(request: Request, settings: Settings, capture: Clip | None, target: str) -> Reports:
    common.start_blender(request.output if capture else request.input)
    from ..addon.tasks import game, headless
    from ..addon.transfer import files

    if capture is None:
        warnings = files.open_file(request.input, own_rate=target in (".fbx", *CAPTURE_SUFFIXES))
    elif request.input.suffix.lower() == ".bvh":
        warnings = files.open_capture(capture)
    else:
        warnings = files.open_clips([capture])
    action = request.reading.action
    if capture:
        action, warnings = None, [*warnings, *capture.warnings, *scale_hint(capture, settings)]
    bindings, notes = headless.choose_bindings(request.input, action)
    if target == ".glb":
        job = game.export_game_file(request.output, settings, action)
        data, reports = common.with_progress(job, request.input.name)
        write_bytes(request.output, data)
        return reports, warnings
    if target in CAPTURE_SUFFIXES and len(bindings) > 1:
        bindings = [headless.main_binding(bindings, None)]
        notes = [f'A {target} file holds one action, and "{bindings[0].action.name}" was taken']

    with silence(errors_too=False):  # Posing a rig can make Blender print warnings.
        outcomes = common.with_progress(
            headless.compress_open_file(bindings, settings), request.input.name
        )
        results, notes = [outcome.result for outcome in outcomes], notes + warnings
        if target == ".kpk":
            return _write_kpk(request, results), notes
        headless.replace_originals(outcomes)
        if target in CAPTURE_SUFFIXES:
            with headless.posing(bindings[0]) as (clip, character):
                world = run(play(clip, character)).world
            notes += write_capture(request.output, clip, world)
        else:
            notes += files.save(request.output)
    if target != ".blend":
        notes.append(_baked(target))
    return [result.report for result in results], notes
