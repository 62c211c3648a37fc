"""Runs one of the six, and measures what it made."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...arrays import Ints, Mask
from ...jobs import Job, part
from ...measure.bound import Bound
from ...measure.classic import classic_errors
from ...measure.meter import measure_clip
from ...measure.scope import changeable_channels
from ...report import Result, make_report
from ...settings import Settings
from .tracks import SampledCurves

DEFAULT_KEEP = 0.15  # Where the paper finds that error starts to show.
Chooser = Callable[[SampledCurves, int], Job[Mask]]


def _keys_at_share(counts: Ints, may_change: Mask, share: float) -> int:
    """All the keys of the curves that may not change, and a share of those that may."""
    return int(counts[~may_change].sum() + share * counts[may_change].sum())


def remove_points(choose: Chooser, bound: Bound, settings: Settings) -> Job[Result]:
    clip, tracks = bound.clip, SampledCurves.of(bound, settings)
    counts = np.array([len(curve) for curve in clip.as_curves()])
    share = settings.keep or DEFAULT_KEEP
    asked = _keys_at_share(counts, tracks.may_change, share)
    others = sum(map(len, tracks.curves)) - sum(len(tracks.curves[c]) for c in tracks.channels)
    kept = tracks.keyed
    if len(tracks.channels):
        kept = yield from part(choose(tracks, asked - others), 0, 0.9)
    reduced = clip.with_curves(tracks.reduced(kept))
    measurement = yield from part(measure_clip(bound, reduced), 0.9, 1)
    report = make_report(settings.method, bound, measurement, bounded=False)
    expected = _keys_at_share(counts, changeable_channels(clip, settings), 1.02 * share)
    if settings.keep and reduced.key_count > expected + 1:
        note = "More keys stay than were asked for: ends, steps and switches need them"
        report = replace(report, notes=(*report.notes, note))
    report = replace(report, keys_before=clip.key_count, keys_after=reduced.key_count)
    return Result(reduced, replace(report, **classic_errors(clip, reduced)))  # type: ignore[arg-type]
