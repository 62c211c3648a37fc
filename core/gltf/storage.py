"""Fewer bytes for the same keys: rotations in 16 bits, and key times that tracks share."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Mask
from .tracks import LINEAR, SHORT, Track, as_shorts, single

TIME_BYTES = 4
SHORT_KEY_BYTES, FULL_KEY_BYTES = 12, 20
# The most that rounding moves a point, in steps of the grid times the sensitivities of all the
# components above it, added in squares. As measured on characters.
ROUNDING_STEPS = 0.55
MOST_ROUNDING = 0.5  # Of the room that there is.
KEY_POWER = 0.5  # Linear keys go as about the inverse of this power of the tolerance.


def byte_size(tracks: list[Track]) -> int:
    """Equal lists of times are stored once."""
    times = {track.times.tobytes(): len(track.times) for track in tracks}
    return TIME_BYTES * sum(times.values()) + sum(t.key_bytes * len(t.times) for t in tracks)


def short_rotations(sensitivities: Floats, room: float) -> tuple[Mask, float]:
    """Which rotations to store in 16 bits, and how much of the `room` their rounding takes.

    `sensitivities` (rotations, 4, nodes) and `room` are in tolerances. Those that move least go
    first, for as long as shorter keys save more than the tighter fit costs.
    """
    squares = np.square(sensitivities).sum(axis=1)
    order = np.argsort(squares.max(axis=1), kind="stable")
    chains = np.sqrt(np.cumsum(squares[order], axis=0).max(axis=1))
    roundings = np.append(0, ROUNDING_STEPS / SHORT * chains)
    roundings = roundings[roundings <= MOST_ROUNDING * room]
    saved = (FULL_KEY_BYTES - SHORT_KEY_BYTES) * np.arange(len(roundings))
    count = int(np.argmin((FULL_KEY_BYTES * len(order) - saved) / (room - roundings) ** KEY_POWER))
    return np.isin(np.arange(len(order)), order[:count]), float(roundings[count])


def with_shared_times(tracks: list[Track], movable: list[bool]) -> list[Track]:
    """Gives lines more keys, on the same path, where one list of times for several is smaller."""
    lines = [n for n, t in enumerate(tracks) if movable[n] and t.interpolation == LINEAR]
    if len(lines) < 2:
        return tracks
    grid = np.unique(np.concatenate([tracks[n].times for n in lines]))
    keyed = np.array([np.isin(grid, tracks[n].times) for n in lines], np.float32)
    widths = np.array([tracks[n].key_bytes for n in lines], float)
    groups, common = np.arange(len(lines)), keyed @ keyed.T
    while True:
        counts, alive = np.diag(common), groups == np.arange(len(lines))
        sizes = counts * (TIME_BYTES + widths)
        merged = (counts + counts[:, None] - common) * (TIME_BYTES + widths + widths[:, None])
        gains = np.triu((sizes + sizes[:, None] - merged) * alive * alive[:, None], 1)
        first, second = divmod(int(gains.argmax()), len(lines))
        if gains[first, second] <= 0:
            break
        groups[groups == second] = first
        widths[first] += widths[second]
        keyed[first] = np.maximum(keyed[first], keyed[second])
        common[first] = common[:, first] = keyed @ keyed[first]
    result = list(tracks)
    for number, group in zip(lines, groups, strict=True):
        result[number] = _keyed_at(tracks[number], grid[keyed[group] > 0])
    return result


def _keyed_at(track: Track, times: Floats) -> Track:
    values = (as_shorts if track.short else single)(track.at(times))
    values[:, np.searchsorted(times, track.times)] = track.values
    return replace(track, times=times, values=values)
