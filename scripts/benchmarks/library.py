"""A folder of captures to .kpk, with one job and with two."""

import tempfile

from .common import DATA, table
from .timing import time_command

CMU_FRAMES = 4_000_000


def run() -> None:
    seconds = []
    for jobs in ("1", "2"):
        with tempfile.TemporaryDirectory() as folder:
            options = ["-o", folder, "--tolerance", "1mm", "--jobs", jobs]
            timing = time_command("compress", DATA / "data" / "cmu_train", *options)
        seconds.append(timing.wall_seconds)
    reports = timing.reports
    frames, size = (sum(report[key] for report in reports) for key in ("frames", "file_bytes"))
    rows = [
        [jobs, f"{spent:.0f}", round(frames / spent), f"{CMU_FRAMES / frames * spent / 60:.0f}"]
        for jobs, spent in enumerate(seconds, 1)
    ]
    title = f"{len(reports)} files of {frames:,} frames became {size:,} bytes"
    table(title, ["Jobs", "Seconds", "Frames a second", "Minutes for 4 million frames"], rows)
