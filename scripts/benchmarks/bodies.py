"""Heaps of baked rigid bodies, each with an action of its own, beside Blender's Decimate."""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from kinepack.addon.transfer import files
from kinepack.core.arrays import Floats

from .common import DATA, decimate, judge, over_the_bound, table
from .keys import compress_open_file
from .rigs import RUNS, TOLERANCE_MM
from .timing import time_command

COUNTS = (500, 5000)
MARGIN = 0.001  # Decimate's. It is not tuned, so the table gives the error that it leaves.


def heap(folder: Path, count: int) -> Path:
    """Make a file in which so many boxes fall for 120 frames."""
    path = folder / f"{count}.blend"
    command = [sys.executable, DATA / "tools" / "debris_take.py", path, count]
    subprocess.run(list(map(str, command)), capture_output=True, check=True)
    return path


def corners() -> Floats:
    """Return (frames, boxes, corners, 3): where Blender shows the open file's boxes, in mm."""
    scene: Any = bpy.context.scene
    boxes = [each for each in scene.objects if each.animation_data]
    local = np.array([(*vertex.co, 1) for vertex in boxes[0].data.vertices])
    places = []
    for frame in range(scene.frame_start, scene.frame_end + 1):
        scene.frame_set(frame)
        places.append(local @ np.array([box.matrix_world for box in boxes])[:, :3].swapaxes(1, 2))
    return 1000 * np.array(places)


def beside_decimate(source: Path, result: Path) -> None:
    files.open_file(source)
    original = corners()

    def error() -> float:
        return float(np.linalg.norm(corners() - original, axis=-1).max())

    peer = decimate(MARGIN)
    keys = sum(judge().key_count(each) for each in bpy.data.objects if each.animation_data)
    rows = [["Decimate", keys, f"{peer:.1f} s", f"{error():.3f}"]]
    for label, settings in RUNS.items():
        files.open_file(source)
        keys, seconds = compress_open_file(source, settings, result)
        files.open_file(result)
        largest = error()
        if largest > TOLERANCE_MM + judge().ROUNDING_MM:
            over_the_bound.append(f"{source.name}, {label}: {largest} mm")
        rows.append([label, keys, f"{seconds:.1f} s ({seconds / peer:.2f})", f"{largest:.3f}"])
    header = ["", "Keys", "Time (share)", "Largest error, mm"]
    table(f"{original.shape[1]} bodies within 1 mm", header, rows)


def run() -> None:
    with tempfile.TemporaryDirectory() as name:
        result = Path(name, "result.blend")
        heaps = [heap(Path(name), count) for count in COUNTS]
        beside_decimate(heaps[0], result)
        rows = []
        for count, source in zip(COUNTS, heaps, strict=True):
            options = ["--tolerance", "1mm", "--handles", "free", "--jobs", "1"]
            timing = time_command("compress", source, "-o", result, *options)
            seconds, memory = f"{timing.cpu_seconds:.1f} s", f"{timing.peak_gigabytes:.2f} GB"
            rows.append([count, timing.total("keys_after"), seconds, memory])
    table("The whole command", ["Bodies", "Keys", "CPU time", "Peak memory"], rows)
