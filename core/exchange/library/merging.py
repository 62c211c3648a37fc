"""Puts the clips of many files on the skeleton of one of them, and compresses the whole."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from ...errors import FileError, KinepackError
from ...formats.gltf.document import Document, malformed
from ...formats.gltf.new_animations import add_animations
from ...formats.gltf.scene import DEFAULTS
from ...formats.gltf.tracks import Track
from ...jobs import Job
from ...lengths import Length
from ...listing import some
from ...notes import Notes
from ...report import Report
from ...settings import Settings
from ..gltf.method import ExportedFile, compress_document
from ..web.packing import pack_document
from .matching import Retargeting, bone_name
from .source import LibrarySource

SAME_FAMILY = 0.5  # Two skeletons are of one kind if they share this much of the smaller's bones.


@dataclass(frozen=True, eq=False)
class LibraryClip:
    source: LibrarySource
    number: int  # Among the source's animations.
    tracks: list[
        Track
    ]  # On the library's nodes. The base's own clips stay in place, and have none.

    @property
    def entry(self) -> dict[str, Any]:
        """The animation in the source's JSON."""
        entry: dict[str, Any] = self.source.document.json["animations"][self.number]
        return entry


@dataclass(frozen=True, eq=False)
class Library:
    document: Document
    export: ExportedFile
    clips: dict[str, LibraryClip]  # By their names in the library.


def merge(
    sources: Sequence[LibrarySource], notes: Notes, leave_out: Callable[[FileError], None]
) -> Job[Library]:
    """Join the sources. `leave_out` is told of each whose skeleton does not fit."""
    base = _choose_base(sources)
    notes.add(f"The skeleton, and any meshes, are those of {base.name}")
    clips = [LibraryClip(base, number, []) for number in range(len(base.animations))]
    tails = dict(base.export.tails)
    fitting = [base]
    for source in (source for source in sources if source is not base):
        try:
            retargeting = Retargeting(source, base)
            clips += _clips_of(source, retargeting)
        except FileError as error:
            leave_out(error)
            continue
        fitting.append(source)
        if not base.has_skin:
            _lengthen_tails(tails, source, base, retargeting)
        yield None
    _note_by_file(fitting, notes)
    named = dict(zip(_names(clips), clips, strict=True))
    with malformed(base.document.path):
        document = yield from _with_clips(base, named)
    rates = {source.export.fps for source in fitting if source.animations}
    export = replace(base.export, fps=rates.pop() if len(rates) == 1 else None, tails=tails)
    size = sum(source.document.size for source in fitting)
    return Library(replace(document, size=size), export, named)


def _note_by_file(sources: Sequence[LibrarySource], notes: Notes) -> None:
    """Give each of the files' own notes once, after the names of the files that have it."""
    files: dict[str, list[str]] = {}
    for source in sources:
        for note in source.notes:
            files.setdefault(note, []).append(source.name)
    notes.extend(f"{some(names, 3)}: {note}" for note, names in files.items())


def _choose_base(sources: Sequence[LibrarySource]) -> LibrarySource:
    """Choose among the files with the commonest kind of skeleton: a skin first, then bones."""
    bones = [
        {bone_name(source.scene.skeleton.names[node]) for node in np.flatnonzero(source.bones)}
        for source in sources
    ]

    def rank(number: int) -> tuple[int, bool, bool, int]:
        own, source = bones[number], sources[number]
        kin = sum(len(own & other) > SAME_FAMILY * min(len(own), len(other)) for other in bones)
        return kin, source.has_skin, "meshes" in source.document.json, len(own)

    return sources[max(range(len(sources)), key=rank)]


def _clips_of(source: LibrarySource, retargeting: Retargeting) -> list[LibraryClip]:
    notes = source.notes
    clips = []
    for number, animation in enumerate(source.animations):
        if animation.other_channels > len(animation.fixed):
            notes.add(f'Left out of "{animation.name}": channels that move no node or morph target')
        if animation.played and (tracks := retargeting.tracks(animation)):
            clips.append(LibraryClip(source, number, tracks))
    if not clips:
        notes.add("It adds no clip")
    return clips


