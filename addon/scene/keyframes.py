"""F-curves to the core's curves and back, many curves at a time."""

import itertools
import zlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from ...core.arrays import Floats, Ints, Mask
from ...core.motion.auto_handles import EARLY_FRAMES, fixed_handle_types, recognised_handle_types
from ...core.motion.curve import ALIGNED, BEZIER, FREE, KEYFRAME, Curve
from ...core.motion.curve_chain import CurveChain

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


class _Keys:
    """The keys of some F-curves, as arrays in which the curves lie end to end."""

    def __init__(self, fcurves: Sequence[Any]) -> None:
        self._points = [fcurve.keyframe_points for fcurve in fcurves]
        self.starts = [0, *itertools.accumulate(map(len, self._points))]
        self.parts = list(itertools.starmap(slice, itertools.pairwise(self.starts)))

    def get(self, name: str, dtype: Any, *shape: int) -> Any:
        values = np.empty((self.starts[-1], *shape), dtype)
        for points, part in zip(self._points, self.parts, strict=True):
            points.foreach_get(name, values[part].ravel())
        return values

    def set(self, name: str, values: Any, dtype: Any) -> None:
        values = values.astype(dtype)
        for points, part in zip(self._points, self.parts, strict=True):
            points.foreach_set(name, values[part].ravel())

    def handle_types(self) -> Ints:
        return np.stack([self.get(side, np.int32) for side in _SIDES], axis=1).astype(np.uint8)

    def set_handles(self, curve: Curve, types: Ints) -> None:
        for side, own in zip(_SIDES, types.T, strict=True):
            self.set(side, own, np.int32)
        self.set("handle_left", curve.left, np.float32)
        self.set("handle_right", curve.right, np.float32)


def read_curves(fcurves: Sequence[Any]) -> list[Curve]:
    """Return the keys of each F-curve."""
    stored = _Keys(fcurves)
    keys = stored.get("co", np.float32, 2).astype(float)
    left = stored.get("handle_left", np.float32, 2)
    right = stored.get("handle_right", np.float32, 2)
    interpolation = stored.get("interpolation", np.int32).astype(np.uint8)
    types = stored.handle_types()
    return [
        Curve(
            keys[part],
            left[part],
            right[part],
            interpolation[part],
            extrapolates=fcurve.extrapolation == "LINEAR",
            handle_types=types[part],
        )
        for fcurve, part in zip(fcurves, stored.parts, strict=True)
    ]


def read_curve(fcurve: Any) -> Curve:
    return read_curves([fcurve])[0]


def fingerprint(fcurves: Any) -> str:
    """Return a checksum that changes when a key or a handle is edited."""
    checksum = 0
    for fcurve in fcurves:
        points = fcurve.keyframe_points
        values = np.empty(2 * len(points), np.float32)
        for name in ("co", "handle_left", "handle_right"):
            points.foreach_get(name, values)
            checksum = zlib.crc32(values.data, checksum)
    return f"{checksum:08x}"


def write_curve(fcurve: Any, curve: Curve) -> None:
    write_curves([fcurve], [curve])


def write_curves(fcurves: Sequence[Any], curves: Sequence[Curve]) -> None:
    """Replace each F-curve's keys. Those that a curve's `origins` name keep their other details."""
    curves = list(map(_completed, fcurves, curves))
    chain = CurveChain.of_reduced(curves)
    details = _details(fcurves, curves, chain)
    for fcurve, curve in zip(fcurves, curves, strict=True):
        fcurve.keyframe_points.clear()
        fcurve.keyframe_points.add(len(curve))
    keys = _Keys(fcurves)
    keys.set("co", chain.keys, np.float32)
    keys.set("interpolation", chain.interpolation, np.int32)
    for name, values in details.items():
        keys.set(name, values, values.dtype)
    for name in ("select_control_point", "select_left_handle", "select_right_handle"):
        keys.set(name, np.zeros(len(chain.keys)), bool)

    types, fixed, needs_trial = _first_types(chain)
    keys.set_handles(chain.whole, types)
    for number in np.flatnonzero(needs_trial).tolist():
        part = keys.parts[number]
        _settle_types(fcurves[number], curves[number], types[part], fixed[part])


