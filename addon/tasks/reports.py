"""The report that a result keeps, as JSON: its figures, its settings and its passes."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...core.lengths import Length
from ...core.methods import method_for
from ...core.motion import stretches
from ...core.pipeline.passes import Pass
from ...core.report import Report
from ...core.settings import Settings
from ..scene import compat
from ..scene.clips import Source
from . import records

WORST_BONES = 5
# Settings that say where a click works, and not how, or that are stored in another form.
_NOT_STORED = {
    "tolerance", "shell", "bones", "only_bones", "only_channels", "frame_range", "perceptual",
    "processes", "notes",
}  # fmt: skip


def figures_of(report: Report, source: Source) -> dict[str, Any]:
    """A report's figures, with the bones that are farthest off and the frame of each."""
    largest = report.errors_mm.max(axis=1)
    frames = report.first_frame + report.errors_mm.argmax(axis=1)
    worst = [
        (source.clip.skeleton.names[node], float(largest[node]), int(frames[node]))
        for node in np.argsort(-largest, kind="stable")[:WORST_BONES]
        if largest[node] > 0
    ]
    return report.as_dict() | {"worst_bones": worst, "object": source.binding.object.name}


def stored_settings(settings: Settings) -> dict[str, Any]:
    """The entries from which `settings_of` makes these settings again."""
    tolerance, shell = settings.tolerance_length, settings.shell_length
    measure = {
        "tolerance": [tolerance.amount, tolerance.relative],
        "shell": [shell.amount, shell.relative],
        "contacts": settings.contacts,
    }
    values = {f.name: getattr(settings, f.name) for f in fields(settings)}
    values = {n: str(v) if isinstance(v, Path) else v for n, v in values.items() if v is not None}
    return {"measure": measure, "settings": {n: values[n] for n in values.keys() - _NOT_STORED}}


def measured_with(result: Any) -> Settings:
    """The settings that decide how a result's error is measured."""
    report = records.report_of(result)
    measure = report.get("measure")
    if not measure:
        return Settings()
    tolerance, shell = (Length(*measure[name]) for name in ("tolerance", "shell"))
    own = report.get("settings", {})
    on_frames = bool(own.get("whole_frames") or own.get("poses"))
    return Settings(
        tolerance=tolerance, shell=shell, contacts=measure["contacts"], whole_frames=on_frames
    )


def settings_of(result: Any) -> Settings:
    """The settings of the click that made a result, as far as it has kept them."""
    report, measure = records.report_of(result), measured_with(result)
    stored = report.get("settings")
    if stored is None:  # Release 2 kept some with each pass.
        styles = [each["style"] for own in _stored_passes(result).values() for each in own]
        stored = {"method": "wavelet" if records.PACKED in result else "keys"}
        stored |= styles[-1] if styles and records.PACKED not in result else {}
    known = {each.name for each in fields(Settings)}
    settings = Settings(shell=measure.shell, **{n: v for n, v in stored.items() if n in known})
    if settings.aim == "tolerance" and "tolerance" in method_for(settings).aims:
        return replace(settings, tolerance=measure.tolerance)
    return settings


def _stored_passes(result: Any) -> dict[str, list[dict[str, Any]]]:
    """By slot. Blender 4.2 has none and calls the one "", which a later Blender gives a name."""
    stored, slots = dict(records.report_of(result).get("passes", {})), compat.slots(result)
    if len(stored) == len(slots) == 1:
        return {slots[0][0]: next(iter(stored.values()))}
    return stored


def passes_of(result: Any, source: Source) -> list[Pass]:
    """The passes that have made one slot of a result, on the channels of that slot's source."""
    report, stored = records.report_of(result), _stored_passes(result)
    if "passes" not in report:  # Release 1 kept none, so its result counts as one on everything.
        limit = report.get("tolerance_mm", report.get("max_error_mm"))
        return [Pass(limit_mm=limit, bounded="tolerance_mm" in report)] if limit else []
    channels = {address: channel for channel, address in enumerate(source.addresses)}
    passes = []
    for each in stored.get(source.binding.slot, ()):
        own = each["curves"] and [channels.get(tuple(address), -1) for address in each["curves"]]
        span = each.get("stretches") or [each["frames"] or (-np.inf, np.inf)]
        chosen = None if own is None else frozenset(own) - {-1}
        passes.append(Pass(chosen, np.array(span, float), each["limit_mm"], each["bounded"]))
    return passes


def stored_passes(
    made: Mapping[str, tuple[Source, Sequence[Pass]]], earlier: Any
) -> dict[str, list[dict[str, Any]]]:
    """The passes of each slot that was `made`, and those of the others in an `earlier` result."""
    stored = _stored_passes(earlier) if earlier else {}
    for slot, (source, passes) in made.items():
        stored[slot] = [_stored_pass(each, source) for each in passes]
    return stored


def _stored_pass(made: Pass, source: Source) -> dict[str, Any]:
    curves = made.channels and sorted(source.addresses[channel] for channel in made.channels)
    spans = [] if stretches.is_always(made.span) else made.span.tolist()
    return {
        "curves": None if curves is None else list(curves),
        "frames": [spans[0][0], spans[-1][1]] if spans else None,
        "stretches": spans,
        "limit_mm": made.limit_mm,
        "bounded": made.bounded,
    }
