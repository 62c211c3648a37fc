"""What a .blend keeps about a compressed action: its original, its report, and what has changed.

A result points to the action that it was made from. That is an original, or else an earlier result
that the user has edited, so results can form a chain.
"""

import json
import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import bpy
import numpy as np

from ...core.jobs import Job
from ...core.lengths import Length
from ...core.settings import Settings
from ..scene import compat
from ..scene.bindings import Binding
from ..scene.keyframes import fingerprint
from . import watching

PACKED = "_kinepack_kpk"  # On a baked action: the .kpk that it was decoded from, in Base64.
KEY_POSE = "Key Pose "  # How the markers that Key Poses adds begin.
BLOCKING = "blocking"  # The method in the report of Block Action.


def all_results() -> list[Any]:
    actions: Any = bpy.data.actions
    return [a for a in actions if a.kinepack.original and not (a.kinepack.preview or a.library)]


def latest_results() -> list[Any]:
    """For each original, the result that Apply and Revert would act on."""
    latest: dict[Any, Any] = {}
    for result in sorted(all_results(), key=lambda result: result.kinepack.serial):
        latest[result.kinepack.original] = result
    found = []
    for result in (latest[action] for action in latest if not action.kinepack.original):
        while result in latest:
            result = latest[result]
        found.append(result)
    return found


def results_from(action: Any) -> list[Any]:
    return [result for result in all_results() if result.kinepack.original == action]


def lineage(action: Any) -> list[Any]:
    """The action, the one that it was made from, and so on back to the first original."""
    chain = [action]
    # Remap Users can tie an action to itself.
    while (earlier := chain[-1].kinepack.original) and earlier not in chain:
        chain.append(earlier)
    return chain


def original_of(action: Any) -> Any:
    return lineage(action)[-1]


def result_of(action: Any) -> Any:
    """The latest result that comes from the action, else the action if it is one, else None."""
    chain = [action]
    while later := [result for result in results_from(chain[-1]) if result not in chain]:
        chain.append(max(later, key=lambda result: result.kinepack.serial))
    return chain[-1] if len(lineage(chain[-1])) > 1 else None


def source_of(action: Any, quick: bool = False) -> Any:
    """What to compress or export in this action's place, so that no edit is lost.

    It is the original while the result is as Kinepack wrote it, since errors would add up, and
    the result once the user has edited that.
    """
    if action.kinepack.preview and action.kinepack.original:
        return source_of(action.kinepack.original, quick)
    result = result_of(action)
    if result is None:
        return action
    original = result.kinepack.original
    if action == original and original_is_edited(result, quick):
        return original
    return result if is_edited(result, quick) else original


def clip_name(source: Any) -> str:
    """What an exported action is called: an edited result stands in under its original's name."""
    original = original_of(source)
    stands_in = source_of(original) == source and not is_renamed(source)
    return str(original.name if stands_in else source.name)


def from_original(binding: Binding) -> Binding:
    return replace(binding, action=original_of(binding.action))


def from_source(binding: Binding) -> Job[Binding]:
    yield from refresh_family(binding.action)
    return replace(binding, action=source_of(binding.action, quick=True))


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


def measured_with(action: Any) -> Settings:
    """The settings that decide how a result's error is measured."""
    measure = report_of(action).get("measure")
    if not measure:
        return Settings()
    tolerance, shell = (Length(*measure[name]) for name in ("tolerance", "shell"))
    return Settings(tolerance=tolerance, shell=shell, contacts=measure["contacts"])


def keys_checksum(action: Any) -> str:
    """Of keys and handles. Files keep it, so how it is worked out must not change."""
    return "".join(fingerprint(compat.fcurves(action, slot)) for slot, _ in compat.slots(action))


def details_checksum(action: Any) -> str:
    """Of what an animator can set on curves and keys besides their places."""
    checksum = 0
    for slot, _ in compat.slots(action):
        for fcurve in compat.fcurves(action, slot):
            points = fcurve.keyframe_points
            numbers = np.empty(len(points), np.int32)
            for name in ("interpolation", "easing", "type"):
                points.foreach_get(name, numbers)
                checksum = zlib.crc32(numbers, checksum)
            muted = fcurve.mute or bool(fcurve.group and fcurve.group.mute)
            state = [muted, fcurve.extrapolation, *map(_modifier_state, fcurve.modifiers)]
            checksum = zlib.crc32(repr(state).encode(), checksum)
    return f"{checksum:08x}"


def _modifier_state(modifier: Any) -> list[Any]:
    names = ["type", "mute", "influence", "frame_start", "frame_end", "mode_before", "mode_after"]
    names += ["strength", "scale", "phase", "offset", "amplitude", "frame_step", "min_y", "max_y"]
    return [getattr(modifier, name, None) for name in names]


def labels_checksum(action: Any) -> str:
    """Of what a user can put on an action without changing its curves."""
    markers = [(m.name, m.frame) for m in action.pose_markers if not m.name.startswith(KEY_POSE)]
    custom = sorted(set(action.keys()) - {"kinepack", PACKED})
    manual_range = tuple(action.frame_range) if action.use_frame_range else None
    return f"{zlib.crc32(repr([markers, custom, manual_range, action.use_cyclic]).encode()):08x}"


def checksums(action: Any, quick: bool = False) -> tuple[str, str]:
    """Of keys and of details. `quick` takes the last ones unless Blender has reported a change."""
    if not quick:
        watching.forget(action)
    keys, details = (_remembered_checksum(action, of) for of in (keys_checksum, details_checksum))
    return keys, details


def _remembered_checksum(action: Any, work_out: Callable[[Any], str]) -> str:
    return watching.remembered(action, work_out.__name__, lambda: work_out(action))


def refresh(action: Any) -> Job[None]:
    """Work out its checksums afresh and in steps, so that `quick` can be trusted after."""
    watching.forget(action)
    _remembered_checksum(action, keys_checksum)
    yield None
    _remembered_checksum(action, details_checksum)
    yield None


def refresh_family(action: Any) -> Job[None]:
    """The same for all that `source_of`, Apply and Revert look at."""
    for each in lineage(result_of(action) or action)[1:]:
        for member in (each, *results_from(each)):
            yield from refresh(member)


def is_edited(result: Any, quick: bool = False) -> bool:
    """Whether its curves are no longer as Kinepack wrote them."""
    record, (keys, details) = result.kinepack, checksums(result, quick)
    return keys != record.fingerprint or record.details not in ("", details)


def original_is_edited(result: Any, quick: bool = False) -> bool:
    """Whether the action that it was made from has been edited since."""
    record = result.kinepack
    if not record.original_fingerprint:  # Release 1 did not keep it.
        return False
    return bool("".join(checksums(record.original, quick)) != record.original_fingerprint)


def is_renamed(result: Any) -> bool:
    record = result.kinepack
    if record.given_name:
        return bool(result.name != record.given_name)
    return bool(record.original) and result.name != f"{record.original.name} Kinepack"


def is_labelled(result: Any) -> bool:
    """Whether the user has made it their own by a name, an asset mark, markers or the like."""
    labels = result.kinepack.labels
    if is_renamed(result) or result.asset_data:
        return True
    return bool(labels) and labels != labels_checksum(result)


def is_touched(result: Any, quick: bool = False) -> bool:
    return is_labelled(result) or is_edited(result, quick)


def forget(action: Any) -> None:
    """Make a result an ordinary action."""
    record = action.kinepack
    record.original = None
    for prop in record.bl_rna.properties:
        if prop.identifier not in ("rna_type", "name", "original"):
            record.property_unset(prop.identifier)
    if PACKED in action:
        del action[PACKED]
