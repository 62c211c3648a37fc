"""`keys` against Blender's Decimate on the benchmark clips, in one run."""

import tempfile
import time
from collections import defaultdict
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from kinepack.addon.tasks import headless
from kinepack.addon.transfer import files
from kinepack.core import jobs
from kinepack.core.settings import Settings
from kinepack.core.silence import silence

from .common import CMU_SCALE, bar_plot, cmu_bvh, decimate, judge, judged, peers, table

RUNS: dict[str, dict[str, Any]] = {
    "Fewest": {"contacts": False, "handles": "free"},
    "The panel's defaults": {"sync": "bone", "extremes": True, "whole_frames": True},
}


def compress_open_file(source: Path, settings: Settings, result: Path) -> tuple[int, float]:
    """Returns the keys after, and the CPU seconds with reading and writing the actions."""
    start = time.process_time()
    outcomes = jobs.run(
        headless.compress_open_file(headless.choose_bindings(source, None)[0], settings)
    )
    headless.replace_originals(outcomes)
    seconds = time.process_time() - start
    files.save_blend(result)
    return sum(outcome.result.report.keys_after or 0 for outcome in outcomes), seconds


def import_clip(name: str, blend: Path) -> Any:
    """Returns the rig."""
    with silence():
        rig = judge().load(cmu_bvh(name), CMU_SCALE)
    files.save_blend(blend)
    return rig


def diamonds(rig: Any) -> int:
    """The keyed frames of the moving curves, summed over the bones."""
    rows: dict[str, set[float]] = defaultdict(set)
    for fcurve in judge().fcurves(rig):
        keys = np.empty((len(fcurve.keyframe_points), 2), np.float32)
        fcurve.keyframe_points.foreach_get("co", keys.ravel())
        if len(keys) > 2:
            rows[fcurve.data_path.rpartition(".")[0]].update(keys[:, 0].tolist())
    return sum(map(len, rows.values()))


def run() -> None:
    # For each run and tolerance, and for each clip: keys, diamonds, seconds and the largest error.
    found: dict[tuple[str, int], list[tuple[float, ...]]] = defaultdict(list)
    frames = {Path(row["clip"]).stem: int(row["frames"]) for row in peers()}
    with tempfile.TemporaryDirectory() as folder:
        imported, result = Path(folder, "source.blend"), Path(folder, "result.blend")
        for row in peers():
            mm, rig = int(row["tolerance_mm"]), import_clip(row["clip"], imported)
            name, seconds = rig.name, decimate(float(row["blender_margin"]))
            found["Decimate", mm].append((judge().key_count(rig), diamonds(rig), seconds, 0))
            for label, options in RUNS.items():
                files.open_file(imported)
                settings = Settings(tolerance=f"{mm}mm", **options)
                keys, seconds = compress_open_file(imported, settings, result)
                count = diamonds(bpy.data.objects[name])
                found[label, mm].append(
                    (keys, count, seconds, judged(imported, result, mm)["max_mm"])
                )
    figures = {run: np.array(clips) for run, clips in found.items()}

    for mm in (1, 5):
        peer, rows = figures["Decimate", mm].sum(axis=0), []
        for label in ("Decimate", *RUNS):
            keys, count, seconds, _ = figures[label, mm].sum(axis=0)
            worst = f"{figures[label, mm][:, 3].max():.3f}" if label in RUNS else ""
            spent = f"{seconds:.1f} s ({seconds / peer[2]:.2f})"
            rows.append([label, int(keys), f"{peer[0] / keys:.1f}", int(count), spent, worst])
        header = ["", "Keys", "Times fewer", "Diamonds", "Time (share)", "Largest error, mm"]
        table(f"{sum(frames.values()):,} frames within {mm} mm", header, rows)

    shares = [figures["Fewest", mm][:, 2] / figures["Decimate", mm][:, 2] for mm in (1, 5)]
    rows = [
        [*clip, *(f"{share[n]:.2f}" for share in shares)] for n, clip in enumerate(frames.items())
    ]
    table("Fewest: the share of Decimate's time", ["Clip", "Frames", "1 mm", "5 mm"], rows)

    lengths = np.array(list(frames.values()))
    labels = {"Decimate": "Blender's Decimate"} | {label: label for label in reversed(RUNS)}
    panels = {
        f"Within {mm} mm": {
            shown: (figures[label, mm][:, 0] / lengths).tolist() for label, shown in labels.items()
        }
        for mm in (1, 5)
    }
    bar_plot("keys", "Keys per frame (96 before)", list(frames), panels)
