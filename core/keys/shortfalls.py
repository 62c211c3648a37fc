"""Tells the user where fitted keys are not what the settings asked for."""

import numpy as np

from ..motion import stretches
from ..motion.auto_handles import could_be_automatic
from ..motion.clip import Clip
from ..motion.curve import AUTO, AUTO_CLAMPED, LINEAR, Curve
from ..notes import Notes
from ..settings import Settings
from .freedom import Freedom, free_segments, free_times
from .resampling import between_frames


def note_shortfalls(reduced: Clip, settings: Settings, free: Freedom, notes: Notes) -> None:
    """Count the keys that the fit was free to choose, but that are not of the kind asked for."""
    curves = reduced.as_curves()
    if settings.whole_frames or settings.poses:
        count = int(between_frames(np.concatenate(free_times(curves, free))).sum())
        if count:
            notes.add(
                f"{count:,} keys stay between frames: they end an easing equation, a frame range, "
                "or a curve that has a modifier or extrapolates"
            )
    if settings.curve_kind == "auto" and (count := sum(map(_not_automatic, curves, free))):
        notes.add(
            f"{count:,} keys do not have Auto Clamped handles: they stayed as in the source, or "
            "lie on a loop's seam, a join, or a spot where the tolerance needed another slope"
        )
    if settings.curve_kind == "linear" and (count := sum(map(_not_straight, curves, free))):
        notes.add(
            f"{count:,} keys are not straight: they have an easing equation, or say where "
            "their curve extrapolates to"
        )


def _not_straight(curve: Curve, free: np.ndarray) -> int:
    return int((free_segments(curve.times, free) & (curve.interpolation[:-1] > LINEAR)).sum())


def _not_automatic(curve: Curve, free: np.ndarray) -> int:
    if len(curve) < 2 or curve.handle_types is None:
        return 0
    automatic = could_be_automatic(curve, curve.handle_types[:, 0] != AUTO)
    automatic &= (curve.handle_types == AUTO_CLAMPED).all(axis=1)
    return int((~automatic & stretches.covers(free, curve.times)).sum())
