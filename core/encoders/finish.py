"""The last step of every method that makes bytes: the file and its report."""

from dataclasses import replace

import numpy as np

from ..kpk.container import StoredClip, write_file
from ..kpk.header import ClipHeader
from ..kpk.key_curves import write_curves
from ..kpk.layout import KEY_CURVES, Layout
from ..measure.bound import Bound
from ..measure.meter import Measurement
from ..motion.clip import Clip
from ..motion.curve import Curve
from ..report import Report, Result, make_report
from .coded_samples import storable


def finish(
    name: str,
    bound: Bound,
    stored: StoredClip,
    decoded: Clip,
    measurement: Measurement,
    bounded: bool,
) -> Result:
    return _filed(stored, decoded, make_report(name, bound, measurement, bounded))


def pack_keys(result: Result, method: int) -> Result:
    """The result of a method that makes keys, with a file of those very keys."""
    clip = result.clip
    curves = [storable(clip, curve) for curve in clip.as_curves()]
    fixed: dict[int, float | Curve] = dict.fromkeys(range(len(curves)), 0.0)
    layout = Layout(
        method, clip.fps, clip.metres_per_unit, clip.times, fixed, np.zeros(0, np.int64)
    )
    layout = replace(layout, parts={KEY_CURVES: write_curves(curves, clip.times)})
    return _filed(StoredClip(ClipHeader.of(clip), layout, []), clip, result.report)


def _filed(stored: StoredClip, decoded: Clip, report: Report) -> Result:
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
