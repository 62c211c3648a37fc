"""Runs one of the six, and measures what it made."""

from collections.abc import Callable
from dataclasses import replace

from ...arrays import Mask
from ...jobs import Job, part
from ...measure.bound import Bound
from ...measure.classic import classic_errors
from ...measure.meter import measure_clip
from ...measure.scope import note_surplus
from ...motion.stretches import NEVER
from ...notes import Notes
from ...report import Result, make_report
from ...settings import Settings
from ..budget import keys_asked_for
from ..freedom import free_stretches
from .tracks import SampledCurves

DEFAULT_KEEP = 0.15  # Where the paper finds that error starts to show.
Chooser = Callable[[SampledCurves, int], Job[Mask]]


def remove_points(choose: Chooser, bound: Bound, settings: Settings) -> Job[Result]:
    clip, tracks = bound.clip, SampledCurves.of(bound, settings)
    settings_with_share = replace(settings, keep=settings.keep or DEFAULT_KEEP)
    free = free_stretches(bound, settings)
    thinned = [own if may else NEVER for own, may in zip(free, tracks.may_change, strict=True)]
    asked = keys_asked_for(clip, settings_with_share, thinned)
    others = sum(map(len, tracks.curves)) - sum(len(tracks.curves[c]) for c in tracks.channels)
    kept = tracks.keyed
    if len(tracks.channels):
        kept = yield from part(choose(tracks, asked - others), 0, 0.9)
    reduced = clip.with_curves(tracks.reduced(kept))
    measurement = yield from part(measure_clip(bound, reduced), 0.9, 1)
    report = make_report(settings.method, bound, measurement, bounded=False)
    notes = Notes(report.notes)
    if settings.keep:
        note_surplus(reduced.key_count, keys_asked_for(clip, settings, free), notes)
    report = replace(report, notes=tuple(notes))
    report = replace(report, keys_before=clip.key_count, keys_after=reduced.key_count)
    return Result(reduced, replace(report, **classic_errors(clip, reduced)))  # type: ignore[arg-type]
