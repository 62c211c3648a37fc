"""Puts the windows of a long take together, and finishes the curves."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from ..jobs import Job
from ..measure.bound import Bound
from ..measure.meter import Measurement, join_measurements
from ..motion.clip import Clip
from ..motion.curve import Curve
from ..motion.curve_chain import CurveChain
from ..motion.splicing import spliced, with_modifiers
from ..settings import Settings
from .columns import pose_frames, with_key_types, with_whole_poses
from .plan import Plan
from .resampling import with_origins_in
from .sync import in_step


@dataclass(frozen=True, eq=False)
class FittedWindow:
    curves: CurveChain  # Valid within the window.
    values: Floats  # (channels, the window's samples): as they play
    measurement: Measurement


def join_windows(
    source: Clip, bound: Bound, settings: Settings, plans: list[Plan], windows: list[FittedWindow]
) -> Job[tuple[Clip, Measurement]]:
    """Return the clip as it now plays. `source` has the keys that the result replaces."""
    clip = bound.clip
    whole = replace(plans[0], bound=bound)
    curves = windows[0].curves.curves()
    if len(windows) > 1:
        curves = yield from _joined_curves(clip, plans, windows)
    if whole.whole_poses:
        curves = with_whole_poses(curves, whole, pose_frames(curves, whole.posed, whole.free))
    if clip is not source or whole.whole_poses:  # The fit did not know these keys.
        curves = list(map(with_origins_in, curves, source.as_curves()))
    if settings.extremes:
        curves = with_key_types(curves, whole)
    if clip.curves:
        curves = list(map(with_modifiers, curves, clip.curves))
    values = np.hstack([windows[0].values, *(window.values[:, 1:] for window in windows[1:])])
    yield None
    measurement = join_measurements([window.measurement for window in windows])
    return replace(clip, curves=tuple(curves), values=values), measurement


def _joined_curves(clip: Clip, plans: list[Plan], windows: list[FittedWindow]) -> Job[list[Curve]]:
    joins, curves = np.array([plan.bound.clip.times[0] for plan in plans[1:]]), []
    for channel in range(len(clip.channels)):
        parts = [window.curves.curve(channel) for window in windows]
        curves.append(spliced(parts, joins, parts[0]))
        yield None
    chain, no_joins = CurveChain.of_reduced(curves), np.array([-np.inf, np.inf])
    return in_step(chain, plans[0].groups, clip, plans[0].free, no_joins).curves()
