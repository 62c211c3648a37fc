"""A folder of captures to .kpk, with one job and with two."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from .common import DATA, expect, table

CMU_FRAMES = 4_000_000


def run() -> None:
    seconds, command = [], [str(Path(sys.executable).with_name("kinepack")), "compress"]
    for jobs in ("1", "2"):
        with tempfile.TemporaryDirectory() as folder:
            options = ["-o", folder, "--tolerance", "1mm", "--jobs", jobs, "--json"]
            start = time.perf_counter()
            done = subprocess.run(
                [*command, str(DATA / "data" / "cmu_train"), *options],
                capture_output=True,
                check=True,
            )
            seconds.append(time.perf_counter() - start)
    reports = [json.loads(line) for line in done.stdout.splitlines()]
    frames, size = (sum(report[key] for report in reports) for key in ("frames", "file_bytes"))
    rows = [
        [jobs, f"{spent:.0f}", round(frames / spent), f"{CMU_FRAMES / frames * spent / 60:.0f}"]
        for jobs, spent in enumerate(seconds, 1)
    ]
    title = f"{len(reports)} files of {frames:,} frames became {size:,} bytes"
    table(title, ["Jobs", "Seconds", "Frames a second", "Minutes for 4 million frames"], rows)
    expect(seconds[0] >= 1.7 * seconds[1], "the speed of two jobs")
