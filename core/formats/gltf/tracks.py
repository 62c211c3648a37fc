"""One animated property of a node, played as the glTF specification says."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...arrays import Floats, Ints, norms
from ...errors import FileError
from .document import Document

STEP, LINEAR, CUBIC = "STEP", "LINEAR", "CUBICSPLINE"
WIDEST_ARC = 0.2  # Radians between quaternions, over which a cubic follows slerp within 1e-6.
SAME = 2e-6  # Exporters' rounding: a track that moves less, for its size, is constant.


@dataclass(frozen=True, eq=False)
class Track:
    node: int
    path: str  # "translation", "rotation", "scale" or "weights"
    interpolation: str
    times: Floats  # (keys,), in seconds
    values: Floats  # (components, keys); a rotation is (x, y, z, w)
    slopes: Floats | None = None  # (2, components, keys): into and out of each key, per second
    # (components, keys): where the values are rounded for a meshopt filter, what it stores.
    codes: Ints | None = None
    first_index: int = 0  # Of its first component. A pointer may animate one morph weight alone.

    @cached_property
    def constant(self) -> bool:
        values = aligned(self.values) if self.path == "rotation" else self.values
        swing = 0 if self.slopes is None else np.abs(self.slopes).max() * np.ptp(self.times)
        return bool(max(np.ptp(values, axis=1).max(), swing) <= SAME * np.abs(values).max())

    @property
    def key_bytes(self) -> int:
        """Without its time."""
        return len(self.values) * (12 if self.interpolation == CUBIC else 4)

    def at(self, times: Floats, by_components: bool = False) -> Floats:
        """(components, times). Some engines blend rotations `by_components`, and not by slerp."""
        if self.slopes is None and (self.values == self.values[:, :1]).all():
            held = unit(self.values[:, :1]) if self.path == "rotation" else self.values[:, :1]
            return held.repeat(len(times), axis=1)
        last = len(self.times) - 1
        start = np.clip(np.searchsorted(self.times, times, "right") - 1, 0, last)
        end = np.minimum(start + 1, last)
        gap = self.times[end] - self.times[start]
        u = np.clip((times - self.times[start]) / np.where(gap > 0, gap, np.inf), 0, 1)
        first, second = self.values[:, start], self.values[:, end]
        if self.interpolation == STEP:
            values = first
        elif self.slopes is not None:
            bulge = self.slopes[1][:, start] * (1 - u) - self.slopes[0][:, end] * u
            values = first + (second - first) * u * u * (3 - 2 * u) + bulge * gap * u * (1 - u)
        elif self.path == "rotation":
            values = (nlerp if by_components else slerp)(first, second, u)
        else:
            values = first + (second - first) * u
        return unit(values) if self.path == "rotation" else values

    def only(self, keys: np.ndarray) -> "Track":
        slopes = None if self.slopes is None else self.slopes[..., keys]
        codes = None if self.codes is None else self.codes[:, keys]
        times, values = self.times[keys], self.values[:, keys]
        return replace(self, times=times, values=values, slopes=slopes, codes=codes)

    def held(self, values: Floats | None = None) -> "Track":
        """A single key, with these values (components,) or else those of the first key."""
        values = self.values[:, 0] if values is None else values
        return Track(self.node, self.path, LINEAR, self.times[:1], values[:, None])

    @cached_property
    def turns(self) -> Floats:
        """(keys - 1,): of a rotation, the angle from each key to the next."""
        return 2 * np.arccos(_cosines(aligned(unit(self.values))))

    def as_spline(self) -> "Track":
        """A linear track's motion, with a corner at each key. A turn is followed very nearly."""
        times, values = self.times, self.values
        cosines: Floats = np.ones(len(times) - 1)
        if self.path == "rotation":
            counts = np.ceil(np.arccos(_cosines(aligned(unit(values)))) / WIDEST_ARC).clip(1)
            times = np.unique(single(subdivided(times, counts)))
            values = aligned(self.at(times))
            cosines = _cosines(values)
        first, second, gaps = values[:, :-1], values[:, 1:], np.diff(times)
        rates = 1 / (gaps * np.sinc(np.arccos(cosines) / np.pi))
        slopes = np.zeros((2, *values.shape))
        slopes[0][:, 1:] = (cosines * second - first) * rates
        slopes[1][:, :-1] = (second - cosines * first) * rates
        return Track(self.node, self.path, CUBIC, times, single(values), single(slopes))

    def without_repeats(self) -> "Track":
        """The same motion, exactly, even in an importer that plays steps as lines.

        A track that moves keeps its last key, since raylib plays a wrong pose after a track ends.
        """
        if self.interpolation == CUBIC:
            return self
        differs = np.diff(self.values).any(axis=0)
        needed = np.append(True, differs) | np.append(differs, differs.any())
        return self.only(np.flatnonzero(needed))


