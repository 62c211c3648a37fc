"""Analyses and cleans up an action as it plays: its reference, with the user's edits in it.

Clean Up makes a result like any other. Where the action was compressed, what the cleaning has
changed is compressed again in the same way.
"""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...core.arrays import Floats
from ...core.cleanup.method import Cleaned, CleanupSteps, clean
from ...core.jobs import Job, part
from ...core.methods import why_unused
from ...core.motion import stretches
from ...core.motion.stored import changed_stretches, spliced
from ...core.notes import Notes
from ...core.pipeline.history import CurveKey
from ...core.quality.analysis import analyse, pool
from ..scene.bindings import Binding
from ..scene.clips import Source, read_source
from ..scene.key_tables import all_fcurves, slot_place
from ..scene.player import BlenderPlayer
from ..scene.writing import check_unchanged, discard, scratch_copy, write_clip
from . import records, reports
from .compression import compress_readings
from .orders import Order, read_order
from .references import Reference, read_references
from .results import Draft, copy_of, make_draft, write_drafts

# Keys that the user has set have no noise. Denoising still moves a curve through them a little, and
# a change under this many radians or units is taken to be that, and is left out.
SMOOTHING_CHANGE = 0.005


@dataclass(frozen=True)
class CleanedAction:
    """What Clean Up has made of one binding."""

    cleaned: Cleaned
    draft: Draft | None  # None where there was nothing to change.
    figures: dict[str, Any]  # What Analyze finds afterwards, if that was asked for.


def analyse_binding(binding: Binding, scene: Any) -> Job[dict[str, Any]]:
    """Measure the noise, the foot slide, the gait and the glitches of what plays."""
    with ExitStack() as scratch, BlenderPlayer(scene) as player:
        name = records.original_of(binding.action).name
        if binding.action.kinepack.original:
            binding = (yield from read_references([binding], scratch))[binding].bind(binding)
        source = yield from read_source(binding, scene)
        analysis = yield from analyse(source.clip, (yield from player.character(source)))
    return pool(name, [analysis]).figures


def clean_binding(
    binding: Binding, scene: Any, steps: CleanupSteps, then_analyse: bool = False
) -> Job[CleanedAction]:
    """Clean an action up, and write a draft of the result. Nothing that the user sees changes."""
    with ExitStack() as scratch:
        reference = (yield from read_references([binding], scratch, [binding]))[binding]
        source = yield from read_source(reference.bind(binding), scene)
        is_compressed = bool(reference.result and reports.passes_of(reference.result, source))
        end = 0.4 if is_compressed else 0.9
        figures = {}
        with BlenderPlayer(scene) as player:
            character = yield from player.character(source)
            cleaned = yield from part(clean(source.clip, character, steps), 0, 0.8 * end)
            if then_analyse:
                analysis = yield from part(analyse(cleaned.clip, character), 0.8 * end, end)
                figures = pool(records.original_of(binding.action).name, [analysis]).figures
        if not cleaned.changed_channels:
            return CleanedAction(cleaned, None, figures)

        reference, changed = yield from _cleaned_reference(
            reference, source, cleaned, steps, scratch
        )
        if is_compressed:
            job = _compressed_again(binding, reference, changed, steps, scene)
        else:
            job = _as_it_is(reference.bind(binding), reference, source, cleaned)
        return CleanedAction(cleaned, (yield from part(job, end, 1)), figures)


def _cleaned_reference(
    reference: Reference, source: Source, cleaned: Cleaned, steps: CleanupSteps, scratch: ExitStack
) -> Job[tuple[Reference, dict[int, Floats]]]:
    """The reference with the cleaned curves in it, and the stretches in which each has changed.

    Keys of the user's that the cleaning has had to move need no longer stay.
    """
    check_unchanged(source)
    pinned: dict[CurveKey, Floats] = dict(reference.pinned)
    content = reference.content
    if content is None:
        content = scratch_copy(reference.original, scratch)
        records.forget(content)
        pinned = {key: stretches.NEVER for key, _ in all_fcurves(content)}
    place = slot_place(content, source.binding.slot)
    times = source.clip.times
    curves = list(source.clip.as_curves())
    changed = {}
    for channel in cleaned.changed_channels:
        key = (place, *source.addresses[channel])
        before, after = curves[channel], cleaned.clip.as_curves()[channel]
        if len(pinned.get(key, ())):
            change = np.abs(after.at(times) - before.at(times))
            slight = SMOOTHING_CHANGE if steps.denoise else 1e-6
            largest = [change[stretches.covers(s[None], times)].max(initial=0) for s in pinned[key]]
            pinned[key] = pinned[key][np.array(largest) < slight]
            after = spliced(before, after, stretches.complement(pinned[key]))
        curves[channel] = after
        changed[channel] = changed_stretches(before, after, times)
    yield from write_clip(content, source, replace(source.clip, curves=tuple(curves)))
    return replace(reference, content=content, pinned=pinned, is_cleaned=True), changed


def _as_it_is(
    binding: Binding, reference: Reference, source: Source, cleaned: Cleaned
) -> Job[Draft]:
    """A draft that has the reference's own keys."""
    change = cleaned.report.change
    report = {
        "method": records.CLEANING,
        "name": source.clip.name,
        "object": binding.object.name,
        "moved_mm": change.max_mm if change else 0.0,
        "notes": list(reference.notes),
        "passes": reports.stored_passes({}, reference.result),
    }
    with ExitStack() as on_failure:
        action = copy_of(reference)
        on_failure.callback(discard, [action])
        draft = yield from make_draft(action, reference, [binding], report, {})
        on_failure.pop_all()
    return draft


def _compressed_again(
    binding: Binding,
    reference: Reference,
    changed: Mapping[int, Floats],
    steps: CleanupSteps,
    scene: Any,
) -> Job[Draft]:
    """A draft in which what has changed is compressed as the result was."""
    settings = reports.settings_of(reference.result)
    span = stretches.union(*changed.values())
    in_parts = settings.aim == "tolerance" and not why_unused("frame_range", None, settings)
    if in_parts and len(span):
        frames = float(span[0, 0]), float(span[-1, 1])
        settings = replace(settings, only_channels=sorted(changed), frame_range=frames)
    order = Order(binding, settings, may_refit=not steps.chooses)
    reading = yield from read_order(order, reference, scene)
    outcomes = yield from part(compress_readings([reading], scene, Notes()), 0, 0.95)
    return (yield from part(write_drafts(outcomes), 0.95, 1))[0]
