"""Analyses and cleans up an action as it plays: its reference, with the user's edits in it.

Clean Up makes a result like any other. Where the action was compressed, what the cleaning has
changed is compressed again in the same way.
"""

import json
import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np

from ...core.arrays import Floats
from ...core.cleanup.method import Cleaned, clean, names_in
from ...core.cleanup.steps import CleanupSteps
from ...core.errors import SettingsError
from ...core.jobs import Job, part
from ...core.methods import why_unused
from ...core.motion import stretches
from ...core.motion.clip import Clip
from ...core.motion.stored import changed_stretches, spliced
from ...core.notes import Notes
from ...core.pipeline.history import CurveKey
from ...core.quality.analysis import analyse, pool
from ...core.quality.limbs import ContactMark
from ...core.settings import Settings
from ..scene.bindings import Binding
from ..scene.clips import Source, read_source
from ..scene.key_tables import all_fcurves, slot_place
from ..scene.placements import in_action_frames
from ..scene.player import BlenderPlayer
from ..scene.writing import check_unchanged, discard, scratch_copy, write_clip
from . import records, reports
from .compression import compress_readings
from .orders import Order, Reading, read_order
from .references import Reference, read_references
from .results import Draft, copy_of, make_draft, write_drafts

MARKS = "kinepack_contacts"  # An action's property: the feet that the user has planted and freed.
SAME_VALUE = 1e-6  # What a key that is rewritten may differ by, in 32 bits.


@dataclass(frozen=True)
class CleanedAction:
    """What Clean Up has made of one binding."""

    cleaned: Cleaned
    draft: Draft | None  # None where there was nothing to change.
    figures: dict[str, Any]  # What Analyze finds afterwards, if that was asked for.
    binding: Binding
    marks: Sequence[ContactMark]  # All that the action is to remember.


def analyse_binding(binding: Binding, scene: Any) -> Job[dict[str, Any]]:
    """Measure the noise, the foot slide, the gait and the glitches of what plays."""
    with ExitStack() as scratch, BlenderPlayer(scene) as player:
        name = records.original_of(binding.action).name
        marks = marks_of(binding.action)
        if binding.action.kinepack.original:
            binding = (yield from read_references([binding], scratch))[binding].bind(binding)
        source = yield from read_source(binding, scene)
        character = yield from player.character(source)
        analysis = yield from analyse(source.clip, character, marks=marks)
    return pool(name, [analysis]).figures


def clean_binding(
    binding: Binding, scene: Any, steps: CleanupSteps, then_analyse: bool = False
) -> Job[CleanedAction]:
    """Clean an action up, and write a draft of the result. Nothing that the user sees changes.

    The frame range and the marks in `steps` are in the scene's frames.
    """
    steps = _for_binding(steps, binding, scene)
    with ExitStack() as scratch:
        reference = (yield from read_references([binding], scratch, [binding]))[binding]
        source = yield from read_source(reference.bind(binding), scene)
        is_compressed = bool(reference.result and reports.passes_of(reference.result, source))
        end = 0.4 if is_compressed else 0.9
        figures = {}
        capture = (yield from _capture(source, scene)) if steps.frees_a_foot else None
        with BlenderPlayer(scene) as player:
            character = yield from player.character(source)
            job = clean(source.clip, character, steps, capture, _pinned(reference, source))
            cleaned = yield from part(job, 0, 0.8 * end)
            if then_analyse:
                analysing = analyse(cleaned.clip, character, marks=steps.marks)
                analysis = yield from part(analysing, 0.8 * end, end)
                figures = pool(records.original_of(binding.action).name, [analysis]).figures
        if not cleaned.changed_channels:
            return CleanedAction(cleaned, None, figures, binding, steps.marks)

        reference, changed = yield from _cleaned_reference(reference, source, cleaned, scratch)
        if is_compressed:
            drafting = _compressed_again(binding, reference, changed, cleaned.holds, steps, scene)
        else:
            drafting = _as_it_is(reference.bind(binding), reference, source, cleaned)
        draft = yield from part(drafting, end, 1)
        return CleanedAction(cleaned, draft, figures, binding, steps.marks)


