"""The last step of every method that makes bytes: the file and its report."""

from dataclasses import replace

from ..measure.bound import Bound
from ..measure.gauge import Reading
from ..motion.clip import Clip
from ..report import Result, make_report
from .container import Stored, write_file


def finish(
    name: str, bound: Bound, stored: Stored, decoded: Clip, reading: Reading, bounded: bool
) -> Result:
    report = make_report(name, bound, reading, bounded)
    layout = replace(
        stored.layout,
        max_error_mm=report.max_error_mm,
        mean_error_mm=report.mean_error_mm,
        tolerance_mm=report.tolerance_mm or 0.0,
    )
    stored = replace(stored, layout=layout)
    data, size = write_file([stored]), stored.motion_bytes
    report = replace(report, file_bytes=len(data), motion_bytes=size, ratio=stored.raw_bytes / size)
    return Result(decoded, report, data)
