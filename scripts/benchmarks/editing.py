"""What each setting of `keys` leaves for an animator to edit, on two short clips."""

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

# Each is a tolerance in millimetres and the other settings.
RUNS: dict[str, tuple[int, dict[str, Any]]] = {
    "Fewest": (5, {}),
    "Per Bone": (5, {"sync": "bone"}),
    "Whole Poses": (5, {"sync": "pose"}),
    "Per Bone, Auto Clamped": (5, {"sync": "bone", "handles": "auto"}),
    "Fewest, fast effort": (5, {"effort": "fast"}),
    "Fewest, best effort": (5, {"effort": "best"}),
    "Fewest, 20 mm": (20, {}),
    "Fewest, 50 mm": (50, {}),
}
# Each clip, how many of its frames make one, and its runs.
CLIPS = (("02_02", 1, [*RUNS]), ("06_14", 1, [*RUNS]), ("05_02", 4, [*RUNS][:3]))
SHARES = ("busiest_row", "poses", "in_step", "extremes")


def _import_thinned(clip: str, step: int, blend: Path) -> None:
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
    header = ["", "Keys", "Diamonds", "Busiest row", "Poses", "In step", "Extremes"]
    with tempfile.TemporaryDirectory() as folder:
        imported, result = Path(folder, "source.blend"), Path(folder, "result.blend")
        for clip, step, labels in CLIPS:
            _import_thinned(clip, step, imported)
            rows = []
            for label in labels:
                mm, options = RUNS[label]
                files.open_file(imported)
                settings = Settings(tolerance=f"{mm}mm", contacts=False, **options)
                keys, seconds = compress_open_file(imported, settings, result)
                judged(imported, result, mm)
                with silence():
                    found = measure(imported, result)
                shares = (f"{found[name]:.1%}" for name in SHARES)
                last = (f"{found['overshoot_deg']:.2f}°", found["off_frame"], f"{seconds:.1f} s")
                rows.append([label, keys, found["diamonds"], *shares, *last])
            title = f"{clip} at {120 // step} fps"
            table(title, [*header, "Overshoot", "Off frame", "Time"], rows)