def marks_of(action: Any) -> list[ContactMark]:
    """Read where the user has planted and freed the action's feet."""
    try:
        entries = json.loads(action.get(MARKS, "[]"))
        return [ContactMark(str(b), int(f), int(t), bool(p)) for b, f, t, p in entries]
    except (ValueError, TypeError, OverflowError, SettingsError):  # A user has edited the property.
        return []


def store_marks(outcome: CleanedAction) -> None:
    """Have the action remember its marks, so that later clean-ups follow them."""
    action = outcome.draft.action if outcome.draft else outcome.binding.action
    if outcome.marks:
        action[MARKS] = json.dumps([astuple(mark) for mark in outcome.marks])


def names_of(binding: Binding) -> list[str]:
    """List the object, bones and shape keys at which a clean-up of this binding can be aimed."""
    bones = binding.object.pose.bones.keys() if binding.is_rig else []
    paths = (fcurve.data_path for fcurve in binding.fcurves)
    return [binding.object.name, *bones, *names_in(paths)]


def _for_binding(steps: CleanupSteps, binding: Binding, scene: Any) -> CleanupSteps:
    """Put the steps in the action's own frames and names, and add the marks that it remembers."""

    def own_frames(first: float, last: float) -> tuple[float, float]:
        settings = in_action_frames(Settings(frame_range=(first, last)), binding, scene)
        return settings.frame_range or (first, last)

    marks = marks_of(binding.action)
    for mark in steps.marks:
        first, last = own_frames(mark.first, mark.last)
        marks.append(replace(mark, first=math.floor(first), last=math.ceil(last)))
    frame_range = own_frames(*steps.frame_range) if steps.frame_range else None
    return replace(steps.for_names(names_of(binding)), marks=marks, frame_range=frame_range)


def _capture(source: Source, scene: Any) -> Job[Clip]:
    """Read the original's curves, in the order of the reference's channels."""
    original = yield from read_source(replace(source.binding, content=None), scene)
    captured = dict(zip(original.addresses, original.clip.as_curves(), strict=True))
    pairs = zip(source.addresses, source.clip.as_curves(), strict=True)
    return source.clip.with_curves(tuple(captured.get(address, own) for address, own in pairs))


def _pinned(reference: Reference, source: Source) -> dict[int, Floats]:
    """Find each channel's stretches of keys that the user has set."""
    place = slot_place(source.binding.curves_in, source.binding.slot)
    own = (reference.pinned.get((place, *each), stretches.NEVER) for each in source.addresses)
    return {channel: each for channel, each in enumerate(own) if len(each)}


def _cleaned_reference(
    reference: Reference, source: Source, cleaned: Cleaned, scratch: ExitStack
) -> Job[tuple[Reference, dict[int, Floats]]]:
    """The reference with the cleaned curves in it, and the stretches in which each has changed.

    Keys of the user's that the cleaning has had to move need no longer stay. A flat hold must.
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
            largest = [change[stretches.covers(s[None], times)].max(initial=0) for s in pinned[key]]
            pinned[key] = pinned[key][np.array(largest) < SAME_VALUE]
            after = spliced(before, after, stretches.complement(pinned[key]))
        curves[channel] = after
        if channel in cleaned.holds:
            pinned[key] = stretches.union(pinned.get(key, stretches.NEVER), cleaned.holds[channel])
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
    holds: Mapping[int, Floats],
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
    order = Order(binding, settings, may_refit=not steps.is_aimed)
    reading = yield from read_order(order, reference, scene)
    holds = {channel: held for channel, held in holds.items() if channel in changed}
    job = compress_readings([_with_holds(reading, holds)], scene, Notes())
    outcomes = [replace(outcome, reading=reading) for outcome in (yield from part(job, 0, 0.95))]
    return (yield from part(write_drafts(outcomes), 0.95, 1))[0]


def _with_holds(reading: Reading, holds: Mapping[int, Floats]) -> Reading:
    """Put the flat holds into the earlier result, from which a fit takes the keys that stay."""
    if reading.earlier is None:
        return reading
    curves = list(reading.earlier.clip.as_curves())
    for channel, held in holds.items():
        around = stretches.union(held + np.array([-1, 1]))
        curves[channel] = spliced(curves[channel], reading.source.clip.as_curves()[channel], around)
    clip = reading.earlier.clip.with_curves(tuple(curves))
    return replace(reading, earlier=replace(reading.earlier, clip=clip))
