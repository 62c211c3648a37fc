"""A number of keys or poses against a tolerance, and whether baked poses come back."""

import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from kinepack.addon.scene.keyframes import read_curve, write_samples
from kinepack.addon.transfer import files
from kinepack.core import Clip, compress, read
from kinepack.core.motion.curve import BEZIER, LINEAR
from kinepack.core.settings import Settings

from .common import CMU_SCALE, cmu_bvh, judge, table
from .editing import import_thinned
from .keys import compress_open_file

# Each clip, and how many of its frames make one.
CLIPS = (("02_02", 4), ("06_14", 4), ("05_02", 4), ("02_02", 1), ("09_01", 1))
# For each way of sharing keys, the tolerances in millimetres whose keys are counted.
TOLERANCES = {"channel": (5,), "bone": (2, 10), "pose": (15, 60)}
POSES = (1, 9, 14, 24, 30, 35, 46, 54, 60, 68, 75)  # The frames of the synthetic hand-keyed walk.
BAKED_RUNS: dict[str, dict[str, Any]] = {
    "Number of Poses": {"poses": len(POSES)},
    "Whole Poses, 1 mm": {"tolerance": "1mm", "sync": "pose"},
    "Per Bone, 1 mm": {"tolerance": "1mm", "sync": "bone"},
}


def _thinned(name: str, step: int) -> Clip:
    clip = read(cmu_bvh(f"{name}.bvh"), scale=CMU_SCALE)
    values = clip.values[:, ::step]
    times = np.arange(1.0, values.shape[1] + 1)
    return replace(clip, times=times, values=values, fps=clip.fps / step, curves=None)


def _compare_aims() -> None:
    clips = [_thinned(*each) for each in CLIPS]
    rows = []
    for sync, tolerances in TOLERANCES.items():
        ratios, seconds = [], np.zeros(2)
        for clip in clips:
            for mm in tolerances:
                start = time.process_time()
                bounded = compress(clip, tolerance=f"{mm}mm", sync=sync).report
                middle = time.process_time()
                aim: dict[str, Any] = {"poses": bounded.keyed_frames}
                if sync != "pose":
                    aim = {"keep": ((bounded.keys_after or 0) + 0.5) / clip.key_count, "sync": sync}
                counted = compress(clip, shell="3cm", **aim).report
                seconds += middle - start, time.process_time() - middle
                ratios.append(counted.max_error_mm / bounded.max_error_mm)
        label = "`--poses`" if sync == "pose" else f"`--keep --sync {sync}`"
        figures = np.median(ratios), max(ratios), seconds[1] / seconds[0]
        rows.append([label, len(ratios), *(f"{each:.2f}" for each in figures)])
    header = ["", "Runs", "Largest error, median", "Largest error, worst", "Time"]
    table("As a share of a tolerance that leaves as many keys", header, rows)


def _bake_hand_keys(blend: Path) -> None:
    """Key the walk on a few frames with Blender's own handles, and bake that."""
    import_thinned("02_02", 4, blend)
    frames = np.arange(POSES[0], POSES[-1] + 1.0)
    rig = next(each for each in bpy.data.objects if each.type == "ARMATURE")
    for fcurve in judge().fcurves(rig):
        times = np.array(POSES, float)
        write_samples(fcurve, times, read_curve(fcurve).at(times + 1), BEZIER)  # No T-pose.
        write_samples(fcurve, frames, np.array(list(map(fcurve.evaluate, frames))), LINEAR)
    files.save_blend(blend)


def _unbake() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        baked, result = Path(folder, "baked.blend"), Path(folder, "result.blend")
        _bake_hand_keys(baked)
        for label, options in BAKED_RUNS.items():
            files.open_file(baked)
            compress_open_file(baked, Settings(extremes=True, **options), result)
            rig = next(each for each in bpy.data.objects if each.type == "ARMATURE")
            curves = [read_curve(fcurve).times for fcurve in judge().fcurves(rig)]
            times = np.concatenate([own for own in curves if len(own) > 2])
            found = len(set(POSES) & set(times))
            rows.append([label, len(set(times)), found, f"{np.isin(times, POSES).mean():.0%}"])
    header = ["", "Frames keyed", "Poses found", "Keys on a pose"]
    table(f"A baked walk of {len(POSES)} poses", header, rows)


def run() -> None:
    _unbake()
    _compare_aims()
