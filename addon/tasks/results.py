"""Writes results in steps, and then puts them in their originals' places all at once."""

import base64
import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import bpy
import numpy as np

from ...core.errors import KinepackError
from ...core.jobs import Job
from ..scene import compat
from ..scene.bindings import swap_action
from . import records
from .outcomes import Outcome, write_in_steps
from .passes import Compressed, passes_for_report

WORST_BONES = 5
_GROUP_STATE = ("select", "show_expanded", "show_expanded_graph", "use_pin")
_KEY_FIELDS: dict[str, tuple[Any, int]] = {
    **dict.fromkeys(("handle_left_type", "handle_right_type", "interpolation"), (np.int32, 1)),
    **dict.fromkeys(("type", "easing"), (np.int32, 1)),
    **dict.fromkeys(("co", "handle_left", "handle_right"), (np.float32, 2)),
    **dict.fromkeys(("back", "amplitude", "period"), (np.float32, 1)),
    **{f"select_{part}": (bool, 1) for part in ("control_point", "left_handle", "right_handle")},
}


@dataclass(frozen=True)
class Draft:
    """A written result that nothing uses or points to yet, so that it is not saved."""

    action: Any
    original: Any
    report: dict[str, Any]
    checksums: dict[str, str]  # Fields of its record.
    replaces: list[Any]  # Earlier results that are still as Kinepack wrote them.
    data: bytes | None = None


def write_drafts(compressed: Sequence[Compressed]) -> Job[list[Draft]]:
    """One draft for each original. Closing the job removes those that are written."""
    by_original: dict[Any, list[Compressed]] = {}
    for each in compressed:
        by_original.setdefault(each.original, []).append(each)
    made: list[Any] = []
    drafts = []
    try:
        for original, slots in by_original.items():
            action = yield from _write(slots, made)
            report = summary([each.outcome for each in slots])
            draft = yield from make_draft(
                action, original, report | {"passes": passes_for_report(slots)}
            )
            drafts.append(replace(draft, data=slots[0].outcome.result.data))
            yield len(drafts) / len(by_original)
        if not {draft.action for draft in drafts} <= set(bpy.data.actions):
            raise KinepackError("Cancelled: unused data was purged while results were written")
    except BaseException:
        discard(made)
        raise
    return drafts


def _write(slots: list[Compressed], made: list[Any]) -> Job[Any]:
    """One action's new curves, among those of its earlier passes. Adds new actions to `made`."""
    copies = yield from write_in_steps([each.outcome for each in slots])
    made += copies.values()
    for copy in copies.values():
        records.forget(copy)
    yield None
    earlier = next((each.earlier for each in slots if each.earlier), None)
    if earlier is None:
        return copies[slots[0].original]
    made.append(action := earlier.copy())
    records.forget(action)
    for each in slots:
        source = each.outcome.source
        new = compat.fcurves(copies[source.binding.action], source.binding.slot)
        old = compat.fcurves(action, source.binding.slot)
        for path, index in source.addresses if each.written is None else each.written:
            _copy_keys(new.find(path, index=index), old.find(path, index=index))
        yield None
    discard(list(copies.values()))
    return action


def _copy_keys(source: Any, target: Any) -> None:
    count = len(source.keyframe_points)
    if count == 0:
        return
    target.keyframe_points.clear()
    target.keyframe_points.add(count)
    for name, (dtype, width) in _KEY_FIELDS.items():
        values = np.empty(count * width, dtype)
        source.keyframe_points.foreach_get(name, values)
        target.keyframe_points.foreach_set(name, values)


def copy_editor_state(source: Any, target: Any) -> None:
    """Keep the same channels selected, hidden and unfolded when one action follows another."""
    for slot, _ in compat.slots(target):
        old = {(c.data_path, c.array_index): c for c in compat.fcurves(source, slot)}
        for new in compat.fcurves(target, slot):
            if before := old.get((new.data_path, new.array_index)):
                new.select, new.hide = before.select, before.hide
                for name in _GROUP_STATE if new.group and before.group else ():
                    setattr(new.group, name, getattr(before.group, name))


def discard(actions: list[Any]) -> None:
    present = set(bpy.data.actions)  # Purging unused data takes drafts too.
    bpy.data.batch_remove([action for action in actions if action in present])


