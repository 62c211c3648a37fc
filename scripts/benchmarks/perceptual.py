"""`wavelet-perceptual` beside its two baselines, and with a camera that moves away."""

from functools import partial

import numpy as np

from kinepack.core import Clip, Perceptual, Result, compress, decompress, read

from .common import paper_clips, table
from .packing import lzma_seconds, quickest

RATIOS = (25, 30, 35)
VARIANTS = {
    "The paper's allocation": Perceptual(),
    "The same, with `--minimum 2`": Perceptual(minimum=2),
    "`bone-length`": Perceptual(allocation="bone-length"),
    "`equal`": Perceptual(allocation="equal"),
}


def coded(clips: list[Clip], ratio: float, options: Perceptual) -> list[Result]:
    method = "wavelet-perceptual"
    return [compress(clip, method=method, ratio=ratio, perceptual=options) for clip in clips]


def mean_error(results: list[Result]) -> float:
    reports = [result.report for result in results]
    return float(
        np.average([r.mean_error_mm for r in reports], weights=[r.frames for r in reports])
    )


def against_baselines(clips: list[Clip]) -> None:
    rows = []
    for name, options in VARIANTS.items():
        cells, encoding, decoding = [], [], []
        for ratio in RATIOS:
            results = coded(clips, ratio, options)
            reports = [result.report for result in results]
            cells.append(f"{mean_error(results):.2f} ({max(r.max_error_mm for r in reports):.0f})")
            encoding.append(sum(report.seconds for report in reports))
            decoding.append(sum(quickest(partial(decompress, r.data or b"")) for r in results))
        times = np.median([encoding, decoding], axis=1) / lzma_seconds(clips)
        rows.append([name, *cells, *(f"{share:.2f}" for share in times)])
    header = ["", *(f"{ratio}:1" for ratio in RATIOS), "Encode", "Decode"]
    table("Mean (largest) error in mm", header, rows)


def by_distance(clips: list[Clip]) -> None:
    rows = []
    for height in (1.5, 3, 6, 12):
        results = coded(clips, RATIOS[0], Perceptual(view_heights=[height]))
        error, size = mean_error(results), sum(r.report.motion_bytes or 0 for r in results)
        rows.append([height, size, f"{error:.1f}", f"{error / height * 1.08:.1f}"])
    header = ["Height of the view, m", "Bytes", "Mean error, mm", "In pixels of 1,080"]
    table(f"At {RATIOS[0]}:1, with attention from the camera", header, rows)


def run() -> None:
    clips = [read(path) for path in paper_clips()]
    against_baselines(clips)
    by_distance(clips)
