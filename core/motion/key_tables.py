"""An F-curve's keys with everything that an animator can set on them, as one NumPy record each."""

import zlib

import numpy as np

from ..arrays import Floats, Ints
from . import stretches
from .curve import ALIGNED, ON_KEY, Curve
from .stored import spliced

# The fields have Blender's names. Files store tables in this layout, so it must not change.
KEY = np.dtype(
    [
        ("co", "<f4", 2),
        ("handle_left", "<f4", 2),
        ("handle_right", "<f4", 2),
        ("back", "<f4"),
        ("amplitude", "<f4"),
        ("period", "<f4"),
        ("handle_left_type", "u1"),
        ("handle_right_type", "u1"),
        ("interpolation", "u1"),
        ("easing", "u1"),
        ("type", "u1"),
    ]
)
# What a key has besides its shape, with the values that Blender gives a new one.
DETAILS = {"back": 1.70158, "amplitude": 0.8, "period": 4.1, "easing": 0, "type": 0}
KeyTable = np.ndarray  # (keys,) of KEY, in time order


def checksum(table: KeyTable) -> int:
    """A number that changes with anything in the table."""
    return zlib.crc32(table.tobytes())


def times_of(table: KeyTable) -> Floats:
    """The frames of the keys."""
    return table["co"][:, 0].astype(float)


def as_curve(table: KeyTable) -> Curve:
    """The shape of the keys."""
    types = np.stack([table["handle_left_type"], table["handle_right_type"]], axis=1)
    keys, left, right = (table[n].astype(float) for n in ("co", "handle_left", "handle_right"))
    return Curve(keys, left, right, table["interpolation"].copy(), handle_types=types)


def as_table(curve: Curve, *sources: KeyTable) -> KeyTable:
    """The keys of a curve. Each has the details of the last source with a key on its frame."""
    table = np.zeros(len(curve), KEY)
    table["co"] = curve.keys
    table["handle_left"] = curve.left
    table["handle_right"] = curve.right
    table["interpolation"] = curve.interpolation
    types = np.full((len(curve), 2), ALIGNED) if curve.handle_types is None else curve.handle_types
    table["handle_left_type"], table["handle_right_type"] = types.T
    for name, value in DETAILS.items():
        table[name] = value
    for source in sources:
        twins = keys_on(times_of(source), curve.times)
        for name in DETAILS:
            table[name][twins >= 0] = source[name][twins[twins >= 0]]
    return table


def keys_on(key_times: Floats, times: Floats) -> Ints:
    """For each time, the index of the key that is on it, or -1."""
    after = np.searchsorted(key_times, times - ON_KEY)
    found = np.concatenate((key_times, (np.inf,)))[after] <= times + ON_KEY
    return np.where(found, after, -1)


def spliced_table(outer: KeyTable, inner: KeyTable, keep: Floats) -> KeyTable:
    """The `inner` keys exactly in the stretches to `keep`, ends included, and else the `outer`."""
    if not len(keep):
        return outer
    if stretches.is_always(keep) or not len(outer) or not len(inner):
        return inner
    curve = spliced(as_curve(inner), as_curve(outer), stretches.complement(keep))
    return as_table(curve, outer, inner[stretches.covers(keep, times_of(inner))])
