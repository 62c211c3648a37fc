"""What each setting of `keys` leaves for an animator to edit, on short clips."""

import importlib
import tempfile
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from kinepack.addon.scene.keyframes import read_curve, write_samples
from kinepack.addon.transfer import files
from kinepack.core.motion.curve import LINEAR
from kinepack.core.settings import Settings
from kinepack.core.silence import silence

from .common import judge, judged, table
from .keys import compress_open_file, import_clip

TOLERANCE_MM = 5
RUNS: dict[str, dict[str, Any]] = {
    "Per Bone": {"sync": "bone"},
    "Per Bone, Key Extremes": {"sync": "bone", "extremes": True, "whole_frames": True},
    "Whole Poses": {"sync": "pose", "extremes": True, "whole_frames": True},
    "Per Bone, Auto Clamped": {"sync": "bone", "handles": "auto"},
    "Per Bone, Straight": {"sync": "bone", "interpolation": "linear"},
}
# Each clip, how many of its frames make one, and how many of the runs it gets.
CLIPS = (("02_02", 4, 5), ("05_02", 4, 2), ("02_02", 1, 2), ("06_14", 1, 2))
SHARES = ("busiest_row", "poses", "on_extremes")


def import_thinned(clip: str, step: int, blend: Path) -> None:
    rig = import_clip(f"{clip}.bvh", blend)
    for fcurve in judge().fcurves(rig) if step > 1 else ():
        values = read_curve(fcurve).values[::step]
        write_samples(fcurve, np.arange(1.0, len(values) + 1), values, LINEAR)
    scene: Any = bpy.context.scene
    scene.render.fps //= step
    files.save_blend(blend)


def run() -> None:
    judge()  # The folder of the judge also has the measure of curves.
    measure = importlib.import_module("curves").measure
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        imported, result = Path(folder, "source.blend"), Path(folder, "result.blend")
        for clip, step, count in CLIPS:
            import_thinned(clip, step, imported)
            for label, options in list(RUNS.items())[:count]:
                files.open_file(imported)
                settings = Settings(tolerance=f"{TOLERANCE_MM}mm", **options)
                keys, seconds = compress_open_file(imported, settings, result)
                judged(imported, result, TOLERANCE_MM)
                with silence():
                    found = measure(imported, result)
                row = [f"{clip}, {120 // step} fps", label, keys, found["diamonds"]]
                row += [f"{found[name]:.0%}" for name in SHARES]
                rows.append([*row, found["off_frame"], f"{seconds:.1f} s"])
    header = ["Clip", "", "Keys", "Diamonds", "Busiest row", "Frames keyed", "On extremes"]
    table(f"Keys to edit, within {TOLERANCE_MM} mm", [*header, "Off frame", "Time"], rows)
