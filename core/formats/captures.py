"""The files that are read and written without Blender, by suffix."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..arrays import Floats
from ..errors import FileError, SettingsError
from ..files import read_bytes
from ..kpk.binary import DamagedError
from ..kpk.container import StoredClip, read_file
from ..kpk.decoding import decode
from ..kpk.vq.codebook import Codebook, parse_codebook
from ..listing import some
from ..motion.clip import Clip
from ..motion.plain import as_plain
from ..motion.rates import at_rate_of_keys, between_frames
from ..notes import Notes
from .amc import read_amc, write_amc
from .bvh_reader import read_bvh
from .bvh_writer import write_bvh

CAPTURE_SUFFIXES = (".bvh", ".amc")
SCALES = (1e-9, 1e6)  # Metres for each unit.
RATES = (1e-3, 1e4)  # Frames a second.


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Say which file it is that is damaged."""
    try:
        yield
    except DamagedError as error:
        raise FileError(path, str(error)) from error


def read_stored(path: Path) -> list[StoredClip]:
    with naming(path):
        return read_file(read_bytes(path))


def read_codebook(path: Path) -> Codebook:
    with naming(path):
        return parse_codebook(read_bytes(path))


def choose(clips: list[StoredClip], name: str | None, source: Path | str) -> StoredClip:
    """The clip of that name, or the only one."""
    chosen = [clip for clip in clips if name in (None, clip.names.name)]
    if len(chosen) == 1 or (chosen and name is not None):
        return chosen[0]
    names = ", ".join(clip.names.name for clip in clips[:20]) + ", ..." * (len(clips) > 20)
    cause = f'it has no clip "{name}"' if name is not None else "it has several clips; name one"
    raise FileError(source, f"{cause} (it has: {names})")


def clouds_left_out(stored: StoredClip) -> list[str]:
    """A note for whatever takes only the motion of a volumetric take."""
    if not stored.clouds:
        return []
    return [
        f"Left out: the take's {len(stored.clouds) - 1:,} point clouds. "
        "Only the skeleton's motion was read"
    ]


def check_scale_and_rate(scale: float | None, fps: float | None) -> None:
    """Refuse a unit or a frame rate that no capture has, and with which numbers would overflow."""
    for name, value, (least, most) in (("scale", scale, SCALES), ("fps", fps, RATES)):
        if value is not None and not least <= value <= most:
            raise SettingsError(f"{name} must be from {least:g} to {most:g}, not {value:g}")


def read_capture(
    path: Path,
    scale: float | None = None,
    asf: Path | None = None,
    fps: float | None = None,
    name: str | None = None,
    codebook: Path | None = None,
) -> Clip:
    """`asf` and `fps` are for an AMC, which states neither. The others are for a .kpk."""
    check_scale_and_rate(scale, fps)
    suffix = path.suffix.lower()
    if suffix == ".amc":
        return read_amc(path, asf, scale, fps)
    if suffix == ".kpk":
        library = read_codebook(codebook) if codebook else None
        stored = choose(read_stored(path), name, path)
        with naming(path):
            clip = decode(stored, codebook=library)
        warnings = (*clip.warnings, *clouds_left_out(stored))
        return replace(clip, warnings=warnings, unit_is_stored=True)
    if suffix != ".bvh":
        raise FileError(path, "expected a .bvh, .amc or .kpk file")
    return read_bvh(path, scale or 1.0)


def write_capture(
    path: Path, clip: Clip, notes: Notes | None = None, world: Floats | None = None
) -> None:
    """Write a .bvh, or an .amc with its .asf. `world` is as in `as_plain`."""
    if path.suffix.lower() not in CAPTURE_SUFFIXES:
        raise FileError(path, "expected a .bvh or .amc file")
    notes = notes or Notes()  # The Python interface shows none.
    _note_what_is_dropped(clip, notes)
    if world is None and (retimed := at_rate_of_keys(clip)).fps != clip.fps:
        clip = retimed
        notes.add(
            f"Written as {len(clip.times):,} frames at {clip.fps:.4g} a second, as its keys are"
        )
    elif between_frames(clip.times).any():
        notes.add("This format holds only whole frames, and not the keys between them")
        length = np.ptp(clip.times, keepdims=True)
        if between_frames(length).any():
            whole = len(clip.whole_frames) - 1
            notes.add(f"It lasts {length[0]:.5g} frames, which this format rounds to {whole:,}")
    if world is not None:
        clip = as_plain(clip, world)
    if path.suffix.lower() == ".amc":
        write_amc(path, clip)
        notes.add(f"Its skeleton is in {path.with_suffix('.asf').name}")
    else:
        write_bvh(path, clip)


def _note_what_is_dropped(clip: Clip, notes: Notes) -> None:
    if abs(clip.values[clip.props == "scale"] - 1).max(initial=0) > 1e-3:
        notes.add("Scale has no place in this format; only the joints' paths are kept")
    if properties := sorted(set(clip.props[clip.slots < 0].tolist())):
        notes.add(
            f"Left out, since the format has no place for them: the curves of {some(properties)}"
        )
    if markers := sorted({f'"{marker.name}"' for marker in clip.markers}):
        notes.add(f"Left out, since the format has no markers: marker {some(markers)}")
