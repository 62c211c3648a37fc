"""`keys` against Blender's Decimate on the benchmark clips, in one run."""

import tempfile
import time
from collections import defaultdict
from pathlib import Path

from kinepack.addon.scene import files
from kinepack.addon.tasks import headless
from kinepack.core import jobs
from kinepack.core.settings import Settings
from kinepack.core.silence import silence

from .common import CMU_SCALE, bar_plot, cmu_bvh, decimate, expect, judge, judged, peers, table

# How many times fewer keys at 1 mm and at 5 mm, and the share of Decimate's time.
TARGETS = {"fast": (2, 3, 1 / 6), "normal": (4.5, 8, 1 / 2), "best": (5.5, 10, 3)}
RUNS = {
    **{effort: {"effort": effort, "contacts": False} for effort in TARGETS},
    "normal, holding contacts": {"effort": "normal", "contacts": True},
}


def compress_open_file(source: Path, settings: Settings, result: Path) -> tuple[int, float, float]:
    """Keys after, seconds in all, and seconds of those spent reading and writing the action."""
    start = time.perf_counter()
    outcomes = jobs.run(
        headless.compress_open_file(headless.choose_takes(source, None)[0], settings)
    )
    headless.replace_originals(outcomes)
    seconds = time.perf_counter() - start
    files.save_blend(result)
    reports = [outcome.result.report for outcome in outcomes]
    return (
        sum(r.keys_after or 0 for r in reports),
        seconds,
        seconds - sum(r.seconds for r in reports),
    )


def run() -> None:
    keys: dict[tuple[str, int], list[int]] = defaultdict(list)
    seconds: dict[tuple[str, int], float] = defaultdict(float)
    worst: dict[tuple[str, int], float] = defaultdict(float)
    transfer: dict[str, float] = defaultdict(float)
    frames = {row["clip"]: int(row["frames"]) for row in peers()}
    with tempfile.TemporaryDirectory() as folder:
        imported, result = Path(folder, "source.blend"), Path(folder, "result.blend")
        for row in peers():
            source, mm = cmu_bvh(row["clip"]), int(row["tolerance_mm"])
            with silence():
                rig = judge().load(source, CMU_SCALE)
            files.save_blend(imported)
            seconds["Decimate", mm] += decimate(float(row["blender_margin"]))
            keys["Decimate", mm].append(judge().key_count(rig))
            for name, options in RUNS.items():
                files.open_file(imported)
                settings = Settings(tolerance=f"{mm}mm", **options)  # type: ignore[arg-type]
                count, spent, moved = compress_open_file(source, settings, result)
                keys[name, mm].append(count)
                seconds[name, mm] += spent
                transfer[name] += moved
                worst[name, mm] = max(worst[name, mm], judged(imported, result, mm)["max_mm"])

    rows = []
    peer_seconds = seconds["Decimate", 1] + seconds["Decimate", 5]
    for name in ("Decimate", *RUNS):
        fewer = [sum(keys["Decimate", mm]) / sum(keys[name, mm]) for mm in (1, 5)]
        shares = [seconds[name, mm] / seconds["Decimate", mm] for mm in (1, 5)]
        line: list[object] = [name]
        for mm, times, share in zip((1, 5), fewer, shares, strict=True):
            line += [
                sum(keys[name, mm]),
                f"{times:.2f}",
                f"{seconds[name, mm]:.1f} s ({share:.2f})",
            ]
        rows.append([*line, f"{worst[name, 1]:.3f}, {worst[name, 5]:.3f}" if name in RUNS else ""])
        if name in TARGETS:
            at_1, at_5, most = TARGETS[name]
            expect(fewer[0] >= at_1 and fewer[1] >= at_5, f"keys at {name} effort")
            expect(max(shares) <= most, f"time at {name} effort")
    per_mm = ("Keys, {} mm", "Times fewer", "Time (share)")
    header = ["", *(name.format(mm) for mm in (1, 5) for name in per_mm), "Largest error, mm"]
    table(f"{sum(frames.values()):,} frames", header, rows)
    share = max(transfer.values()) / peer_seconds
    print(f"\nReading and writing the action: {share:.3f} of Decimate's time")
    expect(share < 0.1, "the time to read and write an action")

    def per_frame(name: str, mm: int) -> list[float]:
        return [
            count / length for count, length in zip(keys[name, mm], frames.values(), strict=True)
        ]

    labels = {"Decimate": "Blender's Decimate"} | {name: f"Kinepack, {name}" for name in TARGETS}
    panels = {f"Within {mm} mm": {s: per_frame(n, mm) for n, s in labels.items()} for mm in (1, 5)}
    bar_plot("keys", "Keys per frame (96 before)", [Path(name).stem for name in frames], panels)
