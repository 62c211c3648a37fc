"""Compresses the clips of all the files of a folder into one library."""

from dataclasses import replace
from pathlib import Path

from ..core.errors import FileError, KinepackError, one_line
from ..core.exchange.gltf.method import ExportedFile
from ..core.exchange.library.merging import compress_library, merge
from ..core.exchange.library.source import LibrarySource
from ..core.files import files_in, write_bytes
from ..core.formats.gltf.document import GLTF_SUFFIXES, read_document
from ..core.jobs import Job, part
from ..core.measure.bound import scale_hint
from ..core.notes import Notes
from ..core.report import Report
from ..core.settings import Settings
from . import common
from .conversion import Conversion, ReadOptions
from .opening import Capture, open_file

READING_SHARE = 0.4  # Of the time, about.


def merge_folder(
    conversion: Conversion, inputs: tuple[str, ...], left_out: Notes
) -> Job[list[Report]]:
    """Write the library. Each file that cannot be read or does not fit is named in `left_out`."""
    folder, output, settings = conversion.input, conversion.output, conversion.settings
    assert settings is not None
    target = common.suffix_of(output, (".glb", ".kpk"), "merges into")
    common.check_output(folder, output)
    notes = Notes()
    paths = files_in(folder, inputs, notes)
    if any(path.resolve() == output.resolve() for path in paths):
        raise FileError(output, "the library would replace one of its inputs; put it elsewhere")
    conversion.reading.note_unused(paths, notes)

    sources = []
    for number, path in enumerate(paths):
        start, end = (READING_SHARE * done / len(paths) for done in (number, number + 1))
        try:
            reading = _read(path, path.relative_to(folder).as_posix(), conversion.reading, settings)
            sources.append((yield from part(reading, start, end)))
        except (KinepackError, OSError) as error:
            left_out.add(one_line(error))
    if not sources:
        raise FileError(folder, f"none of its files can be read. {next(iter(left_out))}")

    library = yield from merge(sources, notes, lambda error: left_out.add(one_line(error)))
    job = compress_library(library, settings, conversion.reading.action, notes, target == ".kpk")
    data, reports = yield from part(job, READING_SHARE, 1)
    write_bytes(output, data)
    return common.with_file_notes(reports, notes)


def _read(path: Path, name: str, reading: ReadOptions, settings: Settings) -> Job[LibrarySource]:
    """Read a glTF file, or have Blender bake any other file to one."""
    suffix = path.suffix.lower()
    notes = Notes()
    if suffix in GLTF_SUFFIXES:
        return (yield from LibrarySource.read(name, read_document(path), ExportedFile(path), notes))
    baked = path.with_suffix(".glb")  # Only its suffix counts: nothing is written there.
    opened = open_file(path, replace(reading.suiting(suffix), action=None), notes, baked)
    if isinstance(opened, Capture):
        notes.extend(scale_hint(opened.clip, settings))
        opened = opened.in_blender(path)
    document, export, share, errors = yield from opened.bake(settings)
    source = yield from LibrarySource.read(name, document, export, notes)
    size = path.stat().st_size
    return replace(
        source, document=replace(document, size=size), baking_share=share, baking_errors=errors
    )
