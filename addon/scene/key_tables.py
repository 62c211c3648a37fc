"""Reads and writes F-curves exactly, with everything that their keys carry."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...core.arrays import Floats, Mask
from ...core.motion import stretches
from ...core.motion.curve import Curve
from ...core.motion.key_tables import KEY, KeyTable, as_table, times_of
from ...core.pipeline.history import CurveKey
from . import compat

_SELECTION = ("select_control_point", "select_left_handle", "select_right_handle")
# Blender hands over whole arrays only in these types.
_FIELDS = [
    (name, np.float32 if KEY[name].base.kind == "f" else np.int32, KEY[name].shape)
    for name in KEY.names or ()
]


def all_fcurves(action: Any) -> Iterator[tuple[CurveKey, Any]]:
    """Each F-curve of each slot. A slot is known by its place, which outlasts a new name."""
    for place, (slot, _) in enumerate(compat.slots(action)):
        for fcurve in compat.fcurves(action, slot):
            yield (place, fcurve.data_path, fcurve.array_index), fcurve


def slot_place(action: Any, slot: str) -> int:
    """The place of a slot among its action's."""
    return [identifier for identifier, _ in compat.slots(action)].index(slot)


def read_table(fcurve: Any) -> KeyTable:
    """The keys of an F-curve. Samples are read as keys that are joined by straight lines."""
    points = fcurve.keyframe_points
    count = len(points)
    if not count and len(fcurve.sampled_points):
        samples = np.empty((len(fcurve.sampled_points), 2), np.float32)
        fcurve.sampled_points.foreach_get("co", samples.ravel())
        return as_table(Curve.linear(*samples.T.astype(float)))
    table = np.empty(count, KEY)
    for name, dtype, shape in _FIELDS:
        values = np.empty((count, *shape), dtype)
        points.foreach_get(name, values.ravel())
        table[name] = values
    return table


def write_table(fcurve: Any, table: KeyTable) -> None:
    """Replace the keys of an F-curve. None of the new ones is selected."""
    if len(fcurve.sampled_points):
        fcurve.convert_to_keyframes(0, 1)
    points = fcurve.keyframe_points
    points.clear()
    points.add(len(table))
    for name, dtype, _ in _FIELDS:
        points.foreach_set(name, table[name].astype(dtype).ravel())
    for name in _SELECTION:
        points.foreach_set(name, np.zeros(len(table), bool))


def selected_stretches(fcurve: Any) -> Floats:
    """The stretches in which two or more keys in a row are selected."""
    selected = _selected(fcurve)
    if not selected.any():
        return stretches.NEVER
    return stretches.between(times_of(read_table(fcurve)), selected[:-1] & selected[1:])


def selected_frames(fcurve: Any) -> Floats:
    """The frames of the selected keys."""
    return (
        times_of(read_table(fcurve))[_selected(fcurve)] if _selected(fcurve).any() else np.zeros(0)
    )


def _selected(fcurve: Any) -> Mask:
    selected = np.empty(len(fcurve.keyframe_points), bool)
    fcurve.keyframe_points.foreach_get(_SELECTION[0], selected)
    return selected


def select_keys(fcurve: Any, chosen: Floats) -> None:
    """Select the keys in these stretches, and no others."""
    selected = stretches.covers(chosen, times_of(read_table(fcurve)))
    for name in _SELECTION:
        fcurve.keyframe_points.foreach_set(name, selected)
