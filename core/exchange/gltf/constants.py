"""Tracks that stand still, or as good as still: they keep one value, or go altogether."""

import numpy as np

from ...arrays import Floats
from ...formats.gltf.animations import Animation
from ...formats.gltf.scene import Scene
from ...formats.gltf.tracks import Track, aligned, single, unit
from ...jobs import Job
from ...measure.scope import idle_among
from .check import PlaybackCheck
from .playback import file_sizes

# Exporters' noise: in a quaternion, or as a share of a scale or of the character's size.
NOISE = 1e-4
Property = tuple[int, str]  # A glTF node and a path.


def unused_properties(scene: Scene, animations: list[Animation]) -> Job[set[Property]]:
    """Return the properties that every animation leaves at their default.

    Only these may lose their tracks: some engines leave a property as the last clip left it.
    """
    unused: set[Property] = set()
    used = {(track.node, track.path) for each in animations for track in each.fixed}
    sizes = file_sizes(scene, [track for each in animations for track in each.tracks])
    for track in (track for each in animations for track in each.tracks):
        key = (track.node, track.path)
        if key in used or track.path == "weights":
            continue
        default = scene.default(*key)
        node = scene.numbers[track.node]
        size = np.abs(default).max()
        if track.path == "translation":
            size = max(size, sizes[node] / scene.scales[scene.skeleton.parents[node]])
        (unused if _farthest(track, default) <= NOISE * size else used).add(key)
        yield None
    return unused - used


def losslessly_reduced(scene: Scene, track: Track, unused: set[Property]) -> Track | None:
    """Return the same motion without repeated keys, or None if the track is not needed at all."""
    if (track.node, track.path) in unused and track.slopes is None:
        default = single(scene.default(track.node, track.path))
        if (single(track.values.T) == default).all():
            return None
    return track.without_repeats()


def _farthest(track: Track, value: Floats) -> float:
    """Return the farthest that the track gets from this value."""
    values = track.values
    if track.path == "rotation":
        values = aligned(unit(values))
        value = unit(value)
        value = value if value @ values[:, 0] >= 0 else -value
    swing = 0 if track.slopes is None else np.abs(track.slopes).max() * np.ptp(track.times)
    return float(np.sqrt(np.square(values - value[:, None]).sum(axis=0).max()) + swing)


def idle_tracks(
    check: PlaybackCheck, numbers: list[int], unused: set[Property]
) -> dict[int, Track]:
    """Return a track of one key for each of these `numbers` that is idle.

    That key is the default if the property is `unused`, and else the track's first.
    """
    scene = check.sampled.scene
    held = []
    errors = np.zeros((len(numbers), len(scene.skeleton)))
    for row, number in enumerate(numbers):
        track = check.sampled.tracks[number]
        is_unused = (track.node, track.path) in unused
        value = scene.default(track.node, track.path) if is_unused else track.values[:, 0]
        held.append(track.held(value))
        errors[row] = _farthest(track, value) * check.gains(track)
    return {numbers[row]: held[row] for row in idle_among(errors).tolist()}
