"""Lechte's comparison on a walk and two other motions, with `keys` beside it."""

import time
from typing import Any

import numpy as np

from kinepack.core import Clip, compress, read
from kinepack.core.cleanup.method import CleanupSteps, clean
from kinepack.core.jobs import run as finish
from kinepack.core.measure.character import Character
from kinepack.core.measure.classic import classic_errors
from kinepack.core.motion.handles import INTERPOLATIONS
from kinepack.core.pages.html import logarithmic
from kinepack.core.silence import silence

from .cleanup import low_passed
from .common import CMU_SCALE, DATA, IMAGES, cmu_bvh, decimate, judge, table

CLIPS = {"Walk": "02_02", "Dance": "05_02", "Jump": "02_04"}
AIMED = ("periodic", "curvature", "lowe", "angular", "endpoint")
SHARES = (0.5, 0.3, 0.15, 0.1, 0.05, 0.03)
MEASURES = {
    "angular_error_deg": "Cumulative angular error, °",
    "endpoint_error_m": "Total endpoint error, m",
    "mean_error_mm": "Mean world-space error, mm",
}
Figures = dict[tuple[str, str, str, float], dict[str, Any]]


def measure() -> Figures:
    """By motion, method, interpolation and share."""
    found: Figures = {}
    for motion, name in CLIPS.items():
        clip = read(DATA / "data" / "cmu_amc" / name[:2] / f"{name}.amc")
        found[motion, "extrema", "", 0] = compress(clip, method="extrema").report.as_dict()
        for share in SHARES:
            result = compress(clip, keep=share, contacts=False)
            found[motion, "keys", "", share] = result.report.as_dict() | classic_errors(
                clip, result.clip
            )
            for method in AIMED:
                for line in INTERPOLATIONS if share in (0.15, 0.05) else ["catmull-rom"]:
                    report = compress(clip, method=method, keep=share, interpolation=line).report
                    found[motion, method, line, share] = report.as_dict()
    return found


def draw(found: Figures) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 8), layout="constrained")
    plots = figure.subplots(len(MEASURES), len(CLIPS), sharex=True)
    for row, (key, label) in zip(plots, MEASURES.items(), strict=True):
        for axes, motion in zip(row, CLIPS, strict=True):
            for method, line in [("keys", ""), *((name, "catmull-rom") for name in AIMED)]:
                own = [found[motion, method, line, share] for share in SHARES]
                kept = [100 * each["keys_after"] / each["keys_before"] for each in own]
                axes.plot(kept, [each[key] for each in own], ".-", label=method)
            peaks = found[motion, "extrema", "", 0]
            axes.plot(
                100 * peaks["keys_after"] / peaks["keys_before"], peaks[key], "k*", label="extrema"
            )
            logarithmic(axes.yaxis)
            axes.spines[["top", "right"]].set_visible(False)
        row[0].set_ylabel(label)
    for top, bottom, motion in zip(plots[0], plots[-1], CLIPS, strict=True):
        top.set_title(motion)
        bottom.set_xlabel("Keys kept, %")
    figure.legend(
        *plots[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=7, frameon=False
    )
    figure.savefig(IMAGES / "classic.png", dpi=90)


def speed() -> None:
    path = cmu_bvh("01_04.bvh")
    with silence():
        judge().load(path, CMU_SCALE)
    peer, clip, cells = decimate(0.001), read(path, scale=CMU_SCALE), []
    for method in AIMED:
        start = time.process_time()
        compress(clip, method=method, keep=0.05)
        cells.append(time.process_time() - start)
    row = [f"{seconds:.1f}" for seconds in (peer, *cells)]
    table(f"Seconds for {len(clip.times):,} frames, down to 5%", ["Decimate", *AIMED], [row])


def angular_errors(clips: list[Clip], method: str, line: str) -> np.ndarray:
    results = (compress(clip, method=method, keep=0.15, interpolation=line) for clip in clips)
    return np.array([result.report.angular_error_deg for result in results])


def against_linear() -> None:
    """The paper's Catmull-Rom has 0.68 of linear interpolation's error. That takes smooth data."""
    clips = [read(DATA / "data" / "cmu_amc" / name[:2] / f"{name}.amc") for name in CLIPS.values()]
    steps = CleanupSteps(feet=False, denoise=True)
    dog = DATA / "data" / "other_bvh" / "dog_walk_run.bvh"

    kinds = {
        "As captured": clips,
        "After `kinepack clean --denoise`": [
            finish(clean(c, Character(), steps)).clip for c in clips
        ],
        "Low-pass filtered at 6 Hz": [low_passed(clip, 6) for clip in clips],
        "A dog's smoother capture, as it is": [read(dog, scale=0.01)],
    }
    rows = []
    for kind, own in kinds.items():
        cells = []
        for method in ("angular", "periodic"):
            errors = {line: angular_errors(own, method, line) for line in INTERPOLATIONS}
            for line in ("catmull-rom", "approximate"):
                cells.append(", ".join(f"{x:.2f}" for x in errors[line] / errors["linear"]))
        rows.append([kind, *cells])
    header = ["", "`angular`, Catmull-Rom", "Approximate", "`periodic`, Catmull-Rom", "Approximate"]
    table("Angular error at 15% kept, as a share of linear interpolation's", header, rows)


def run() -> None:
    found = measure()
    draw(found)

    def times(method: str, line: str, key: str, share: float, other: str, at: float) -> str:
        pairs = ((found[m, method, line, share], found[m, other, "catmull-rom", at]) for m in CLIPS)
        return ", ".join(f"{ours[key] / theirs[key]:.1f}" for ours, theirs in pairs)

    rows: list[list[object]] = []
    for method in AIMED:
        cells = [
            times(method, line, "angular_error_deg", 0.15, "angular", 0.15)
            for line in INTERPOLATIONS
        ]
        cells.append(times(method, "catmull-rom", "endpoint_error_m", 0.15, "endpoint", 0.15))
        cells += [
            times(method, "catmull-rom", "angular_error_deg", a, method, b)
            for a, b in ((0.15, 0.3), (0.05, 0.1))
        ]
        rows.append([f"`{method}`", *cells])
    header = [
        "",
        "Catmull-Rom",
        "Approximate",
        "Linear",
        "Endpoint error",
        "30% to 15%",
        "10% to 5%",
    ]
    table(
        "At 15% kept, as multiples of the error minimiser's with Catmull-Rom; then the rise",
        header,
        rows,
    )

    rows = []
    for motion in CLIPS:
        cells = []
        for share in (0.15, 0.05):
            best = min(
                (v for k, v in found.items() if (k[0], k[3]) == (motion, share) and k[1] != "keys"),
                key=lambda v: v["mean_error_mm"],
            )
            ours = found[motion, "keys", "", share]["mean_error_mm"]
            cells += [f"{best['mean_error_mm']:.3g} ({best['method']})", f"{ours:.3g}"]
        rows.append([motion, *cells])
    table(
        "Mean error in mm",
        ["", "Best of the six, 15%", "`keys`", "Best of the six, 5%", "`keys`"],
        rows,
    )
    against_linear()
    speed()