def _completed(fcurve: Any, curve: Curve) -> Curve:
    """Return the curve with origins and handle types.

    If the curve names no types, a key between its old neighbours keeps its own.
    """
    if curve.origins is not None and curve.handle_types is not None:
        return curve
    origins = np.full(len(curve), -1) if curve.origins is None else curve.origins
    types = curve.handle_types
    if types is None:
        count = len(fcurve.keyframe_points)
        types = np.repeat(recognised_handle_types(curve)[:, None], 2, axis=1)
        follows = (origins[:-1] >= 0) & (np.diff(origins) == 1)
        whole = np.append(origins[0] == 0, follows) & np.append(follows, origins[-1] == count - 1)
        if whole.any() and count:
            types[whole] = _Keys([fcurve]).handle_types()[origins[whole]]
    return replace(curve, origins=origins, handle_types=types)


def _details(fcurves: Sequence[Any], curves: list[Curve], chain: CurveChain) -> dict[str, Any]:
    """Return what each key of the chain carries besides its shape."""
    stored = _Keys(fcurves)
    old = (chain.origins >= 0) & (np.diff(stored.starts) > 0)[chain.numbers]
    places = np.array(stored.starts)[chain.numbers] + chain.origins
    eased = np.logical_or.reduceat(chain.interpolation > BEZIER, chain.firsts)[chain.numbers]
    details = {}
    for name, (dtype, new) in _DETAILS.items():
        details[name] = np.full(len(old), new, dtype)
        carried = old if name == "type" else old & eased
        if carried.any():
            details[name][carried] = stored.get(name, dtype)[places[carried]]
    for first, curve in zip(chain.firsts.tolist(), curves, strict=True):
        if curve.key_types is not None:
            types = details["type"][first : first + len(curve)]
            np.copyto(types, curve.key_types, where=types == KEYFRAME)
    return details


def _first_types(chain: CurveChain) -> tuple[Ints, Ints, Mask]:
    """Return the handle types (keys, 2) to try, and those (keys, 1) that would not move a handle.

    Also return the curves on which Blender has to show whether it leaves the handles in place.
    """
    wanted = chain.handle_types
    aligned = (wanted == ALIGNED).all(axis=1)
    fixed = fixed_handle_types(chain.whole, aligned & (chain.origins >= 0))[:, None]
    types = np.where(aligned[:, None], fixed, wanted)

    # Blender would merge keys that lie this close, to work their handles out.
    close = (np.diff(chain.times, append=np.inf) < MERGED_WITHIN) & chain.leads_on
    crowded = np.logical_or.reduceat(close, chain.firsts)[chain.numbers, None]
    types = np.where(crowded & (wanted != FREE), fixed, types)
    # The handles of a lone key shape nothing.
    lone = (chain.firsts == chain.lasts) & ~chain.extrapolates
    types = np.where(lone[chain.numbers, None], wanted, types)
    needs_trial = np.logical_or.reduceat(_worked_out(types, fixed), chain.firsts) & ~lone
    return types, fixed, needs_trial


def _worked_out(types: Ints, fixed: Ints) -> Mask:
    """Return (keys,): those whose handles Blender works out anew."""
    return np.asarray(((types != fixed) & (types != FREE)).any(axis=1))


def _settle_types(fcurve: Any, curve: Curve, wanted: Ints, fixed: Ints) -> None:
    """Give the handles the wanted types wherever Blender then leaves them in their places."""
    lost = _try_types(fcurve, curve, wanted, fixed)
    # The fit follows Blender's usual smoothing. A curve keeps another only if that loses no more.
    if lost and (own := fcurve.auto_smoothing) != SMOOTHING:
        fcurve.auto_smoothing = SMOOTHING
        if _try_types(fcurve, curve, wanted, fixed) >= lost:
            fcurve.auto_smoothing = own
            _try_types(fcurve, curve, wanted, fixed)


def _try_types(fcurve: Any, curve: Curve, wanted: Ints, fixed: Ints) -> int:
    """Blender works some types of handle out anew. Those that it would move get a fixed type.

    Returns how many keys that happened to.
    """
    keys = _Keys([fcurve])
    types = wanted
    for _ in range(TYPE_TRIALS):
        keys.set_handles(curve, types)
        worked_out = _worked_out(types, fixed)
        if not worked_out.any():
            break
        fcurve.update()
        moved = _moved(keys, curve) * worked_out
        if not moved.any():
            break
        # A handle that moves takes its neighbours along, less and less.
        around = np.pad(moved, 1)
        worst = (moved > 0) & (moved >= around[:-2]) & (moved >= around[2:])
        types = np.where(worst[:, None], fixed, types)
    else:
        types = np.repeat(fixed, 2, axis=1)
        keys.set_handles(curve, types)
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


def _moved(keys: _Keys, curve: Curve) -> Floats:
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
        off = np.abs(keys.get(name, np.float32, 2) - put)
        moved = np.maximum(moved, shapes * (off * (off > rounding)).sum(axis=1))
    return moved
