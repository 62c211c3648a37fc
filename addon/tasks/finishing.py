"""Apply and Revert: of an original and its result, one stays."""

from itertools import pairwise
from typing import Any

import bpy

from ...core.jobs import Job
from ..scene.bindings import swap_action
from . import records
from .checksums import OWN_PROPERTIES
from .results import add_markers


def look_over(results: list[Any]) -> Job[list[Any]]:
    """Work out the checksums that Apply and Revert go by, which takes longer than acting does."""
    for number, result in enumerate(results):
        yield from records.refresh_family(result)
        yield (number + 1) / len(results)
    return results


def why_not_applied(result: Any) -> str:
    """Apply must not take an original away that holds edits which the result lacks."""
    for later, original in pairwise(records.lineage(result)):
        if records.original_is_edited(later, quick=True):
            return f'"{original.name}" was edited after it was compressed. Compress it again'
    return ""


def apply(result: Any) -> list[str]:
    """The result takes its original's name, place, asset data and users, and the original goes.

    So do the edited results between the two, whose edits it holds. Returns notes.
    """
    originals, notes = records.lineage(result)[1:], []
    had_fake_user = [result, *originals][-2].kinepack.had_fake_user
    labelled = [each for each in originals[:-1] if records.is_adopted(each)]
    others = [other for each in originals for other in records.results_from(each)]
    others = [other for other in others if other != result and other not in originals]
    spare = [each for each in others if not records.is_touched(each, quick=True)]
    spare = [each for each in spare if not records.is_blocking(each)]
    notes += [records.kept_note(each) for each in (*labelled, *others) if each not in spare]
    for action in (result, *originals[:-1], *others):
        records.forget(action)
    for old in (*originals, *spare):
        swap_action(old, result)
    for old in spare:
        old.user_remap(result)
        bpy.data.actions.remove(old)
    for original in originals:
        if original in labelled:
            continue
        _inherit(result, original)
        name = original.name
        original.user_remap(result)
        if not original.library:
            bpy.data.actions.remove(original)
    result.name = name
    result.use_fake_user = False
    result.use_fake_user = bool(had_fake_user or result.asset_data or not result.users)
    return notes


def _inherit(result: Any, original: Any) -> None:
    """Take over what the user has put on the original, where the result has none of its own."""
    if original.asset_data and not result.asset_data:
        result.asset_mark()
        result.asset_data = original.asset_data
        if original.preview and all(original.preview.image_size):
            preview = result.preview_ensure()
            preview.image_size = original.preview.image_size
            preview.image_pixels = original.preview.image_pixels
    for name in set(original.keys()) - set(result.keys()) - OWN_PROPERTIES:
        result[name] = original[name]
    add_markers(result, original)


def revert(result: Any) -> list[str]:
    """The action that the result was made from plays again, and the result goes.

    One that the user has touched stays, as an ordinary action. Returns notes.
    """
    original, had_fake_user = result.kinepack.original, result.kinepack.had_fake_user
    touched, notes = records.is_touched(result, quick=True), []
    swap_action(result, original)
    records.forget(result)
    if touched:
        result.use_fake_user = True
        notes.append(records.kept_note(result))
    else:
        result.user_remap(original)
        bpy.data.actions.remove(result)
    for other in records.results_from(original):  # Or it would count as the latest result now.
        records.forget(other)
        notes.append(records.kept_note(other))
    if not original.library:
        original.use_fake_user = False
        original.use_fake_user = bool(had_fake_user or original.asset_data or not original.users)
    return notes
