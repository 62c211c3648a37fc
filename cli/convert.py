"""The way from each kind of input to each kind of output, through Blender only where it must."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..core.errors import FileError
from ..core.exchange.fbx.method import compress_fbx, fbx_settings
from ..core.exchange.gltf.method import compress_gltf
from ..core.exchange.web.packing import pack_gltf
from ..core.files import write_bytes
from ..core.formats.captures import (
    CAPTURE_SUFFIXES,
    choose,
    clouds_left_out,
    naming,
    read_codebook,
    read_stored,
)
from ..core.formats.gltf.document import GLB_SUFFIXES, GLTF_SUFFIXES
from ..core.jobs import Job
from ..core.kpk.decoding import decode
from ..core.measure.bound import scale_hint
from ..core.methods import as_file, file_of, resolve, unused_note
from ..core.notes import Notes
from ..core.report import Report
from ..core.settings import Settings
from . import common
from .conversion import Conversion
from .opening import INPUTS, OUTPUTS, Capture, open_file, save_clips
from .stored import stored_figures

COMPRESS_INPUTS = (*CAPTURE_SUFFIXES, *common.BLENDER_SUFFIXES)  # And a .kpk, but not in a folder.
COMPRESS_OUTPUTS = (".kpk", ".blend", *GLB_SUFFIXES, ".bvh", ".fbx")  # And an .amc, likewise.

# A route takes the input, the settings, the only action to compress, and the collector of notes.
Route = Callable[[Path, Settings, str | None, Notes], Job[tuple[bytes, list[Report]]]]
# The routes that rewrite a file's animation without Blender, each after its inputs and outputs.
DIRECT_ROUTES: list[tuple[tuple[str, ...], tuple[str, ...], Route]] = [
    (
        GLTF_SUFFIXES,
        GLB_SUFFIXES,
        lambda path, settings, only, _: compress_gltf(path, settings, only),
    ),
    (GLTF_SUFFIXES, (".kpk",), pack_gltf),
    ((".fbx",), (".fbx",), compress_fbx),
]
# From any other input, Blender bakes these and the core reduces them.
BAKED_OUTPUTS = (".glb", ".fbx")


def resolved(settings: Settings, target: str) -> Settings:
    """Check the settings against the rules for an output with this suffix."""
    if target == ".fbx":
        return fbx_settings(settings)
    return resolve(settings, game_file=target in GLB_SUFFIXES)


def needs_blender(conversion: Conversion) -> bool:
    suffixes = {path.suffix.lower() for path in (conversion.input, conversion.output)}
    return _direct_route(conversion) is None and not suffixes.isdisjoint(common.BLENDER_SUFFIXES)


def _direct_route(conversion: Conversion) -> Route | None:
    if not common.core_reads(conversion.input):
        return None
    for inputs, outputs, route in DIRECT_ROUTES:
        if (
            conversion.input.suffix.lower() in inputs
            and conversion.output.suffix.lower() in outputs
        ):
            return route
    return None


def convert(conversion: Conversion) -> Job[list[dict[str, Any]]]:
    """Write the output, and describe each clip in it."""
    if conversion.settings is None:
        return (yield from decompress_file(conversion))
    reports = yield from compress_file(conversion)
    return [report.as_dict() for report in reports]


def decompress_file(conversion: Conversion) -> Job[list[dict[str, Any]]]:
    source, output, reading = conversion.input, conversion.output, conversion.reading
    target = common.suffix_of(output, OUTPUTS, "writes")
    common.check_output(source, output)
    chosen = read_stored(source)
    if reading.action is not None or target in CAPTURE_SUFFIXES:
        chosen = [choose(chosen, reading.action, source)]
    codebook = read_codebook(reading.codebook) if reading.codebook else None
    clips = []
    for stored in chosen:
        with naming(source):
            clips.append(decode(stored, conversion.frames, codebook))
        yield len(clips) / (len(chosen) + 1)
    notes = Notes()
    save_clips(output, clips, source, notes)
    return [
        stored_figures(stored, source)
        | {"frames": len(clip.whole_frames), "notes": [*notes, *clouds_left_out(stored)]}
        for stored, clip in zip(chosen, clips, strict=True)
    ]


def compress_file(conversion: Conversion) -> Job[list[Report]]:
    """Write the output. The first report also has the notes on the whole file."""
    assert conversion.settings is not None
    output = conversion.output
    target = common.suffix_of(output, (*COMPRESS_OUTPUTS, ".amc"), "writes")
    settings = resolved(conversion.settings, target)
    source = common.suffix_of(conversion.input, INPUTS, "reads")
    if target in GLB_SUFFIXES and target not in (".glb", source):
        raise FileError(output, f"a {target} file is written only from a {target} file")
    conversion.reading.check(source)
    common.check_output(conversion.input, output)

    notes = Notes()
    if route := _direct_route(conversion):
        if settings.whole_frames and target in GLB_SUFFIXES:
            notes.add(unused_note("a file that is rewritten keeps the bound between frames too"))
        data, reports = yield from route(
            conversion.input, settings, conversion.reading.action, notes
        )
        write_bytes(output, data)
    else:
        reports = yield from _open_and_compress(conversion, settings, notes)
    return common.with_file_notes(reports, notes)


def _open_and_compress(
    conversion: Conversion, settings: Settings, notes: Notes
) -> Job[list[Report]]:
    output = conversion.output
    target = output.suffix.lower()
    opened = open_file(conversion.input, conversion.reading, notes, output)
    if isinstance(opened, Capture) and target in common.BLENDER_SUFFIXES:
        notes.extend(scale_hint(opened.clip, settings))
        opened = opened.in_blender(output)
    if target in BAKED_OUTPUTS and not isinstance(opened, Capture):
        data, reports = yield from opened.bake_and_reduce(settings, output)
        write_bytes(output, data)
        return reports

    results = yield from opened.compress(settings, output)
    if target == ".kpk":
        results = [as_file(result) for result in results]
        data = file_of(results)
        write_bytes(output, data)
        return [replace(result.report, file_bytes=len(data)) for result in results]
    opened.save(output)
    if target != ".blend":
        notes.add(f"The {target} format holds every frame, so the file is no smaller for this")
    return [result.report for result in results]
