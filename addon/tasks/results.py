"""Writes results in steps, and then puts them in their originals' places all at once."""

import base64
import json
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import bpy

from ...core.errors import KinepackError
from ...core.jobs import Job, part
from ...core.motion.flips import on_branch_of
from ...core.motion.key_tables import KeyTable, as_table
from ...core.notes import Notes
from ...core.pipeline.history import CurveKey
from ..scene import compat
from ..scene.bindings import Binding, swap_actions
from ..scene.key_tables import all_fcurves, read_table, select_keys, slot_place, write_table
from ..scene.overrides import make_editable
from ..scene.writing import check_unchanged, discard, write_clip
from . import checksums, records, reports
from .blocking import mark_poses
from .compression import Outcome, compress_orders
from .orders import Order
from .references import Reference, history_text, new_history

# The shares of Compress Action's time that writing takes. Several actions are mostly short ones,
# whose curves cost as much to write as long ones and much less to fit.
WRITING_ONE = 0.03
WRITING_SEVERAL = 0.14
_GROUP_STATE = ("select", "show_expanded", "show_expanded_graph", "use_pin")
_SUFFIXES = {records.BLOCKING: "Blocking", records.CLEANING: "Clean"}


@dataclass(frozen=True)
class Draft:
    """A written result that nothing uses or points to yet, so that it is not saved."""

    action: Any
    reference: Reference
    bindings: list[Binding]
    report: dict[str, Any]
    checksums: tuple[str, str]  # Those of its own curves and of the original's.
    history: str
    data: bytes | None = None


def compress_and_write(orders: Sequence[Order], scene: Any) -> Job[list[Draft]]:
    """Do all that Compress Action does before it changes what the user sees."""
    fitted = 1 - (WRITING_ONE if len(orders) == 1 else WRITING_SEVERAL)
    with ExitStack() as scratch:
        outcomes = yield from part(compress_orders(orders, scene, scratch), 0, fitted)
        return (yield from part(write_drafts(outcomes), fitted, 1))


def write_drafts(outcomes: Sequence[Outcome]) -> Job[list[Draft]]:
    """One draft for each original. Closing the job removes those that are written."""
    by_reference: dict[Reference, list[Outcome]] = {}
    for outcome in outcomes:
        by_reference.setdefault(outcome.reading.reference, []).append(outcome)
    drafts = []
    with ExitStack() as on_failure:
        for reference, slots in by_reference.items():
            action = copy_of(reference)
            on_failure.callback(discard, [action])
            rewritten: dict[CurveKey, KeyTable] = {}
            for outcome in slots:
                rewritten |= _rewritten(outcome)
                yield from write_outcome(outcome, action)
            bindings = [each.source.binding for each in slots]
            draft = yield from make_draft(action, reference, bindings, _report(slots), rewritten)
            drafts.append(replace(draft, data=slots[0].result.data))
            yield len(drafts) / len(by_reference)
        if not {draft.action for draft in drafts} <= set(bpy.data.actions):
            raise KinepackError("Cancelled: unused data was purged while results were written")
        on_failure.pop_all()
    return drafts


def copy_of(reference: Reference) -> Any:
    """A new action with the reference's curves, which is no result of anything yet."""
    action = (reference.content or reference.original).copy()
    action.use_fake_user = False
    records.forget(action)
    return action


def write_outcome(outcome: Outcome, action: Any) -> Job[None]:
    """Write one slot's new curves into an action that has the reference's."""
    source, earlier = outcome.source, outcome.reading.earlier
    fcurves = compat.fcurves(action, source.binding.slot)
    check_unchanged(source)
    if earlier:
        check_unchanged(earlier)
        for stored in earlier.binding.fcurves:
            write_table(
                fcurves.find(stored.data_path, index=stored.array_index), read_table(stored)
            )
        yield None
    baked = outcome.result.data is not None
    yield from write_clip(action, earlier or source, outcome.result.clip, baked)
    for (path, index), chosen in (outcome.reading.order.selection or {}).items():
        if fcurve := compat.fcurves(action, source.binding.slot).find(path, index=index):
            select_keys(fcurve, chosen)


def _rewritten(outcome: Outcome) -> dict[CurveKey, KeyTable]:
    """The reference's curves that have flips which the result lacks, with those taken out."""
    source = outcome.source
    curves = on_branch_of(source.clip, outcome.result.clip)
    place = slot_place(source.binding.curves_in, source.binding.slot)
    tables = {}
    for channel, curve in curves.items():
        path, index = source.addresses[channel]
        details = read_table(source.binding.fcurves.find(path, index=index))
        tables[place, path, index] = as_table(curve, details)
    return tables


