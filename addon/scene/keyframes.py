"""F-curves to the core's curves and back, a whole array at a time."""

import zlib
from typing import Any

import numpy as np
from scipy import ndimage

from ...core.arrays import Floats, Ints
from ...core.motion.auto_handles import EARLY_FRAMES, fixed_handle_types, recognised_handle_types
from ...core.motion.curve import ALIGNED, BEZIER, FREE, KEYFRAME, Curve

_SIDES = ("handle_left_type", "handle_right_type")
ROUNDING = 5e-7  # Of a key's frame or value: what Blender's 32-bit arithmetic leaves open.
SMOOTHING = "CONT_ACCEL"
MERGED_WITHIN = 0.011  # Frames, with a margin.
TYPE_TRIALS = 6  # How often Blender may find fault with handle types before all become fixed.
# What a key carries besides its shape, and what a new key gets.
_DETAILS = {
    "type": (np.int32, 0),
    "easing": (np.int32, 0),
    "back": (np.float32, 1.70158),
    "amplitude": (np.float32, 0.8),
    "period": (np.float32, 4.1),
}


def _get(points: Any, name: str, dtype: Any, width: int = 1) -> Any:
    values = np.empty(len(points) * width, dtype)
    points.foreach_get(name, values)
    return values.reshape(-1, width) if width > 1 else values


def read_curve(fcurve: Any) -> Curve:
    points = fcurve.keyframe_points
    keys = _get(points, "co", np.float32, 2).astype(float)
    interpolation = _get(points, "interpolation", np.int32).astype(np.uint8)
    left = _get(points, "handle_left", np.float32, 2)
    right = _get(points, "handle_right", np.float32, 2)
    extrapolates = fcurve.extrapolation == "LINEAR"
    return Curve(keys, left, right, interpolation, extrapolates, handle_types=_types(points))


def _types(points: Any) -> Ints:
    return np.array([_get(points, side, np.int32) for side in _SIDES], np.uint8).T


def fingerprint(fcurves: Any) -> str:
    """Changes when a key or a handle is edited."""
    checksum = 0
    for fcurve in fcurves:
        for name in ("co", "handle_left", "handle_right"):
            checksum = zlib.crc32(_get(fcurve.keyframe_points, name, np.float32, 2), checksum)
    return f"{checksum:08x}"


def write_curve(fcurve: Any, curve: Curve) -> None:
    """Replace an F-curve's keys. Those that `curve.origins` names keep their other details."""
    points = fcurve.keyframe_points
    origins = np.full(len(curve), -1) if curve.origins is None else curve.origins
    old = np.flatnonzero(origins >= 0)
    details = {name: np.full(len(curve), new, dtype) for name, (dtype, new) in _DETAILS.items()}
    types = _wanted_types(points, curve, origins)
    if len(old) and len(points):
        eased = (curve.interpolation > BEZIER).any()
        for name in _DETAILS if eased else ("type",):
            details[name][old] = _get(points, name, _DETAILS[name][0])[origins[old]]
    if curve.key_types is not None:
        plain = details["type"] == KEYFRAME
        details["type"][plain] = curve.key_types[plain]

    points.clear()
    points.add(len(curve))
    points.foreach_set("co", curve.keys.astype(np.float32).ravel())
    points.foreach_set("interpolation", curve.interpolation.astype(np.int32))
    for name, values in details.items():
        points.foreach_set(name, values)
    for name in ("select_control_point", "select_left_handle", "select_right_handle"):
        points.foreach_set(name, np.zeros(len(curve), bool))
    _set_types(fcurve, curve, types, origins)


def _wanted_types(points: Any, curve: Curve, origins: Ints) -> Ints:
    """(keys, 2). If the curve does not say, a key between its old neighbours keeps its own."""
    if curve.handle_types is not None:
        return curve.handle_types
    types = np.repeat(recognised_handle_types(curve)[:, None], 2, axis=1)
    follows = (origins[:-1] >= 0) & (np.diff(origins) == 1)
    whole = np.append(origins[0] == 0, follows) & np.append(follows, origins[-1] == len(points) - 1)
    if whole.any() and len(points):
        types[whole] = _types(points)[origins[whole]]
    return types


