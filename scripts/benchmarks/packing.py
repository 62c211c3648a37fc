"""The wavelet methods: size against ACL, error at a ratio, and speed against LZMA."""

import lzma
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from kinepack.addon.scene import files
from kinepack.core import Clip, Perceptual, compress, decompress, read, write
from kinepack.core.settings import ALLOCATIONS, EFFORTS
from kinepack.core.silence import silence

from .common import CMU_SCALE, bar_plot, cmu_bvh, expect, judge, judged, paper_clips, peers, table

TIMES_SMALLER = {1: 3, 5: 6}
ENCODE_TIMES = {"fast": 4, "normal": 20}
RUNS: dict[str, dict[str, Any]] = {
    **{effort: {"effort": effort, "contacts": False} for effort in EFFORTS},
    "normal, holding contacts": {"effort": "normal", "contacts": True},
}


def quickest(work: Callable[[], object]) -> float:
    """The best of three, for what takes only milliseconds."""
    times = []
    for _ in range(3):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def lzma_seconds(clips: list[Clip]) -> tuple[float, float]:
    raws = [clip.values.T.astype("f4").tobytes() for clip in clips]
    packed = [lzma.compress(raw) for raw in raws]
    encode = sum(quickest(partial(lzma.compress, raw)) for raw in raws)
    return encode, sum(quickest(partial(lzma.decompress, data)) for data in packed)


def against_acl() -> None:
    clips = {row["clip"]: read(cmu_bvh(row["clip"]), scale=CMU_SCALE) for row in peers()}
    encode, decode = lzma_seconds(list(clips.values()))
    sizes: dict[tuple[str, int], list[int]] = defaultdict(list)
    seconds: dict[tuple[str, int], float] = defaultdict(float)
    decoding: dict[tuple[str, int], float] = defaultdict(float)
    worst: dict[tuple[str, int], float] = defaultdict(float)
    with tempfile.TemporaryDirectory() as folder:
        imported, back = Path(folder, "source.blend"), Path(folder, "back.bvh")
        for row in peers():
            mm = int(row["tolerance_mm"])
            sizes["ACL", mm].append(int(row["acl_bytes"]))
            with silence():
                judge().load(cmu_bvh(row["clip"]), CMU_SCALE)
            files.save_blend(imported)
            for name, options in RUNS.items():
                result = compress(
                    clips[row["clip"]], method="wavelet", tolerance=f"{mm}mm", **options
                )
                data = result.data or b""
                sizes[name, mm].append(len(data))
                seconds[name, mm] += result.report.seconds
                decoding[name, mm] += quickest(partial(decompress, data))
                write(back, decompress(data))
                worst[name, mm] = max(
                    worst[name, mm], judged(imported, back, mm, scale=CMU_SCALE)["max_mm"]
                )

    rows: list[list[object]] = [
        ["ACL", sum(sizes["ACL", 1]), "", sum(sizes["ACL", 5]), "", "", "", ""]
    ]
    for name in RUNS:
        smaller = {mm: sum(sizes["ACL", mm]) / sum(sizes[name, mm]) for mm in (1, 5)}
        slower, back_slower = (max(t[name, 1], t[name, 5]) for t in (seconds, decoding))
        line = [cell for mm in (1, 5) for cell in (sum(sizes[name, mm]), f"{smaller[mm]:.2f}")]
        errors = f"{worst[name, 1]:.3f}, {worst[name, 5]:.3f}"
        rows.append([name, *line, f"{slower / encode:.1f}", f"{back_slower / decode:.2f}", errors])
        expect(slower <= ENCODE_TIMES.get(name, 1e9) * encode, f"encoding time at {name} effort")
        expect(back_slower <= 2 * decode, f"decoding time at {name} effort")
        expect(
            name != "normal" or all(smaller[mm] >= TIMES_SMALLER[mm] for mm in smaller),
            "size against ACL",
        )
    header = [
        "",
        "Bytes, 1 mm",
        "Times smaller",
        "Bytes, 5 mm",
        "Times smaller",
        "Encode",
        "Decode",
        "Largest error, mm",
    ]
    table(
        f"Whole files. LZMA took {encode:.2f} s to compress and {decode:.3f} s to decompress",
        header,
        rows,
    )

    lengths = [len(clip.times) for clip in clips.values()]
    labels = {"ACL": "ACL"} | {effort: f"Kinepack, {effort}" for effort in EFFORTS}
    panels = {
        f"Within {mm} mm": {
            label: [size / length for size, length in zip(sizes[name, mm], lengths, strict=True)]
            for name, label in labels.items()
        }
        for mm in (1, 5)
    }
    bar_plot("bytes", "Bytes per frame (384 before)", [Path(name).stem for name in clips], panels)


