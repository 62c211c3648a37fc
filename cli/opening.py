"""The one way in which every command opens a file, and saves what it has made of it.

An opened file is a `Capture`, which the core reads, or a `BlenderScene`. Both offer the same
operations, and put what the user must be told into the collector that they were opened with.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from ..core.cleanup.method import CleanupSteps, clean
from ..core.cleanup.report import CleanupReport
from ..core.errors import FileError
from ..core.exchange.fbx import clips as fbx_clips
from ..core.exchange.gltf import playback
from ..core.formats.captures import CAPTURE_SUFFIXES, read_capture, read_stored, write_capture
from ..core.formats.gltf.document import GLTF_SUFFIXES
from ..core.jobs import Job
from ..core.measure.character import Character
from ..core.methods import method_for
from ..core.motion.clip import Clip
from ..core.motion.retarget import along_bones
from ..core.notes import Notes
from ..core.pipeline.loop import compress_clip
from ..core.report import Result
from ..core.settings import Settings
from . import common
from .conversion import ReadOptions

if TYPE_CHECKING:
    from .blender_scene import BlenderScene

INPUTS = (*CAPTURE_SUFFIXES, ".kpk", *common.BLENDER_SUFFIXES)
OUTPUTS = (*CAPTURE_SUFFIXES, ".blend", ".glb", ".fbx")
PLAYERS = dict.fromkeys(GLTF_SUFFIXES, playback.read_clips) | {".fbx": fbx_clips.read_clips}


def open_file(
    path: Path, reading: ReadOptions, notes: Notes, output: Path | None = None
) -> "Capture | BlenderScene":
    """Open any input. `output` is the file that is going to be made of it, if there is one."""
    suffix = common.suffix_of(path, INPUTS, "reads")
    reading.check(suffix)
    if suffix in common.BLENDER_SUFFIXES:
        return _blender(path).open(path, reading.action, notes, output)
    clip = read_capture(
        path, reading.scale, reading.asf, reading.fps, reading.action, reading.codebook
    )
    if reading.action not in (None, clip.name):
        raise FileError(path, f'it has no action "{reading.action}" (it has: {clip.name})')
    if output and output.suffix.lower() in common.BLENDER_SUFFIXES:
        common.need_blender(output)
    notes.extend(clip.warnings)
    return Capture(path, clip, notes)


def open_to_play(path: Path, reading: ReadOptions, notes: Notes) -> "PlayedFile | BlenderScene":
    """Open one of several files to be measured, without Blender where the core has a player."""
    suffix = common.suffix_of(path, INPUTS, "reads")
    reading = replace(reading.suiting(suffix), action=None)
    if suffix in PLAYERS and common.core_reads(path):
        return PlayedFile(path, list(PLAYERS[suffix](path, notes)))
    if suffix == ".kpk":
        names: list[str | None] = [stored.names.name for stored in read_stored(path)]
    elif suffix in CAPTURE_SUFFIXES:
        names = [None]
    else:
        return _blender(path).open(path, None, notes, None)
    files = (open_file(path, replace(reading, action=name), notes) for name in names)
    return PlayedFile(path, [each for file in files for each in file.clips()])


def save_clips(output: Path, clips: list[Clip], source: Path, notes: Notes) -> None:
    """Write clips that were made from the file `source`. A .bvh or an .amc holds only the first."""
    if output.suffix.lower() in CAPTURE_SUFFIXES:
        write_capture(output, clips[0], notes)
    else:
        _blender(output).of_clips(source, clips, notes).save(output)


def _blender(needed_for: Path) -> "type[BlenderScene]":
    """Blender takes a second to start, and may be missing, so it is imported only when needed."""
    common.start_blender(needed_for)
    from .blender_scene import BlenderScene

    return BlenderScene


class PlayedFile:
    """The clips of a file as the format's own player shows them. They can only be looked at."""

    def __init__(self, path: Path, clips: list[tuple[Clip, Character]]) -> None:
        if not clips:
            raise FileError(path, "nothing in it is animated")
        self._clips = clips

    def clips(self) -> Iterator[tuple[Clip, Character]]:
        return iter(self._clips)

    @contextmanager
    def main_clip(self, preferred: str | None = None) -> Iterator[tuple[Clip, Character]]:
        yield next((each for each in self._clips if each[0].name == preferred), self._clips[0])


class Capture:
    """The one clip of a .bvh, an .amc or a .kpk. Compressing and cleaning replace it."""

    def __init__(self, path: Path, clip: Clip, notes: Notes) -> None:
        self.path = path
        self.clip = clip
        self._notes = notes

    def clips(self) -> Iterator[tuple[Clip, Character]]:
        yield self.clip, Character()

    @contextmanager
    def main_clip(self, preferred: str | None = None) -> Iterator[tuple[Clip, Character]]:
        yield self.clip, Character()

    def compress(self, settings: Settings, output: Path) -> Job[list[Result]]:
        if output.suffix.lower() == ".kpk" and not method_for(settings).makes_bytes:
            self.clip = along_bones(self.clip)
        result = yield from compress_clip(self.clip, settings)
        self.clip = result.clip
        return [result]

    def clean(self, steps: CleanupSteps, output: Path) -> Job[list[CleanupReport]]:
        cleaned = yield from clean(self.clip, Character(), steps)
        self.clip = cleaned.clip
        return [cleaned.report]

    def in_blender(self, output: Path) -> "BlenderScene":
        return _blender(output).of_clips(self.path, [self.clip], self._notes)

    def save(self, output: Path) -> None:
        save_clips(output, [self.clip], self.path, self._notes)
