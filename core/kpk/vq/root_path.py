"""The root's place on each I-frame, by scalar quantization. Lengths are in steps.

The base coder rounds each coordinate. The enhanced one codes the move from where the decoder is: a
distance and a turn along the floor, and a difference in height.
"""

import math
from collections.abc import Iterator

import numpy as np

from ...arrays import Floats, Ints

DIRECTIONS_PER_STEP = 7  # Just over 2 pi: neighbouring directions end under a step apart.


def code_path(path: Floats, frames: Ints, enhanced: bool) -> Ints:
    """(I-frames, coordinates) to as many whole numbers, coordinate by coordinate."""
    numbers = np.rint(path.T).astype(np.int64)
    if not enhanced:
        return numbers
    numbers = np.diff(numbers, prepend=0)
    if len(numbers) >= 2:
        walker = _Walker()
        for frame, (gap, (x, y)) in enumerate(
            zip(_gaps(frames), path[:, :2].tolist(), strict=True)
        ):
            distance = round(math.hypot(x - walker.x, y - walker.y))
            turn = (
                math.atan2(y - walker.y, x - walker.x) / math.tau - walker.heading + 0.5
            ) % 1 - 0.5
            numbers[:2, frame] = distance - walker.expected(gap), round(turn * _ways(distance))
            walker.move(gap, *numbers[:2, frame].tolist())
    return numbers


def decode_path(numbers: Ints, frames: Ints, enhanced: bool) -> Floats:
    if not enhanced:
        return numbers.T.astype(float)
    path = np.cumsum(numbers, axis=1).T.astype(float)
    if len(numbers) >= 2:
        walker = _Walker()
        moves = zip(_gaps(frames), *numbers[:2].tolist(), strict=True)
        path[:, :2] = [walker.move(*each) for each in moves]
    return path


def _gaps(frames: Ints) -> Iterator[int]:
    return iter(np.diff(frames, prepend=-1).tolist())


def _ways(distance: int) -> int:
    return DIRECTIONS_PER_STEP * abs(distance)


class _Walker:
    def __init__(self) -> None:
        self.x = self.y = self.heading = 0.0  # The heading is in turns.
        self._distance, self._gap = 0, 1

    def expected(self, gap: int) -> int:
        return min(abs(self._distance) * gap // self._gap, 2**32)

    def move(self, gap: int, more: int, turn: int) -> tuple[float, float]:
        self._distance, self._gap = self.expected(gap) + more, gap
        self.heading = (self.heading + turn / max(_ways(self._distance), 1)) % 1
        self.x += self._distance * _sine(self.heading + 0.25)
        self.y += self._distance * _sine(self.heading)
        return self.x, self.y


def _sine(turns: float) -> float:
    """By its series, since the machines' own sines differ in the last bit."""
    angle, total = (0.5 - turns % 1) * math.tau, 1.0
    for order in range(21, 1, -2):
        total = 1 - total * (angle * angle) / (order * (order - 1))
    return angle * total