def _report(slots: Sequence[Outcome]) -> dict[str, Any]:
    """The report of an action, from the outcomes of its slots. The worst one speaks for all."""
    worst = max(slots, key=lambda each: each.result.report.max_error_mm)
    settings, reference = worst.reading.settings, worst.reading.reference
    report = reports.figures_of(worst.result.report, worst.source)
    report["notes"] = list(Notes(note for each in slots for note in each.result.report.notes))
    for name in ("keys_before", "keys_after"):
        if name in report:
            report[name] = sum(getattr(each.result.report, name) for each in slots)
    if reference.content and "keys_before" in report:
        places = {slot_place(reference.content, each.source.binding.slot) for each in slots}
        curves = (curve for key, curve in all_fcurves(reference.original) if key[0] in places)
        report["keys_before"] = sum(len(c.keyframe_points) + len(c.sampled_points) for c in curves)
    if settings.interpolation == "stepped":
        report["method"] = records.BLOCKING
    made = {each.source.binding.slot: (each.source, each.passes) for each in slots}
    report["passes"] = reports.stored_passes(made, reference.content and reference.result)
    return report | reports.stored_settings(settings)


def make_draft(
    action: Any,
    reference: Reference,
    bindings: list[Binding],
    report: dict[str, Any],
    rewritten: Mapping[CurveKey, KeyTable],
) -> Job[Draft]:
    """Work out what a written action must remember."""
    history = yield from history_text((yield from new_history(action, reference, rewritten)))
    sums = []
    for each in (action, reference.original):
        yield from checksums.refresh(each)
        sums.append(checksums.curves_checksum(each, quick=True))
    if reference.result and checksums.curves_checksum(reference.result) != reference.seen:
        raise KinepackError(f"{reference.result.name}: the action was edited meanwhile")
    report = report | {"has_edits": reference.has_edits, "cleaned": reference.is_cleaned}
    return Draft(action, reference, bindings, report, (sums[0], sums[1]), history)


def put_in_place(drafts: Sequence[Draft]) -> None:
    """Play each draft wherever its original did, or the result that it goes on from."""
    known = records.results_by_original()
    successors: dict[Any, Any] = {}
    for draft in drafts:
        earlier = known.get(draft.reference.original, [])
        replaced = [e for e in earlier if e == draft.reference.result or not records.is_touched(e)]
        successors |= dict.fromkeys(replaced, draft.action)
        _take_over(draft, earlier, replaced)
    swap_actions(successors | {draft.reference.original: draft.action for draft in drafts})
    spare = {old for old in successors if not records.is_adopted(old)}
    for old in successors:
        if old not in spare:
            records.forget(old)
            old.use_fake_user = True
        elif old.users > old.use_fake_user:
            old.user_remap(successors[old])
    discard(spare)
    for draft in drafts:
        _record(draft)


def _take_over(draft: Draft, earlier: list[Any], replaced: list[Any]) -> None:
    """Give a draft what the `earlier` results of its original have, before they go."""
    result, original, before = draft.action, draft.reference.original, draft.reference.result
    notes = Notes(draft.report["notes"])
    for binding in draft.bindings:
        make_editable(binding, notes)
    notes.extend(records.kept_note(old) for old in replaced if records.is_adopted(old))
    draft.report["notes"] = list(notes)
    if before:
        copy_editor_state(before, result)
        add_markers(result, before)
    if frames := draft.report.get("pose_frames"):
        mark_poses([original, *filter(None, [before]), result], frames)
    record = result.kinepack
    record.serial = earlier[-1].kinepack.serial + 1 if earlier else 1
    record.had_fake_user = earlier[0].kinepack.had_fake_user if earlier else original.use_fake_user


def _record(draft: Draft) -> None:
    """Name a draft, and make it the result of its original."""
    result, original = draft.action, draft.reference.original
    stem = original if records.is_renamed(original) else records.original_of(original)
    result.name = f"{stem.name} {_SUFFIXES.get(draft.report['method'], 'Kinepack')}"
    # Whichever of the two is not playing would otherwise be dropped when the file is saved.
    result.use_fake_user = True
    if not original.library:
        original.use_fake_user = True
    if draft.data is not None:
        result[records.PACKED] = base64.b64encode(draft.data).decode()
    result[records.HISTORY] = draft.history
    record = result.kinepack
    record.original = original
    record.report = json.dumps(draft.report)
    record.given_name = result.name
    record.labels = checksums.labels_checksum(result)
    record.fingerprint, record.original_fingerprint = draft.checksums


def copy_editor_state(source: Any, target: Any) -> None:
    """Keep the same channels selected, hidden and unfolded when one action follows another."""
    for slot, _ in compat.slots(target):
        old = {(c.data_path, c.array_index): c for c in compat.fcurves(source, slot)}
        for new in compat.fcurves(target, slot):
            if before := old.get((new.data_path, new.array_index)):
                new.select, new.hide = before.select, before.hide
                for name in _GROUP_STATE if new.group and before.group else ():
                    setattr(new.group, name, getattr(before.group, name))


def add_markers(result: Any, other: Any) -> None:
    """Give a result those pose markers of another action that it has no namesake of."""
    marked = {marker.name for marker in result.pose_markers}
    for marker in other.pose_markers:
        if marker.name not in marked:
            result.pose_markers.new(marker.name).frame = marker.frame
