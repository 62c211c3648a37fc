"""Fits keys that a property's components share, as lines or as splines, stored as floats.

Objective: the fewest keys. Constraint: every point stays within its limit, whether an engine blends
rotations by slerp or by components. Method: the search and the repair of `keys`, which fit splines
with free knots by iteratively reweighted least squares.
"""

import itertools

import numpy as np

from ...formats.gltf.storage import with_shared_times
from ...formats.gltf.tracks import Track
from ...jobs import Job, part
from ...keys import search
from ...keys.effort import Effort
from ...keys.repair import repair
from ...measure.meter import Measurement
from .check import PlaybackCheck
from .track_adapter import TrackAdapter
from .track_fit import FreeTracks, TrackFit

MIN_WINDOW_FRAMES = 8


def fit_tracks(
    check: PlaybackCheck, tracks: list[Track], free: list[int], effort: Effort, straight: bool
) -> Job[tuple[list[Track], Measurement]]:
    """Fit the `free` tracks, which are still the source's. The others are in their final form."""
    sampled = check.sampled
    problem = yield from FreeTracks.of(check, tracks, free, straight)
    frames = np.flatnonzero(~sampled.between)
    size = len(problem.channels) * int(sampled.frames_and_middles().sum())
    count = min(-(-size // effort.window), len(frames) // MIN_WINDOW_FRAMES + 1)
    cuts = frames[np.linspace(0, len(frames) - 1, count + 1).astype(np.int64)]

    windows = []
    for number, (start, end) in enumerate(itertools.pairwise(cuts)):
        fit = TrackFit(problem, check.within(slice(start, end + 1)))
        measurement = yield from part(
            _fit_window(fit, effort), number / count, (number + 1) / count
        )
        windows.append(fit.fitted())
    fitted = problem.as_tracks(sampled, windows)

    movable = [n in free and check.takes_any_key(track) for n, track in enumerate(tracks)]
    shared = yield from with_shared_times(fitted, movable)
    if count == 1 and shared == fitted:
        return fitted, measurement
    shared_measurement = yield from check.measure(shared)
    if shared_measurement.holds:
        return shared, shared_measurement
    if count > 1:
        measurement = yield from check.measure(fitted)
    return fitted, measurement


def _fit_window(fit: TrackFit, effort: Effort) -> Job[Measurement]:
    multipliers = yield from search.begin(fit, effort)
    yield from part(search.search(fit, multipliers, effort, range(effort.rounds)), 0, 0.8)
    return (yield from repair(TrackAdapter(fit), multipliers, effort))
