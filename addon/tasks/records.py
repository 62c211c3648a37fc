"""What a .blend keeps about a compressed action: its original, its report, and what has changed.

A result points to its original. In files of earlier releases that can itself be a result, which
the user had edited, so results can form a chain.
"""

import atexit
import json
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import bpy
from bpy.props import BoolProperty, IntProperty, PointerProperty, StringProperty

from ...core.jobs import Job
from ..scene.bindings import lineage
from ..scene.tolerances import tolerance_property
from . import checksums

# Two custom properties of a result, both in Base64. A baked one has the .kpk that it was decoded
# from, and each has what `core/pipeline/history.py` packs.
PACKED = "_kinepack_kpk"
HISTORY = "_kinepack_history"
KEY_POSE = checksums.KEY_POSE
# The methods in the reports of Block Action, and of Clean Up on an action that is not compressed.
BLOCKING = "blocking"
CLEANING = "clean"


class KinepackRecord(bpy.types.PropertyGroup):
    """What a result keeps. The names are stored in users' files: never change or reuse one."""

    __annotations__ = {
        "original": PointerProperty(type=bpy.types.Action),
        "serial": IntProperty(),
        "fingerprint": StringProperty(),
        "report": StringProperty(),
        # How things stood when it was written. Results of release 1 have none of these.
        "details": StringProperty(),  # Only release 2 has this, as the end of its fingerprint.
        "labels": StringProperty(),
        "given_name": StringProperty(),
        "original_fingerprint": StringProperty(),
        "had_fake_user": BoolProperty(default=True),  # Said of the original.
        "preview": BoolProperty(),  # Live Preview's, and no result.
    }


def is_registered() -> bool:
    """Whether records can be read. The command line works without the rest of the add-on."""
    return hasattr(bpy.types.Action, "kinepack")


def register() -> None:
    """Add the properties that files keep on actions and bones. Do this before a file is opened."""
    if not is_registered():
        types: Any = bpy.types
        bpy.utils.register_class(KinepackRecord)
        types.Action.kinepack = PointerProperty(type=KinepackRecord)
        types.PoseBone.kinepack_own_tolerance = tolerance_property()
        # Blender as a module does not shut down while a class is registered, and 4.5 then hangs.
        if not bpy.app.binary_path:
            atexit.register(unregister)


def unregister() -> None:
    """Take those properties away again. Their values stay in the file."""
    atexit.unregister(unregister)
    types: Any = bpy.types
    del types.Action.kinepack, types.PoseBone.kinepack_own_tolerance
    bpy.utils.unregister_class(KinepackRecord)


def all_results() -> list[Any]:
    """Every result in the file. It registers the records, which the command line has not done."""
    register()
    actions: Any = bpy.data.actions
    return [a for a in actions if a.kinepack.original and not (a.kinepack.preview or a.library)]


def latest_results() -> list[Any]:
    """For each original, the result that Apply and Revert would act on."""
    known = results_by_original()
    return [result_of(action, known) for action in known if not action.kinepack.original]


def results_from(action: Any) -> list[Any]:
    return [result for result in all_results() if result.kinepack.original == action]


def original_of(action: Any) -> Any:
    return lineage(action)[-1]


def results_by_original() -> dict[Any, list[Any]]:
    """For each action that has results, those results, with the latest last."""
    found: dict[Any, list[Any]] = {}
    for result in sorted(all_results(), key=lambda result: result.kinepack.serial):
        found.setdefault(result.kinepack.original, []).append(result)
    return found


def result_of(action: Any, known: Mapping[Any, list[Any]] | None = None) -> Any:
    """The latest result that comes from the action, else the action if it is one, else None.

    Whoever asks about many actions saves time by giving what `results_by_original` has found.
    """
    known = results_by_original() if known is None else known
    chain = [action]
    while later := [result for result in known.get(chain[-1], ()) if result not in chain]:
        chain.append(later[-1])
    return chain[-1] if len(lineage(chain[-1])) > 1 else None


def report_of(action: Any) -> dict[str, Any]:
    return parsed(action.kinepack.report)


@lru_cache(maxsize=1024)
def parsed(text: str) -> dict[str, Any]:
    try:
        return dict(json.loads(text))
    except (ValueError, TypeError):
        return {}


def is_blocking(result: Any) -> bool:
    return report_of(result).get("method") == BLOCKING


def refresh_family(action: Any) -> Job[None]:
    """Work out afresh the checksums of an original and its results, so `quick` can be trusted."""
    for each in lineage(result_of(action) or action)[1:]:
        for member in (each, *results_from(each)):
            yield from checksums.refresh(member)


def is_edited(result: Any, quick: bool = False) -> bool:
    """Whether its curves are no longer as Kinepack wrote them."""
    record = result.kinepack
    return not checksums.curves_match(result, record.fingerprint + record.details, quick)


def original_is_edited(result: Any, quick: bool = False) -> bool:
    """Whether the action that it was made from has been edited since. Release 1 cannot tell."""
    record = result.kinepack
    stored = record.original_fingerprint
    return bool(stored) and not checksums.curves_match(record.original, stored, quick)


def has_edits(result: Any, quick: bool = False) -> bool:
    """Whether it holds work of the user's, of this round or of an earlier one."""
    if report_of(result).get("has_edits") or is_edited(result, quick):
        return True
    return not checksums.labels_match(result, result.kinepack.labels)


def is_renamed(result: Any) -> bool:
    record = result.kinepack
    if record.given_name:
        return bool(result.name != record.given_name)
    return bool(record.original) and result.name != f"{record.original.name} Kinepack"


def is_adopted(result: Any) -> bool:
    """Whether the user has made it an action of their own, by a name or an asset mark."""
    return is_renamed(result) or bool(result.asset_data)


def is_touched(result: Any, quick: bool = False) -> bool:
    """Whether deleting it would lose anything of the user's."""
    return is_adopted(result) or has_edits(result, quick)


def kept_note(action: Any) -> str:
    """Tell the user that a former result has not been deleted."""
    return f'"{action.name}" stays in the file as an action of its own'


def forget(action: Any) -> None:
    """Make a result an ordinary action."""
    record = action.kinepack
    record.original = None
    for prop in record.bl_rna.properties:
        if prop.identifier not in ("rna_type", "name", "original"):
            record.property_unset(prop.identifier)
    for name in (PACKED, HISTORY):
        if name in action:
            del action[name]
