"""Describe the animation in a file."""

import argparse
from pathlib import Path
from typing import Any

from ...core.formats.captures import read_codebook, read_stored
from ...core.measure.body import rig_size
from ...core.measure.character import Character
from ...core.motion.clip import Clip
from ...core.notes import Notes
from .. import common
from ..opening import INPUTS, open_file
from ..stored import stored_figures

_LABELS = {
    "fps": "frames a second",
    "size_m": "size in metres",
    "max_error_mm": "largest error in mm",
    "mean_error_mm": "mean error in mm",
    "tolerance_mm": "tolerance in mm",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, metavar="FILE", help="any file that compress reads")
    common.add_capture_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object per clip")


def _clip_figures(clip: Clip, character: Character, file_notes: Notes) -> dict[str, Any]:
    notes = list(Notes([*clip.warnings, *file_notes]))
    return {
        "name": clip.name,
        "frames": len(clip.whole_frames),
        "first_frame": round(clip.times[0]),
        "fps": clip.fps,
        "bones": int((~clip.skeleton.is_object).sum()),
        "channels": len(clip.channels),
        "keys": clip.key_count,
        "metres_per_unit": clip.metres_per_unit,
        "size_m": rig_size(clip, character) * clip.metres_per_unit,
        **({"notes": notes} if notes else {}),
    }


def run(options: argparse.Namespace) -> None:
    path = options.input
    suffix = common.suffix_of(path, (*INPUTS, ".kpb"), "reads")
    reading = common.read_options(options)
    reading.check(suffix)
    if suffix == ".kpk":
        described = [stored_figures(stored, path) for stored in read_stored(path)]
    elif suffix == ".kpb":
        codebook = read_codebook(path)
        described = [
            {"name": path.stem, "codebook": codebook.hash.hex(), "trees": len(codebook.trees)}
        ]
    else:
        notes = Notes()
        described = [
            _clip_figures(clip, character, Notes() if number else notes)
            for number, (clip, character) in enumerate(open_file(path, reading, notes).clips())
        ]
    if not described and not options.json:
        common.print_text(f"{path}: nothing in it is animated")
    for figures in described:
        if options.json:
            common.print_json(figures)
            continue
        common.print_text(figures.pop("name"))
        for key, value in figures.items():
            shown = f"{value:,.5g}" if isinstance(value, float) else value
            shown = f"{value:,}" if isinstance(value, int) else shown
            shown = "; ".join(value) if isinstance(value, list) else shown
            common.print_text(f"  {_LABELS.get(key, key.replace('_', ' ')):<22}{shown}")