def on_paper_clips() -> None:
    clips = [read(path) for path in paper_clips()]
    within = [
        compress(clip, method="wavelet", tolerance="10mm", contacts=False).report for clip in clips
    ]
    at_150 = [compress(clip, method="wavelet", ratio=150).report for clip in clips]
    plain = [
        compress(clip, method="wavelet", ratio=150, foot_cleanup=False).report for clip in clips
    ]
    rows: list[list[object]] = [
        [
            a.name,
            a.frames,
            f"{a.ratio:.1f}",
            f"{b.ratio:.1f}",
            f"{b.mean_error_mm:.2f}",
            f"{b.max_error_mm:.0f}",
            f"{c.mean_error_mm:.2f} at {c.ratio:.1f}",
        ]
        for a, b, c in zip(within, at_150, plain, strict=True)
    ]
    together = sum(4 * clip.values.size for clip in clips) / sum(
        r.motion_bytes or 0 for r in within
    )
    rows.append(["Together", sum(r.frames for r in within), f"{together:.1f}", "", "", "", ""])
    header = [
        "Clip",
        "Frames",
        "Ratio within 10 mm",
        "`--ratio 150` reached",
        "Mean error, mm",
        "Largest, mm",
        "Mean without foot clean-up",
    ]
    table("The paper clips", header, rows)
    expect(together >= 65, "the ratio within 10 mm")
    for report in at_150[2:]:
        expect(report.mean_error_mm <= 5, f"the mean error of {report.name} at 150:1")

    methods: dict[str, dict[str, Any]] = {
        name: {"method": "wavelet-perceptual", "perceptual": Perceptual(allocation=name)}
        for name in ALLOCATIONS
    }
    methods["`wavelet`"] = {"method": "wavelet"}
    rows = []
    for name, options in methods.items():
        line: list[object] = [name]
        slowest = [0.0, 0.0]
        for ratio in (25, 30, 35):
            results = [compress(clip, ratio=ratio, **options) for clip in clips]
            reports = [result.report for result in results]
            mean = sum(r.mean_error_mm * r.frames for r in reports) / sum(r.frames for r in reports)
            line.append(f"{mean:.2f} ({max(r.max_error_mm for r in reports):.0f})")
            expect(
                all(abs((r.ratio or 0) / ratio - 1) <= 0.03 for r in reports),
                f"{ratio}:1 by {name}",
            )
            back = sum(quickest(partial(decompress, result.data or b"")) for result in results)
            encode, decode = lzma_seconds(clips)  # Afresh, since a machine's speed drifts.
            slowest = [
                max(slowest[0], sum(r.seconds for r in reports) / encode),
                max(slowest[1], back / decode),
            ]
        rows.append([*line, *(f"{share:.2f}" for share in slowest)])
        expect(name != "perceptual" or slowest[0] <= 0.5, "encoding time of wavelet-perceptual")
        expect(slowest[1] <= 2, f"decoding time of {name}")
    table("Mean (largest) error in mm", ["", "25:1", "30:1", "35:1", "Encode", "Decode"], rows)


def run() -> None:
    against_acl()
    on_paper_clips()