def make_draft(action: Any, original: Any, report: dict[str, Any]) -> Job[Draft]:
    for each in (action, original):
        yield from records.refresh(each)
    keys, details = records.checksums(action, quick=True)
    checksums = {"fingerprint": keys, "details": details}
    checksums["original_fingerprint"] = "".join(records.checksums(original, quick=True))
    replaces, blocking = [], report["method"] == records.BLOCKING
    for earlier in records.results_from(original):
        yield from records.refresh(earlier)
        if records.is_blocking(earlier) == blocking and not records.is_touched(earlier, quick=True):
            replaces.append(earlier)
    return Draft(action, original, report, checksums, replaces)


def summary(outcomes: list[Outcome]) -> dict[str, Any]:
    """The report of an action, from the outcomes of its slots. The worst one speaks for all."""
    outcome = max(outcomes, key=lambda each: each.result.report.max_error_mm)
    report, settings = outcome.result.report, outcome.settings
    names, largest = outcome.source.clip.skeleton.names, report.errors_mm.max(axis=1)
    worst = [
        (
            names[node],
            float(largest[node]),
            report.first_frame + int(report.errors_mm[node].argmax()),
        )
        for node in np.argsort(-largest, kind="stable")[:WORST_BONES]
        if largest[node] > 0
    ]
    measure = {
        "tolerance": [settings.tolerance_length.amount, settings.tolerance_length.relative],
        "shell": [settings.shell_length.amount, settings.shell_length.relative],
        "contacts": settings.contacts,
    }
    notes = list(dict.fromkeys(note for each in outcomes for note in each.result.report.notes))
    if outcome.source.binding.owner.library:
        notes.append(
            "A linked rig forgets this action once the file is closed. Make a library override"
        )
    figures = report.as_dict() | {"worst_bones": worst, "measure": measure, "notes": notes}
    for name in ("keys_before", "keys_after"):
        if name in figures:
            figures[name] = sum(getattr(each.result.report, name) for each in outcomes)
    return figures | {"object": outcome.source.binding.object.name}


def put_in_place(drafts: list[Draft], playing: Any = None) -> None:
    """Play each draft wherever its original did, or a result that it replaces.

    Another earlier result gives way only if it is the `playing` action, and is never deleted.
    """
    first_original = playing and records.original_of(playing)
    for draft in drafts:
        result, original, record = draft.action, draft.original, draft.action.kinepack
        earlier = records.results_from(original)
        replaced = [
            each
            for each in earlier
            if each in draft.replaces and not records.is_touched(each, quick=True)
        ]
        for old in (original, *replaced):
            swap_action(old, result)
        if records.original_of(original) == first_original:
            swap_action(playing, result)
            copy_editor_state(playing, result)
            add_markers(result, playing)
            first_original = None
        record.serial = max((each.kinepack.serial for each in earlier), default=0) + 1
        record.had_fake_user = (
            earlier[0].kinepack.had_fake_user if earlier else original.use_fake_user
        )
        _remove_unused(replaced)
        result.name = _name_for(original, draft.report["method"] == records.BLOCKING)
        # Whichever of the two is not playing would otherwise be dropped when the file is saved.
        result.use_fake_user = True
        if not original.library:
            original.use_fake_user = True
        if draft.data is not None:
            result[records.PACKED] = base64.b64encode(draft.data).decode()
        record.original, record.report = original, json.dumps(draft.report)
        record.given_name, record.labels = result.name, records.labels_checksum(result)
        for name, checksum in draft.checksums.items():
            setattr(record, name, checksum)


def _name_for(original: Any, blocking: bool) -> str:
    own_name = records.is_renamed(original)
    name = original.name if own_name else records.original_of(original).name
    return f"{name} Blocking" if blocking else f"{name} Kinepack"


def _remove_unused(results: list[Any]) -> None:
    for result in results:
        if result.users <= result.use_fake_user:
            bpy.data.actions.remove(result)


def add_markers(result: Any, other: Any) -> None:
    marked = {marker.name for marker in result.pose_markers}
    for marker in other.pose_markers:
        if marker.name not in marked:
            result.pose_markers.new(marker.name).frame = marker.frame
