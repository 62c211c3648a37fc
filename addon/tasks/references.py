"""Puts together the reference of an action: its capture, with the user's edits spliced in.

Every tool works on the reference, so errors never pile up and no edit is lost. Where it is not
simply the original, it is a scratch copy of the result with other keys in it.
"""

import base64
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any

import bpy
from bpy.app.handlers import persistent

from ...core.arrays import Floats
from ...core.jobs import Job, run
from ...core.motion import stretches
from ...core.motion.key_tables import KeyTable, checksum
from ...core.pipeline.history import (
    NO_KEYS,
    CurveHistory,
    CurveKey,
    History,
    packed,
    reference_of,
    unpacked,
)
from ..scene import compat
from ..scene.bindings import Binding, is_held
from ..scene.clips import must_stay
from ..scene.key_tables import all_fcurves, read_table, slot_place, write_table
from ..scene.writing import scratch_copy
from . import checksums, records
from .upgrading import estimated_history

UNKNOWN_EDITS_NOTE = (
    'An earlier Kinepack made "{}" and did not keep what it wrote, so all of it counts as your edit'
)
CLEANING_LOST_NOTE = 'You have edited "{}" since it was cleaned up. Clean it up again'
Refitted = Callable[[CurveKey], Floats]


@dataclass(frozen=True, eq=False)
class Reference:
    """What the slots of one action are fitted to."""

    original: Any
    result: Any = None  # The result that it goes on from, and that a new one replaces.
    content: Any = None  # The action with the reference's keys, where that is not the original.
    seen: str = ""  # The checksum of the result when it was read.
    # The stretches in which a curve's keys are the user's. Every curve that was spliced is listed.
    pinned: Mapping[CurveKey, Floats] = field(default_factory=dict)
    history: History = field(default_factory=dict)  # That of the result.
    has_edits: bool = False  # It holds work of the user's that the original lacks.
    is_cleaned: bool = False
    notes: tuple[str, ...] = ()

    def bind(self, binding: Binding) -> Binding:
        """The binding of the original, reading this reference's curves."""
        return replace(binding, action=self.original, content=self.content)


def _nowhere(_: CurveKey) -> Floats:
    return stretches.NEVER


def family_of(action: Any, known: Mapping[Any, list[Any]] | None = None) -> tuple[Any, Any]:
    """The original and its latest result, or None, for either of the two or for a preview."""
    if action.kinepack.preview and action.kinepack.original:
        action = action.kinepack.original
    result = records.result_of(action, known)
    return (result.kinepack.original, result) if result else (action, None)


def read_references(
    bindings: Sequence[Binding],
    scratch: ExitStack,
    adding: Collection[Binding] = (),
    refitted: Refitted = _nowhere,
) -> Job[dict[Binding, Reference]]:
    """The reference of each binding. Their actions last until `scratch` closes.

    Those that are `adding` a pass to their result always get a reference that is a copy of it.
    `refitted` gives the stretches of each curve in which edits of key times alone are left out.
    """
    families: dict[tuple[Any, Any], list[Binding]] = {}
    known = records.results_by_original()
    for binding in bindings:
        families.setdefault(family_of(binding.action, known), []).append(binding)
        yield None
    found: dict[Binding, Reference] = {}
    for (original, result), own in families.items():
        reference = Reference(original)
        if result:
            places = {slot_place(each.action, each.slot) for each in own}
            adds = any(each in adding for each in own)
            yield from _upgrade(result, own)
            reference = yield from _read_reference(result, places, adds, scratch, refitted)
        found |= dict.fromkeys(own, reference)
    return found


def exported_actions(scratch: ExitStack) -> Job[tuple[dict[Any, Any], dict[Any, str]]]:
    """What to export in place of each original and its results, and what to call that.

    So an export has each action once, with the user's edits and without the errors of a fit.
    """
    stand_ins: dict[Any, Any] = {}
    names: dict[Any, str] = {}
    for result in records.latest_results():
        places = set(range(len(compat.slots(result))))
        reference = yield from _read_reference(result, places, False, scratch, _nowhere)
        shown = reference.content or reference.original
        first = records.original_of(result)
        family = {first, *records.lineage(result), *records.results_from(reference.original)}
        stand_ins |= {each: shown for each in family if each != shown}
        names[shown] = result.name if records.is_renamed(result) else first.name
    return stand_ins, names


def _upgrade(result: Any, bindings: Sequence[Binding]) -> Job[None]:
    """Give a result that was edited in an earlier release a history, where that can be done."""
    if records.HISTORY in result or not records.is_edited(result):
        return
    history: dict[CurveKey, CurveHistory] = {}
    for binding in bindings:
        history |= (yield from estimated_history(binding, result)) or {}
    if history:
        result[records.HISTORY] = yield from history_text(history)


