"""Checksums that tell whether the user has changed an action. Files keep them.

So how each is worked out must never change. A wider one gets a new prefix, and the old one stays
for the records that have it.
"""

import zlib
from typing import Any

import numpy as np

from ...core.jobs import Job, run
from ..scene import compat
from ..scene.key_tables import all_fcurves, read_table
from ..scene.keyframes import fingerprint
from . import watching

PREFIX = "3:"  # Of those that cover every property. Format versions 1 and 2 have none.
OWN_PROPERTIES = {"kinepack", "_kinepack_kpk", "_kinepack_history", "_kinepack_poses"}
KEY_POSE = "Key Pose "  # How the markers that Key Poses adds begin.
_CURVE_STATE = ("data_path", "array_index", "mute", "lock", "extrapolation", "auto_smoothing")
_ONLY_SHOWN = {"rna_type", "active", "show_expanded", "is_valid"}


def curves_checksum(action: Any, quick: bool = False) -> str:
    """The checksum of its curves. `quick` trusts the last one until Blender reports a change."""
    if not quick:
        watching.forget(action)
    return watching.remembered(action, "curves", lambda: run(_summing(action)))


def refresh(action: Any) -> Job[None]:
    """Work the checksum out afresh and in steps, so that `quick` can be trusted afterwards."""
    checksum = yield from _summing(action)
    watching.forget(action)
    watching.remembered(action, "curves", lambda: checksum)


def _summing(action: Any) -> Job[str]:
    checksum = 0
    for _, fcurve in all_fcurves(action):
        group = fcurve.group
        state = [getattr(fcurve, name) for name in _CURVE_STATE]
        state += [group and (group.name, group.mute, group.lock)]
        state += [tuple(fcurve.color) if fcurve.color_mode == "CUSTOM" else fcurve.color_mode]
        state += map(_properties, fcurve.modifiers)
        checksum = zlib.crc32(repr(state).encode() + read_table(fcurve).tobytes(), checksum)
    yield None
    return f"{PREFIX}{checksum:08x}"


def _properties(struct: Any) -> list[Any]:
    """Every value of a curve modifier, with those of an envelope's points."""
    values = []
    for prop in struct.bl_rna.properties:
        if prop.identifier not in _ONLY_SHOWN:
            value = getattr(struct, prop.identifier)
            if prop.type == "COLLECTION":
                value = list(map(_properties, value))
            values.append(tuple(value) if getattr(prop, "is_array", False) else value)
    return values


def labels_checksum(action: Any) -> str:
    """The checksum of what a user can put on an action without changing its curves."""
    names = sorted(set(action.keys()) - OWN_PROPERTIES)
    values = [_plain(action[name]) for name in names]
    return f"{PREFIX}{zlib.crc32(repr([_labels(action), values]).encode()):08x}"


def _plain(value: Any) -> Any:
    for conversion in ("to_dict", "to_list"):
        if hasattr(value, conversion):
            return getattr(value, conversion)()
    return getattr(value, "name", value)


def _labels(action: Any) -> list[Any]:
    markers = [(m.name, m.frame) for m in action.pose_markers if not m.name.startswith(KEY_POSE)]
    custom = sorted(set(action.keys()) - OWN_PROPERTIES)
    manual_range = tuple(action.frame_range) if action.use_frame_range else None
    return [markers, custom, manual_range, action.use_cyclic]


def labels_match(action: Any, stored: str) -> bool:
    """Whether the action's labels are as they were when a checksum of any version was taken."""
    if stored.startswith(PREFIX):
        return stored == labels_checksum(action)
    return stored in ("", f"{zlib.crc32(repr(_labels(action)).encode()):08x}")


def curves_match(action: Any, stored: str, quick: bool) -> bool:
    """Whether the action's curves are as they were when a checksum of any version was taken."""
    if stored.startswith(PREFIX):
        return stored == curves_checksum(action, quick)
    if not quick:
        watching.forget(action)
    # Version 1 has the checksum of the keys alone, which version 2 goes on from.
    return watching.remembered(action, "version 2", lambda: _version_2(action)).startswith(stored)


def _version_2(action: Any) -> str:
    keys = "".join(fingerprint(compat.fcurves(action, slot)) for slot, _ in compat.slots(action))
    names = ["type", "mute", "influence", "frame_start", "frame_end", "mode_before", "mode_after"]
    names += ["strength", "scale", "phase", "offset", "amplitude", "frame_step", "min_y", "max_y"]
    details = 0
    for _, fcurve in all_fcurves(action):
        table = read_table(fcurve)[: len(fcurve.keyframe_points)]
        for name in ("interpolation", "easing", "type"):
            details = zlib.crc32(table[name].astype(np.int32), details)
        muted = fcurve.mute or bool(fcurve.group and fcurve.group.mute)
        modifiers = [[getattr(each, name, None) for name in names] for each in fcurve.modifiers]
        details = zlib.crc32(repr([muted, fcurve.extrapolation, *modifiers]).encode(), details)
    return f"{keys}{details:08x}"
