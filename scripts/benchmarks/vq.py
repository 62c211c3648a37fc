"""The VQ methods and foot clean-up, on subjects that nothing was trained on."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from kinepack.core import Clip, Result, compress, decompress, read, train
from kinepack.core.settings import SAMPLINGS

from .common import DATA, table
from .packing import lzma_seconds, quickest

CLIPS = ("14_09", "01_04", "14_02")


def squared_error(clip: Clip, result: Result) -> float:
    """The thesis's measure: the mean over angles and frames, in squared radians."""
    off = (result.clip.values - clip.values)[clip.props == "rotation"]
    return float((((off + np.pi) % (2 * np.pi) - np.pi) ** 2).mean())


def each(values: Any, style: str) -> str:
    return ", ".join(format(value, style) for value in values)


def against_the_thesis(clips: list[Clip], codebook: Path) -> None:
    runs: dict[str, dict[str, Any]] = {
        "Base, 20:1": {"coder": "base", "ratio": 20},
        "Base, 45:1": {"coder": "base", "ratio": 45},
        "Enhanced, 45:1": {"ratio": 45},
        "Enhanced, 45:1, library codebook": {"ratio": 45, "codebook": codebook},
        **{f"Enhanced, 45:1, {name}": {"ratio": 45, "sampling": name} for name in SAMPLINGS},
        "Enhanced, 45:1, linear": {"ratio": 45, "interpolation": "linear"},
        "Enhanced, within 5 mm, library codebook": {"tolerance": "5mm", "codebook": codebook},
        "`vq-preview`": {"method": "vq-preview"},
        "`wavelet`, 45:1": {"method": "wavelet", "ratio": 45},
        "`wavelet`, within 5 mm": {"method": "wavelet", "tolerance": "5mm"},
    }
    (encode, decode), rows, errors = lzma_seconds(clips), [], {}
    for name, options in runs.items():
        options = {"method": "vq", "contacts": False, **options}
        results = [compress(clip, **options) for clip in clips]
        reports, used = [result.report for result in results], options.get("codebook")
        ratios, means = ([vars(r)[key] for r in reports] for key in ("ratio", "mean_error_mm"))
        errors[name] = squares = [squared_error(*pair) for pair in zip(clips, results, strict=True)]
        slower = sum(report.seconds for report in reports) / encode
        back = sum(quickest(partial(decompress, r.data or b"", codebook=used)) for r in results)
        largest = max(report.max_error_mm for report in reports)
        cells = [each(ratios, ".0f"), each(squares, ".5f"), each(means, ".1f"), f"{largest:.0f}"]
        rows.append([name, *cells, f"{slower:.1f}", f"{back / decode:.1f}"])
    header = ["", "Ratio", "MSE, rad²", "Mean error, mm", "Largest", "Encode", "Decode"]
    table(", ".join(CLIPS), header, rows)
    at_equal_error(clips, errors["Base, 20:1"], codebook)


def at_equal_error(clips: list[Clip], goals: list[float], codebook: Path) -> None:
    """What each of the enhanced coder's changes is worth, beside the project's best coder."""
    runs: dict[str, tuple[dict[str, Any], tuple[int, int]]] = {
        "Base coder, with straight lines": ({"coder": "base", "interpolation": "linear"}, (15, 21)),
        "Base coder, with dyadic sampling": ({"coder": "base", "sampling": "dyadic"}, (17, 23)),
        "Enhanced coder": ({}, (32, 42)),
        "Enhanced coder, with a library codebook": ({"codebook": codebook}, (32, 42)),
        "`wavelet`": ({"method": "wavelet"}, (30, 45)),
    }
    rows = []
    for name, (options, ratios) in runs.items():
        equal = []
        for clip, goal in zip(clips, goals, strict=True):
            settings = {"method": "vq", "contacts": False, **options}
            results = [compress(clip, ratio=ratio, **settings) for ratio in ratios]
            errors = np.log([squared_error(clip, result) for result in results])
            line = np.polyfit(errors, np.log([result.report.ratio or 1 for result in results]), 1)
            equal.append(np.exp(np.polyval(line, np.log(goal))))
        rows.append([name, each(equal, ".0f")])
    table("The ratio that has the base coder's MSE at 20:1", ["", "Ratio"], rows)


def foot_slide(clips: list[Clip]) -> None:
    runs = {"wavelet": 150, "wavelet-perceptual": 30, "vq": 45, "vq-preview": None}
    rows = []
    for method, ratio in runs.items():
        on, off = (
            [compress(clip, method=method, ratio=ratio, foot_cleanup=b).report for clip in clips]
            for b in (True, False)
        )
        source, plain, cleaned = (
            np.array([(report.foot_slide_mm_s or {})[key] for report in reports])
            for key, reports in (("source", on), ("result", off), ("result", on))
        )
        removed = (plain - cleaned) / (plain - source)
        means = (each((r.mean_error_mm for r in reports), ".1f") for reports in (off, on))
        slides = (each(values, ".0f") for values in (source, plain, cleaned))
        rows.append(
            [f"`{method}`" + f", {ratio}:1" * bool(ratio), *slides, each(removed, ".0%"), *means]
        )
    header = ["", "Source", "Without", "With", "Removed", "Mean error without, mm", "With"]
    table("Foot slide, in mm/s", header, rows)


def run() -> None:
    clips = [read(DATA / "data" / "cmu_amc" / name[:2] / f"{name}.amc") for name in CLIPS]
    with tempfile.TemporaryDirectory() as folder:
        codebook = Path(folder, "library.kpb")
        train(map(read, sorted((DATA / "data" / "cmu_train").rglob("*.amc"))), codebook)
        print(f"\nThe library codebook has {codebook.stat().st_size:,} bytes")
        against_the_thesis(clips, codebook)
    foot_slide(clips)