def _read_reference(
    result: Any, places: set[int], adding: bool, scratch: ExitStack, refitted: Refitted
) -> Job[Reference]:
    """Only the slots in these `places` get their reference's keys. The others stay the result's."""
    original, report = result.kinepack.original, records.report_of(result)
    for action in (original, result):
        yield from checksums.refresh(action)
    has_edits = records.has_edits(result, quick=True)
    is_cleaned = bool(report.get("cleaned"))
    seen = checksums.curves_checksum(result, quick=True)
    reference = Reference(original, result, seen=seen, has_edits=has_edits, is_cleaned=is_cleaned)
    is_outdated = records.original_is_edited(result, quick=True)
    adds = not is_outdated and (adding or len(places) < len(compat.slots(result)))
    if not (has_edits or is_cleaned or (adds and records.PACKED not in result)):
        return reference

    content = scratch_copy(result, scratch)
    records.forget(content)
    history = history_of(result)
    if history is None and not records.is_edited(result, quick=True):
        history = yield from first_history(result)
    if history is None:
        pinned = {key: stretches.NEVER for key, _ in all_fcurves(content)}
        note = UNKNOWN_EDITS_NOTE.format(result.name)
        return replace(reference, content=content, pinned=pinned, notes=(note,))
    pinned = yield from _splice(content, original, history, places, refitted)
    notes = (CLEANING_LOST_NOTE.format(original.name),) if is_cleaned and is_outdated else ()
    return replace(reference, content=content, pinned=pinned, history=history, notes=notes)


def _splice(
    content: Any, original: Any, history: History, places: set[int], refitted: Refitted
) -> Job[dict[CurveKey, Floats]]:
    """Turn a copy of a result into its reference. Returns the stretches whose keys must stay."""
    captured = {key: fcurve for key, fcurve in all_fcurves(original) if key[0] in places}
    slots = [slot for slot, _ in compat.slots(content)]
    present = {key for key, _ in all_fcurves(content)}
    pinned = {}
    for key in captured.keys() - present - history.keys():  # The original has gained these.
        group = captured[key].group.name if captured[key].group else ""
        added = compat.new_fcurve(content, slots[key[0]], key[1], key[2], group)
        write_table(added, read_table(captured[key]))
        pinned[key] = stretches.NEVER
    for key, fcurve in all_fcurves(content):
        if key[0] in places and key not in pinned and not must_stay(fcurve):
            now = read_table(fcurve)
            capture = read_table(captured[key]) if key in captured else NO_KEYS
            table, pinned[key] = reference_of(capture, history.get(key), now, refitted(key))
            if len(table) and checksum(table) != checksum(now):
                write_table(fcurve, table)
    yield None
    return pinned


def history_of(result: Any) -> History | None:
    """What a result remembers of its curves, if it has that."""
    try:
        return unpacked(base64.b64decode(result.get(records.HISTORY, "")))
    except (ValueError, TypeError):
        return None


def new_history(
    written: Any, reference: Reference, rewritten: Mapping[CurveKey, KeyTable]
) -> Job[History]:
    """What a result that has just been `written` must remember.

    Some curves of the reference may have to be `rewritten`, so that they can be spliced with it.
    """
    originals = yield from _tables(reference.original)
    references = (yield from _tables(reference.content)) if reference.content else originals
    history = {}
    for key, table in (yield from _tables(written)).items():
        if key in reference.history and key not in reference.pinned:  # It was left alone.
            history[key] = reference.history[key]
        elif key in reference.pinned or not reference.content:
            own = rewritten.get(key, references[key])
            pinned = reference.pinned.get(key, stretches.NEVER)
            history[key] = CurveHistory.of(originals.get(key, NO_KEYS), own, table, pinned)
    # A curve that the user has deleted is remembered, or it would seem new in the original.
    return {**reference.history, **history}


def _tables(action: Any) -> Job[dict[CurveKey, KeyTable]]:
    tables = {key: read_table(fcurve) for key, fcurve in all_fcurves(action)}
    yield None
    return tables


def history_text(history: History) -> Job[str]:
    """The history as an action stores it."""
    return base64.b64encode((yield from packed(history))).decode()


def first_history(result: Any) -> Job[History]:
    """The history of a result that is as an earlier release wrote it."""
    return new_history(result, Reference(result.kinepack.original), {})


@persistent
def add_missing_histories(*_: Any) -> None:
    """Remember the results of earlier releases as they are, before the user can edit them."""
    for result in records.all_results() if hasattr(bpy.data, "actions") else ():
        if records.HISTORY not in result and not records.is_edited(result):
            result[records.HISTORY] = run(history_text(run(first_history(result))))


def distinct(bindings: Iterable[Binding]) -> list[Binding]:
    """One binding for each slot of each original: the first that is held, or else the first."""
    unique: dict[tuple[Any, int], Binding] = {}
    known = records.results_by_original()
    for binding in bindings:
        place = slot_place(binding.action, binding.slot)
        key = family_of(binding.action, known)[0], place
        if key not in unique or (is_held(binding) and not is_held(unique[key])):
            unique[key] = binding
    return list(unique.values())
