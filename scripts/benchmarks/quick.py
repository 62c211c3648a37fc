"""Sets Kinepack beside Blender's Decimate at the same error, on your files or synthetic ones."""

import argparse
import math
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from synthetic import walk

from kinepack.addon.transfer import files
from kinepack.cli.common import positive
from kinepack.cli.conversion import Conversion, ReadOptions
from kinepack.cli.convert import compress_file
from kinepack.core import KinepackError, Settings, read, write
from kinepack.core.jobs import run
from kinepack.core.lengths import Length
from kinepack.core.silence import silence

from .common import decimate, table
from .referee import Referee, animated_rig, key_count

# Decimate's margin is in each curve's own unit, so it is searched for, to within 6%.
MARGINS, BISECTIONS = (1e-6, 1.0), 8
RUNS: dict[str, dict[str, Any]] = {
    "Kinepack, as the panel starts": {"sync": "bone"},
    "Kinepack, fewest keys": {"contacts": False},
}
Row = tuple[str, int, float, float]  # The tool, its keys, its error in mm, and its seconds.


def synthetic_files(folder: Path) -> list[Path]:
    clips = {
        "synthetic walk, 120 fps.bvh": walk(360),
        "synthetic noisy walk, 30 fps.bvh": walk(240, fps=30, noise_degrees=0.1, seed=1),
    }
    for name, clip in clips.items():
        write(folder / name, clip)
    return [folder / name for name in clips]


def save_as_blend(path: Path, scale: float | None, target: Path) -> None:
    if path.suffix.lower() == ".bvh":
        files.open_capture(read(path, scale=scale))
    elif path.suffix.lower() == ".amc":
        files.open_clips([read(path, scale=scale)])
    else:
        files.open_file(path)
    if animated_rig() is None:
        raise KinepackError(f"{path}: no armature in it plays an action")
    files.save_blend(target)


def tuned_decimate(source: Path, referee: Referee, limit_mm: float) -> Row | None:
    """The run with the fewest keys, among those that stay within the limit."""
    (low, high), within = MARGINS, []
    for _ in range(BISECTIONS):
        margin = math.sqrt(low * high)
        files.open_file(source)
        seconds, error = decimate(margin, animated_rig()), referee.error_mm()
        if error <= limit_mm:
            within.append(("Blender's Decimate", key_count(animated_rig()), error, seconds))
        low, high = (margin, high) if error <= limit_mm else (low, margin)
    return min(within, key=lambda row: row[1], default=None)


def with_kinepack(name: str, source: Path, referee: Referee, tolerance: Length) -> Row:
    files.open_file(source)
    reading = ReadOptions(action=animated_rig().animation_data.action.name)
    settings, output = Settings(tolerance=tolerance, **RUNS[name]), source.with_stem("result")
    start = time.process_time()
    run(compress_file(Conversion(input=source, output=output, reading=reading, settings=settings)))
    seconds = time.process_time() - start
    files.open_file(output)
    return name, key_count(animated_rig()), referee.error_mm(), seconds


def compare(path: Path, scale: float | None, tolerances: list[Length], folder: Path) -> bool:
    """Prints a table for the file. Returns whether Kinepack kept its promise."""
    source, lines, held = folder / "source.blend", [], True
    save_as_blend(path, scale, source)
    with silence():
        referee, before = Referee(), key_count(animated_rig())
        for tolerance in tolerances:
            limit_mm = 1000 * tolerance.amount
            peer = tuned_decimate(source, referee, limit_mm)
            ours = [with_kinepack(name, source, referee, tolerance) for name in RUNS]
            held &= all(error <= limit_mm for _, _, error, _ in ours)
            if peer is None:
                lines.append([tolerance, "Blender's Decimate", "never within", "", "", ""])
            for tool, keys, error, seconds in filter(None, [peer, *ours]):
                fewer = f"{peer[1] / keys:.1f}" if peer else ""
                lines.append([tolerance, tool, keys, fewer, f"{error:.3f}", f"{seconds:.1f}"])
    header = ["Within", "Tool", "Keys", "Times fewer", "Largest error, mm", "Seconds"]
    table(f"{path.name}: {len(referee.frames):,} frames, {before:,} keys", header, lines)
    return held


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/benchmark quick", description=__doc__)
    add = parser.add_argument
    add("files", nargs="*", type=Path, metavar="FILE", help="a .bvh, .amc, .fbx, .glb or .blend")
    add("--scale", type=positive, help="metres per unit of a capture")
    add("--tolerance", action="append", metavar="LENGTH", help="default: 1mm and 5mm")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        try:
            given = options.tolerance or ("1mm", "5mm")
            tolerances = [Length.of(text, "the tolerance") for text in given]
            if any(tolerance.relative for tolerance in tolerances):
                raise KinepackError("the tolerance must be a distance here, such as 1mm")
            paths = options.files or synthetic_files(Path(name))
            held = [compare(path, options.scale, tolerances, Path(name)) for path in paths]
        except KinepackError as error:
            print(f"kinepack: {error}", file=sys.stderr)
            return 1
    print("\nDecimate's seconds are for one call, once its margin is known.")
    if not all(held):
        print("kinepack: a result is over its tolerance", file=sys.stderr)
    return int(not all(held))


if __name__ == "__main__":
    sys.exit(main())
