"""The grids that meshopt's filters round to, and what a key on them costs after gzip.

A grid's level says how fine it is. Each level halves the step of the one before.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Floats, Ints
from ...formats.gltf import meshopt_filters as filters
from ...formats.gltf.tracks import Track, unit

# Where a step of 16 bits would take more than this share of the limit, rotations are floats.
MAX_SHORT_STEP = 0.5
MIN_FLOAT_BITS = 16  # Of a quaternion as floats, so that it is still of unit length.
# A component costs so many bits, and so many more each time its step from the last key doubles.
# As measured on game characters and captures.
BASE_BITS, DOUBLING_BITS = 0.8, 1.25


@dataclass(frozen=True)
class Grid:
    quaternion: bool  # For the quaternion filter, or else the exponential one.
    rotation: bool

    @classmethod
    def of(cls, path: str, gain: float) -> "Grid":
        """Choose the grid. `gain` is the error that a unit of the values makes, in limits."""
        rotation = path == "rotation"
        return cls(rotation and gain / filters.SHORT < MAX_SHORT_STEP, rotation)

    def levels(self, step: float, count: int) -> Ints:
        """Return so many levels, from the coarsest whose step is at most this."""
        first = int(np.ceil(-np.log2(step) + 0.5 * self.quaternion))
        least, most = (-filters.EXPONENTS[1], -filters.EXPONENTS[0])
        if self.quaternion:
            least, most = filters.QUATERNION_BITS
        elif self.rotation:
            least = MIN_FLOAT_BITS
        first = min(max(first, least), most)
        return np.arange(first, min(first + count, most + 1))

    def encode(self, values: Floats, levels: Ints) -> Ints:
        """Turn `values` (components, keys) into codes (components, levels, keys)."""
        values = (unit(values) if self.rotation else values)[:, None].repeat(len(levels), axis=1)
        if self.quaternion:
            return filters.encode_quaternions(values, levels[:, None])
        return filters.encode_exponential(values, -levels[:, None])

    def decode(self, codes: Ints) -> Floats:
        if self.quaternion:
            return filters.decode_quaternions(codes) / filters.SHORT
        return filters.decode_exponential(codes)

    def bits(self, codes: Ints) -> Floats:
        """Return (levels, keys): about what each key costs, given the one before."""
        numbers = (codes[:3] if self.quaternion else filters.mantissas_of(codes)).astype(float)
        steps = np.abs(np.diff(numbers, prepend=numbers[..., :1]))
        return (BASE_BITS + DOUBLING_BITS * np.log2(1 + steps)).sum(axis=0)


def rounded(track: Track, gain: float, share: float) -> Track:
    """Return the same keys, on a grid that is off by at most about this `share` of the limit."""
    grid = Grid.of(track.path, gain)
    codes = grid.encode(track.values, grid.levels(share / max(gain, 1e-9), 1))[:, 0]
    return replace(track, values=grid.decode(codes), codes=codes)
