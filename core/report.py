"""What a compression measured."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .arrays import Floats
from .errors import KinepackError
from .measure.bound import Bound
from .measure.meter import Measurement
from .motion.clip import Clip, nearest


@dataclass(frozen=True, eq=False, kw_only=True)
class Report:
    """Errors are distances in world space, measured on the result as it is stored."""

    name: str
    method: str
    frames: int
    seconds: float = 0.0
    tolerance_mm: float | None  # None where the aim was a size.
    max_error_mm: float
    mean_error_mm: float
    worst_bone: str
    worst_frame: float
    keys_before: int | None = None
    keys_after: int | None = None
    keyed_frames: int | None = None  # The frames on which anything is keyed.
    busiest_row: str | None = None  # The bone that is keyed on the most frames.
    busiest_row_frames: int | None = None
    pose_frames: tuple[float, ...] | None = None  # Where the aim was a number of poses.
    file_bytes: int | None = None
    file_bytes_before: int | None = None  # Of the whole glTF file, with all that it refers to.
    bytes_before: int | None = None  # Of a glTF animation.
    motion_bytes: int | None = None
    ratio: float | None = None
    angular_error_deg: float | None = None
    endpoint_error_m: float | None = None
    # The mean speed of planted joints along the floor: "source", "without_cleanup" and "result".
    foot_slide_mm_s: dict[str, float] | None = None
    notes: tuple[str, ...] = ()
    first_frame: int = 0
    # (nodes, whole frames): each bone's largest error, and that as a share of its limit
    # or, where the aim was a size, of the largest error of all.
    errors_mm: Floats = field(repr=False)
    relative_errors: Floats = field(repr=False)

    def as_dict(self) -> dict[str, Any]:
        """The figures that apply, as plain JSON values."""
        left_out = ("errors_mm", "relative_errors", "first_frame")
        figures = {k: v for k, v in vars(self).items() if v is not None and k not in left_out}
        return figures | {"notes": list(self.notes)}


@dataclass(frozen=True, eq=False)
class Result:
    """`clip` is the motion as it now plays: reduced curves, or what `data` decodes to."""

    clip: Clip
    report: Report
    data: bytes | None = None  # A whole .kpk file, from the methods that make bytes.


def make_report(method: str, bound: Bound, measurement: Measurement, bounded: bool) -> Report:
    clip = bound.clip
    to_mm = clip.metres_per_unit * 1000
    node, sample = np.unravel_index(measurement.distances.argmax(), measurement.distances.shape)
    frames = clip.whole_frames
    on_frames = nearest(measurement.times, frames)
    relative_errors = measurement.relative_errors if bounded else measurement.shares_of_worst
    kept = [f"Left as it was, {clip.describe(c)}: {why}" for c, why in clip.kept.items()]
    return Report(
        name=clip.name,
        method=method,
        frames=len(frames),
        tolerance_mm=bound.tolerance * to_mm if bounded else None,
        max_error_mm=float(measurement.distances[node, sample]) * to_mm,
        mean_error_mm=float(measurement.frame_means.mean()) * to_mm,
        worst_bone=clip.skeleton.names[node],
        worst_frame=float(measurement.times[sample]),
        notes=(*clip.warnings, *(bound.notes if bounded else ()), *kept),
        first_frame=int(frames[0]),
        errors_mm=(measurement.distances[:, on_frames] * to_mm).astype(np.float32),
        relative_errors=relative_errors[:, on_frames].astype(np.float32),
    )


def blank_report(method: str, clip: Clip) -> Report:
    """The report of a clip that is as it was, and so has no error."""
    frames = clip.whole_frames
    no_errors = np.zeros((len(clip.skeleton), len(frames)), np.float32)
    return Report(
        name=clip.name,
        method=method,
        frames=len(frames),
        tolerance_mm=None,
        max_error_mm=0.0,
        mean_error_mm=0.0,
        worst_bone=clip.skeleton.names[0],
        worst_frame=float(frames[0]),
        first_frame=int(frames[0]),
        errors_mm=no_errors,
        relative_errors=no_errors,
    )


def check_holds(report: Report) -> None:
    """Each method keeps what it cannot reduce. If even that is over the bound, it is no result."""
    errors = report.relative_errors
    if report.tolerance_mm is not None and not errors.max(initial=0) <= 1:
        raise KinepackError(
            f"{report.name}: {report.method} cannot hold {report.tolerance_mm:.3g} mm "
            f'here; "{report.worst_bone}" would be {report.max_error_mm:.3g} mm off on frame '
            f"{report.worst_frame:g}. Give a larger tolerance"
        )
