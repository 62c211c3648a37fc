"""F-curves to the core's curves and back, a whole array at a time."""

import zlib
from typing import Any

import numpy as np

from ...core.arrays import Floats, Ints, Mask
from ...core.motion.curve import BEZIER, Curve

FREE, AUTO, VECTOR, ALIGNED, AUTO_CLAMPED = range(5)  # Blender's numbers for handle types.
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
    return Curve(keys, left, right, interpolation, fcurve.extrapolation == "LINEAR")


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
    fixed_types = np.tile(np.where(_in_line(curve), ALIGNED, FREE).astype(np.int32), (2, 1))
    types = fixed_types.copy()
    if len(old):
        eased = (curve.interpolation > BEZIER).any()
        for name in _DETAILS if eased else ("type",):
            details[name][old] = _get(points, name, _DETAILS[name][0])[origins[old]]
    # A key that still has both its neighbours keeps its handle types.
    follows = (origins[:-1] >= 0) & (np.diff(origins) == 1)
    whole = np.append(origins[0] == 0, follows) & np.append(follows, origins[-1] == len(points) - 1)
    if whole.any() and len(old):
        for side, name in enumerate(("handle_left_type", "handle_right_type")):
            types[side, whole] = _get(points, name, np.int32)[origins[whole]]

    points.clear()
    points.add(len(curve))
    points.foreach_set("co", curve.keys.astype(np.float32).ravel())
    points.foreach_set("interpolation", curve.interpolation.astype(np.int32))
    for name, values in details.items():
        points.foreach_set(name, values)
    for name in ("select_control_point", "select_left_handle", "select_right_handle"):
        points.foreach_set(name, np.zeros(len(curve), bool))
    _set_handles(points, curve, types)
    # Blender recomputes automatic handles from their neighbours. Keep them only where that is safe.
    for attempt in range(3):
        if np.array_equal(types, fixed_types):
            break
        fcurve.update()
        moved = _moved(read_curve(fcurve), curve)
        if not moved.any():
            break
        types = np.where(moved | (attempt > 0), fixed_types, types)
        _set_handles(points, curve, types)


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
    points.foreach_set("handle_left_type", types[0])
    points.foreach_set("handle_right_type", types[1])
    points.foreach_set("handle_left", curve.left.astype(np.float32).ravel())
    points.foreach_set("handle_right", curve.right.astype(np.float32).ravel())


def _in_line(curve: Curve) -> Mask:
    back, out = curve.keys - curve.left, curve.right - curve.keys
    skew = np.abs(back[:, 1] * out[:, 0] - out[:, 1] * back[:, 0])
    sizes = np.abs(curve.values) + np.abs(back[:, 1]) + np.abs(out[:, 1])
    return skew <= 1e-6 * sizes * (back[:, 0] + out[:, 0])


def _moved(written: Curve, curve: Curve) -> Mask:
    """(keys,): where a handle that shapes the curve is not where it was put."""
    curved = curve.interpolation == BEZIER
    off_left, off_right = (
        ~np.isclose(a, b, rtol=3e-7, atol=1e-9).all(axis=1)
        for a, b in ((written.left, curve.left), (written.right, curve.right))
    )
    shapes_left = np.append(curve.extrapolates, curved[:-1])
    shapes_right = np.append(curved[:-1], curve.extrapolates)
    return (off_left & shapes_left) | (off_right & shapes_right)