def _lengthen_tails(
    tails: dict[int, Sequence[float]],
    source: LibrarySource,
    base: LibrarySource,
    retargeting: Retargeting,
) -> None:
    """Hold the longest tip that each bone has in any file."""
    for index, tail in source.export.tails.items():
        node = int(source.scene.numbers[index])
        if node in retargeting.pairs:
            ours = base.gltf_node(retargeting.pairs[node])
            tip = np.linalg.solve(retargeting.corrections[node][:3, :3], tail).tolist()
            tails[ours] = max(tip, tails.get(ours, (0, 0, 0)), key=np.linalg.norm)


def _names(clips: Sequence[LibraryClip]) -> list[str]:
    """Name each clip as its file does, or after that file if that name is empty or not unique."""
    own = [str(clip.entry.get("name", "")) for clip in clips]
    clashes = Counter(own)
    files = {clip.source: PurePosixPath(clip.source.name) for clip in clips}
    stems = Counter(path.stem for path in files.values())
    clashing = [not name or clashes[name] > 1 for name in own]
    renamed = Counter(clip.source for clip, clash in zip(clips, clashing, strict=True) if clash)
    taken = {name for name, clash in zip(own, clashing, strict=True) if not clash}
    names = []
    for clip, name, clash in zip(clips, own, clashing, strict=True):
        if clash:
            path = files[clip.source]
            stem = path.stem if stems[path.stem] == 1 else str(path.with_suffix(""))
            wanted = stem if renamed[clip.source] == 1 else f"{stem} {name}".strip()
            numbered = (f"{wanted} {number}" for number in range(2, len(clips) + 2))
            name = next(each for each in (wanted, *numbered) if each not in taken)
            taken.add(name)
        names.append(name)
    return names


def _with_clips(base: LibrarySource, clips: dict[str, LibraryClip]) -> Job[Document]:
    """Return a copy of the base's document, with its own clips renamed and the others added."""
    content = dict(base.document.json)
    for key in ("nodes", "accessors", "bufferViews"):
        content[key] = list(content.get(key, ()))
    content["animations"] = [c.entry | {"name": name} for name, c in clips.items() if not c.tracks]
    for index in {track.node for clip in clips.values() for track in clip.tracks}:
        node = content["nodes"][index] = dict(content["nodes"][index])
        if node.pop("matrix", None):  # An animated node may not have one.
            node |= {path: base.rest[path][base.scene.numbers[index]].tolist() for path in DEFAULTS}
    document = replace(base.document, json=content, views=list(base.document.views))
    tracks = {name: clip.tracks for name, clip in clips.items()}
    extras = {name: clip.entry.get("extras", {}) for name, clip in clips.items()}
    yield from add_animations(document, tracks, extras)
    return document


def compress_library(
    library: Library, settings: Settings, only: str | None, notes: Notes, as_kpk: bool
) -> Job[tuple[bytes, list[Report]]]:
    """Return the .glb or the .kpk, and a report for each clip, whose error counts from its file."""
    if not library.clips:
        raise KinepackError("none of the files that fit the library's skeleton has a clip")
    left = 1 - max(clip.source.baking_share for clip in library.clips.values())

    def less(length: Length) -> Length:
        return replace(length, amount=length.amount * left)

    if settings.aim == "tolerance":
        bones = {pattern: less(length) for pattern, length in settings.bone_lengths}
        settings = replace(settings, tolerance=less(settings.tolerance_length), bones=bones)
    tolerances = {node: less(length) for node, length in library.export.tolerances.items()}
    export = replace(library.export, tolerances=tolerances)
    compress = pack_document if as_kpk else compress_document
    data, reports = yield from compress(library.document, settings, only, notes, export)

    counted = []
    for report in reports:
        clip = library.clips[report.name]
        baking = clip.source.baking_errors.get(clip.source.animations[clip.number].name, 0)
        tolerance = report.tolerance_mm and report.tolerance_mm / left
        error = report.max_error_mm + 1000 * baking
        counted.append(replace(report, max_error_mm=error, tolerance_mm=tolerance))
    return data, counted