def _set_types(fcurve: Any, curve: Curve, wanted: Ints, origins: Ints) -> None:
    """Give the handles their places, and the wanted types wherever Blender leaves them there."""
    points = fcurve.keyframe_points
    if len(curve) == 1 and not curve.extrapolates:  # Its handles shape nothing.
        return _set_handles(points, curve, wanted)
    aligned = (wanted == ALIGNED).all(axis=1)
    fixed = fixed_handle_types(curve, aligned & (origins >= 0))[:, None]
    if (np.diff(curve.times) < MERGED_WITHIN).any():  # Blender would merge keys to work them out.
        return _set_handles(points, curve, np.where(wanted == FREE, FREE, fixed))
    types = np.where(aligned[:, None], fixed, wanted)
    lost = _try_types(fcurve, curve, types, fixed)
    # The fit follows Blender's usual smoothing. A curve keeps another only if that loses no more.
    if lost and (own := fcurve.auto_smoothing) != SMOOTHING:
        fcurve.auto_smoothing = SMOOTHING
        if _try_types(fcurve, curve, types, fixed) >= lost:
            fcurve.auto_smoothing = own
            _try_types(fcurve, curve, types, fixed)


def _try_types(fcurve: Any, curve: Curve, wanted: Ints, fixed: Ints) -> int:
    """Blender works some types of handle out anew. Those that it would move get a fixed type.

    Returns how many keys that happened to.
    """
    points = fcurve.keyframe_points
    types = wanted
    for _ in range(TYPE_TRIALS):
        _set_handles(points, curve, types)
        worked_out = ((types != fixed) & (types != FREE)).any(axis=1)
        if not worked_out.any():
            break
        fcurve.update()
        moved = _moved(points, curve) * worked_out
        if not moved.any():
            break
        # A handle that moves takes its neighbours along, less and less.
        around = np.pad(moved, 1)
        worst = (moved > 0) & (moved >= around[:-2]) & (moved >= around[2:])
        types = np.where(worst[:, None], fixed, types)
    else:
        types = np.repeat(fixed, 2, axis=1)
        _set_handles(points, curve, types)
    return int((types != wanted).any(axis=1).sum())


def write_samples(fcurve: Any, times: Floats, values: Floats, interpolation: Ints | int) -> None:
    """Replace an F-curve's keys with plain ones, as baking makes."""
    points = fcurve.keyframe_points
    points.clear()
    points.add(len(times))
    points.foreach_set("co", np.stack([times, values], axis=1).astype(np.float32).ravel())
    points.foreach_set("interpolation", np.broadcast_to(interpolation, len(times)).astype(np.int32))
    if len(times) == 1:  # Blender places the handles of all keys but a lone one.
        points[0].handle_left, points[0].handle_right = ((times[0] + s, values[0]) for s in (-1, 1))
    fcurve.update()


def _set_handles(points: Any, curve: Curve, types: Ints) -> None:
    for side, own in zip(_SIDES, types.T, strict=True):
        points.foreach_set(side, own.astype(np.int32))
    points.foreach_set("handle_left", curve.left.astype(np.float32).ravel())
    points.foreach_set("handle_right", curve.right.astype(np.float32).ravel())


def _moved(points: Any, curve: Curve) -> Floats:
    """(keys,): how far, beyond rounding, a handle that shapes the curve is from its place."""
    curved = curve.interpolation[:-1] == BEZIER
    sizes = ndimage.maximum_filter1d(np.abs(curve.keys), 3, axis=0)
    rounding = ROUNDING * np.maximum(sizes, [1, 0.1 * sizes[:, 1].max() + 1e-9])
    rounding[:, 0] = np.minimum(rounding[:, 0], ROUNDING * EARLY_FRAMES)
    # Blender lines a key's long handle up with its short one, which magnifies that one's rounding.
    gaps = np.diff(curve.times)
    ratios = np.maximum(gaps[1:] / gaps[:-1], gaps[:-1] / gaps[1:])
    rounding[1:-1, 1] *= 1 + ratios / 2
    moved = np.zeros(len(curve))
    for name, put, shapes in (
        ("handle_left", curve.left, np.append(curve.extrapolates, curved)),
        ("handle_right", curve.right, np.append(curved, curve.extrapolates)),
    ):
        off = np.abs(_get(points, name, np.float32, 2) - put)
        moved = np.maximum(moved, shapes * (off * (off > rounding)).sum(axis=1))
    return moved
