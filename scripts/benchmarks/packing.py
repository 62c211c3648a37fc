"""`wavelet`: size against ACL, speed against LZMA, rigs from Blender, and error at a ratio."""

import lzma
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from variations import in_mode

from kinepack.addon.transfer import files
from kinepack.core import Clip, compress, decompress, read, write
from kinepack.core.settings import EFFORTS
from kinepack.core.silence import silence

from .common import CMU_SCALE, bar_plot, cmu_bvh, judge, judged, paper_clips, peers, table

MILLIMETRES = (1, 5)
RUNS: dict[str, dict[str, Any]] = {
    **{effort: {"effort": effort, "contacts": False} for effort in EFFORTS},
    "normal, holding contacts": {"effort": "normal", "contacts": True},
    "normal, as quaternions": {"effort": "normal", "contacts": False},
}


@dataclass
class Totals:
    """Of one run at one tolerance."""

    sizes: list[int] = field(default_factory=list)
    encoding: float = 0.0  # CPU seconds
    decoding: float = 0.0
    worst_mm: float = 0.0


def quickest(work: Callable[[], object]) -> float:
    """The least CPU time of three, for what takes only milliseconds."""
    times = []
    for _ in range(3):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def lzma_seconds(clips: list[Clip]) -> tuple[float, float]:
    raws = [clip.values.T.astype("f4").tobytes() for clip in clips]
    packed = [lzma.compress(raw) for raw in raws]
    encode = sum(quickest(partial(lzma.compress, raw)) for raw in raws)
    return encode, sum(quickest(partial(lzma.decompress, data)) for data in packed)


def _save(path: Path, clip: Clip) -> None:
    if path.suffix == ".bvh":
        write(path, clip)
    else:
        files.open_clips([clip])
        files.save_blend(path)


def _measure(name: str, clip: Clip, totals: dict[tuple[str, int], Totals], folder: Path) -> None:
    imported, turned = folder / "source.blend", folder / "quaternions.blend"
    with silence():
        judge().load(cmu_bvh(name), CMU_SCALE)
    files.save_blend(imported)
    quaternions = in_mode(clip, "QUATERNION")
    _save(turned, quaternions)
    for run_name, options in RUNS.items():
        # A BVH cannot hold quaternions, and Euler angles take another way between frames.
        own, source, back = clip, imported, folder / "back.bvh"
        if "quaternions" in run_name:
            own, source, back = quaternions, turned, folder / "back.blend"
        for mm in MILLIMETRES:
            total, start = totals[run_name, mm], time.process_time()
            data = compress(own, method="wavelet", tolerance=f"{mm}mm", **options).data or b""
            total.encoding += time.process_time() - start
            total.decoding += quickest(partial(decompress, data))
            total.sizes.append(len(data))
            _save(back, decompress(data))
            figures = judged(source, back, mm, scale=CMU_SCALE)
            total.worst_mm = max(total.worst_mm, figures["max_mm"])


def against_acl() -> None:
    clips = {row["clip"]: read(cmu_bvh(row["clip"]), scale=CMU_SCALE) for row in peers()}
    encode, decode = lzma_seconds(list(clips.values()))
    totals: dict[tuple[str, int], Totals] = defaultdict(Totals)
    for row in peers():
        totals["ACL", int(row["tolerance_mm"])].sizes.append(int(row["acl_bytes"]))
    with tempfile.TemporaryDirectory() as folder:
        for name, clip in clips.items():
            _measure(name, clip, totals, Path(folder))

    acl = {mm: sum(totals["ACL", mm].sizes) for mm in MILLIMETRES}
    rows: list[list[object]] = [["ACL", acl[1], "", acl[5], "", "", "", ""]]
    for name in RUNS:
        both, line = [totals[name, mm] for mm in MILLIMETRES], list[object]([name])
        for mm, total in zip(MILLIMETRES, both, strict=True):
            line += [sum(total.sizes), f"{acl[mm] / sum(total.sizes):.2f}"]
        line.append(f"{max(total.encoding for total in both) / encode:.1f}")
        line.append(f"{max(total.decoding for total in both) / decode:.2f}")
        rows.append([*line, ", ".join(f"{total.worst_mm:.3f}" for total in both)])
    header = ["", "Bytes, 1 mm", "Times smaller", "Bytes, 5 mm", "Times smaller"]
    header += ["Encode", "Decode", "Largest error, mm"]
    title = f"Whole files. LZMA took {encode:.2f} s to compress and {decode:.3f} s to decompress"
    table(title, header, rows)

    rows = []
    for name in list(RUNS)[-2:]:
        for mm in MILLIMETRES:
            pairs = zip(totals[name, mm].sizes, totals["normal", mm].sizes, strict=True)
            rows.append([f"{name}, {mm} mm", *(f"{own / plain - 1:+.1%}" for own, plain in pairs)])
    table("More bytes than at normal", ["", *(Path(name).stem for name in clips)], rows)
    _plot(clips, totals)


def _plot(clips: dict[str, Clip], totals: dict[tuple[str, int], Totals]) -> None:
    lengths = [len(clip.times) for clip in clips.values()]
    labels = {"ACL": "ACL"} | {effort: f"Kinepack, {effort}" for effort in EFFORTS}
    panels = {
        f"Within {mm} mm": {
            label: [size / n for size, n in zip(totals[name, mm].sizes, lengths, strict=True)]
            for name, label in labels.items()
        }
        for mm in MILLIMETRES
    }
    bar_plot("bytes", "Bytes per frame (384 before)", [Path(name).stem for name in clips], panels)


def on_paper_clips() -> None:
    rows: list[list[object]] = []
    for clip in map(read, paper_clips()):
        within = compress(clip, method="wavelet", tolerance="10mm", contacts=False).report
        sized = compress(clip, method="wavelet", ratio=150).report
        figures = [f"{sized.ratio:.1f}", f"{sized.mean_error_mm:.2f}", f"{sized.max_error_mm:.0f}"]
        rows.append([clip.name, within.frames, f"{within.ratio:.1f}", *figures])
    header = ["Clip", "Frames", "Ratio within 10 mm", "`--ratio 150` reached"]
    table("The paper clips", [*header, "Mean error, mm", "Largest, mm"], rows)


def run() -> None:
    against_acl()
    on_paper_clips()
