"""One animated property of a node, played as the glTF specification says."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, norms
from ..errors import FileError
from .document import Document

STEP, LINEAR, CUBIC = "STEP", "LINEAR", "CUBICSPLINE"
SHORT = 32767  # Rotations and morph weights may be stored as 16-bit shares of this.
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
    short: bool = False

    @property
    def constant(self) -> bool:
        values = aligned(self.values) if self.path == "rotation" else self.values
        swing = 0 if self.slopes is None else np.abs(self.slopes).max() * np.ptp(self.times)
        return bool(max(np.ptp(values, axis=1).max(), swing) <= SAME * np.abs(values).max())

    @property
    def key_bytes(self) -> int:
        """Without its time."""
        return len(self.values) * (12 if self.interpolation == CUBIC else 2 if self.short else 4)

    def at(self, times: Floats) -> Floats:
        """(components, times)."""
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
        else:
            values = (
                slerp(first, second, u) if self.path == "rotation" else first + (second - first) * u
            )
        return unit(values) if self.path == "rotation" else values

    def only(self, keys: np.ndarray) -> "Track":
        slopes = None if self.slopes is None else self.slopes[..., keys]
        return replace(self, times=self.times[keys], values=self.values[:, keys], slopes=slopes)

    def as_spline(self) -> "Track":
        """A linear track's motion, with a corner at each key. A turn is followed very nearly."""
        times, values = self.times, self.values
        cosines: Floats = np.ones(len(times) - 1)
        if self.path == "rotation":
            counts = np.ceil(np.arccos(_cosines(aligned(unit(values)))) / WIDEST_ARC).clip(1)
            ends = np.append(0, np.cumsum(counts))
            times = np.unique(single(np.interp(np.arange(ends[-1] + 1), ends, times)))
            values = aligned(self.at(times))
            cosines = _cosines(values)
        first, second, gaps = values[:, :-1], values[:, 1:], np.diff(times)
        rates = 1 / (gaps * np.sinc(np.arccos(cosines) / np.pi))
        slopes = np.zeros((2, *values.shape))
        slopes[0][:, 1:] = (cosines * second - first) * rates
        slopes[1][:, :-1] = (second - cosines * first) * rates
        return Track(self.node, self.path, CUBIC, times, single(values), single(slopes))

    def without_repeats(self) -> "Track":
        """The same motion, exactly."""
        if self.interpolation == CUBIC:
            return self
        differs = np.diff(self.values).any(axis=0)
        needed = np.append(True, differs) | (
            np.append(differs, False) & (self.interpolation == LINEAR)
        )
        return self.only(np.flatnonzero(needed))


def _cosines(quaternions: Floats) -> Floats:
    return np.minimum((quaternions[:, :-1] * quaternions[:, 1:]).sum(axis=0), 1)


def single(values: Floats) -> Floats:
    """As 32 bits store them."""
    return values.astype(np.float32).astype(float)


def unit(quaternions: Floats) -> Floats:
    return quaternions / np.maximum(norms(quaternions), 1e-30)


def aligned(quaternions: Floats) -> Floats:
    """(4, n), each with the sign that is nearer to the one before."""
    flips = (quaternions[:, 1:] * quaternions[:, :-1]).sum(axis=0) < 0
    return quaternions * np.append(1, 1 - 2 * (np.cumsum(flips) % 2))


def slerp(first: Floats, second: Floats, shares: Floats) -> Floats:
    """The short way round."""
    first, second = unit(first), unit(second)
    second[:, (first * second).sum(axis=0) < 0] *= -1
    turn = 2 * np.arctan2(norms(first - second), norms(np.add(first, second))) / np.pi
    start, end = (share * np.sinc(share * turn) / np.sinc(turn) for share in (1 - shares, shares))
    return first * start + second * end


def as_shorts(quaternions: Floats) -> Floats:
    """On the 16-bit grid, rounded the way that is nearest to both the turn and unit length."""
    exact: Floats = unit(quaternions)[:, None] * SHORT
    corners = np.indices((2,) * 4).reshape(4, 16, 1)
    tried: Floats = np.clip(np.floor(exact) + corners, -SHORT, SHORT)
    misses = np.square(norms(tried - exact)) + 3 * np.square(norms(tried) - SHORT)
    return np.take_along_axis(tried, misses.argmin(axis=0)[None, None], axis=1)[:, 0] / SHORT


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
