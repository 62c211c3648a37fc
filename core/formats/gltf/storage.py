"""Fewer bytes for the same keys in plain glTF: lists of times that tracks share."""

from dataclasses import replace

import numpy as np

from ...arrays import Floats
from ...jobs import Job
from .tracks import LINEAR, Track, single, stored_turns

TIME_BYTES = 4
LIST_BYTES = 120  # The JSON of a list's accessor.


def byte_size(tracks: list[Track]) -> int:
    """Equal lists of times are stored once, and constant tracks share one."""
    times = {track.times.tobytes(): len(track.times) for track in tracks if len(track.times) > 1}
    lists = LIST_BYTES * len(times) + TIME_BYTES * sum(times.values())
    return lists + sum(track.key_bytes * len(track.times) for track in tracks)


def with_shared_times(tracks: list[Track], movable: list[bool]) -> Job[list[Track]]:
    """Gives lines more keys, on the same path, where one list of times for several is smaller.

    Objective: the fewest bytes. Method: greedy agglomerative clustering of the lists.
    """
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
        gains = np.triu((sizes + sizes[:, None] + LIST_BYTES - merged) * alive * alive[:, None], 1)
        first, second = divmod(int(gains.argmax()), len(lines))
        if gains[first, second] <= 0:
            break
        groups[groups == second] = first
        widths[first] += widths[second]
        keyed[first] = np.maximum(keyed[first], keyed[second])
        common[first] = common[:, first] = keyed @ keyed[first]
        yield None
    result = list(tracks)
    for number, group in zip(lines, groups, strict=True):
        result[number] = _keyed_at(tracks[number], grid[keyed[group] > 0])
    return result


def _keyed_at(track: Track, times: Floats) -> Track:
    if len(times) == len(track.times):
        return track
    values = (stored_turns if track.path == "rotation" else single)(track.at(times))
    values[:, np.searchsorted(times, track.times)] = track.values
    return replace(track, times=times, values=values)
