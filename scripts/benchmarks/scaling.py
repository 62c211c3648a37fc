"""Time and memory of the whole command on a long take, against one a tenth as long."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from kinepack.core.formats.bvh_reader import read_bvh
from kinepack.core.formats.bvh_writer import write_bvh

from .common import CMU_SCALE, cmu_bvh, table
from .timing import time_command

LENGTHS = (4_000, 40_000)
RUNS = {
    "`keys` within 1 mm, to .blend": (".blend", "--tolerance", "1mm"),
    "`wavelet` within 1 mm": (".kpk", "--tolerance", "1mm"),
    "`wavelet-perceptual` at 30:1": (".kpk", "--method", "wavelet-perceptual", "--ratio", "30"),
    "`vq` within 1 mm": (".kpk", "--method", "vq", "--tolerance", "1mm"),
}


def write_take(path: Path, frames: int) -> None:
    """A climb of 4,000 frames, played forward and backward for as long as it takes."""
    clip = read_bvh(cmu_bvh("01_04.bvh"), CMU_SCALE)
    values = np.pad(
        clip.values[:, 1 : LENGTHS[0] + 1], ((0, 0), (0, frames - LENGTHS[0])), "reflect"
    )
    write_bvh(path, replace(clip, times=np.arange(1.0, frames + 1), values=values))


def measure(take: Path, suffix: str, *options: str) -> tuple[float, float, float]:
    """Seconds of the method, seconds of the command, and its peak memory in GB."""
    options += ("--scale", str(CMU_SCALE), "--jobs", "1")
    timing = time_command("compress", take, "-o", take.with_suffix(suffix), *options)
    return timing.total("seconds"), timing.wall_seconds, timing.peak_gigabytes


def run() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        takes = [Path(folder, f"take{frames}.bvh") for frames in LENGTHS]
        for take, frames in zip(takes, LENGTHS, strict=True):
            write_take(take, frames)
        for name, options in RUNS.items():
            short, long = (measure(take, *options) for take in takes)
            times = long[0] / short[0]
            seconds = [f"{alone:.1f} s ({whole:.1f} s)" for alone, whole, _ in (short, long)]
            rows.append([name, *seconds, f"{times:.1f}", f"{long[2]:.2f} GB"])
    header = ["", *(f"{frames:,} frames" for frames in LENGTHS), "Times", "Peak memory"]
    table("The method alone (the whole command)", header, rows)