def _cosines(quaternions: Floats) -> Floats:
    return np.minimum((quaternions[:, :-1] * quaternions[:, 1:]).sum(axis=0), 1)


def subdivided(times: Floats, parts: Floats) -> Floats:
    """Split each gap between the times evenly, into its number of `parts` (times - 1,)."""
    ends = np.append(0, np.cumsum(parts))
    return np.interp(np.arange(ends[-1] + 1), ends, times)


def single(values: Floats) -> Floats:
    """As 32 bits store them."""
    return values.astype(np.float32).astype(float)


def stored_turns(quaternions: Floats) -> Floats:
    """In 32 bits, and a hair shorter than 1.

    raylib does not blend between two keys whose product rounds to 1, but jumps.
    """
    return single(unit(quaternions) * (1 - 2**-23))


def unit(quaternions: Floats) -> Floats:
    return quaternions / np.maximum(norms(quaternions), 1e-30)


def aligned(quaternions: Floats) -> Floats:
    """(4, n), each with the sign that is nearer to the one before."""
    flips = (quaternions[:, 1:] * quaternions[:, :-1]).sum(axis=0) < 0
    return quaternions * np.append(1, 1 - 2 * (np.cumsum(flips) % 2))


def slerp(first: Floats, second: Floats, shares: Floats) -> Floats:
    """At a steady rate, the short way round."""
    first, second = _on_one_side(first, second)
    turn = 2 * np.arcsin(norms(first - second) / 2) + 1e-12
    return (first * np.sin((1 - shares) * turn) + second * np.sin(shares * turn)) / np.sin(turn)


def nlerp(first: Floats, second: Floats, shares: Floats) -> Floats:
    """Component by component: the same way as slerp, but quicker in the middle."""
    first, second = _on_one_side(first, second)
    return unit(first + (second - first) * shares)


def _on_one_side(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    sides = np.einsum("i...,i...->...", first, second)
    return unit(first), second / np.copysign(np.maximum(norms(second), 1e-30), sides)


def read_track(document: Document, node: int, path: str, sampler: dict, name: str) -> Track:
    times, values = document.array(sampler["input"]), document.array(sampler["output"])
    interpolation = sampler.get("interpolation", LINEAR)
    parts = {STEP: 1, LINEAR: 1, CUBIC: 3}[interpolation]
    width = {"rotation": 4, "weights": max(values.size // (parts * len(times)), 1)}.get(path, 3)
    where = f'{name}: the {path} of "{document.item("nodes", node).get("name", node)}"'
    if times.shape[1] != 1 or values.size != len(times) * parts * width:
        raise FileError(document.path, f"{where} has {len(times)} times for {len(values)} values")
    if (np.diff(times[:, 0]) <= 0).any() or times[0, 0] < 0:
        raise FileError(document.path, f"{where} has keys that are out of order")
    values = values.reshape(len(times), parts, width).transpose(1, 2, 0)
    if path == "rotation" and not norms(values[parts // 2]).all():
        raise FileError(document.path, f"{where} has a key of zero length")
    return Track(
        node,
        path,
        interpolation,
        times[:, 0],
        values[parts // 2],
        values[::2] if parts == 3 else None,
    )
