"""Tracks that stand still, or as good as still: they keep one value, or go altogether."""

import numpy as np

from ...arrays import Floats
from ...formats.gltf.animations import Animation
from ...formats.gltf.scene import Scene
from ...formats.gltf.tracks import Track, aligned, unit
from ...jobs import Job
from ...measure.effects import IDLE_SHARE
from .check import PlaybackCheck

# Exporters' noise: in a quaternion, or as a share of a scale or of the character's size.
NOISE = 1e-4
Property = tuple[int, str]  # A glTF node and a path.


def unused_properties(scene: Scene, animations: list[Animation]) -> Job[set[Property]]:
    """Those that every animation leaves at their default.

    Only these may lose their tracks: some engines leave a property as the last clip left it.
    """
    unused, used = set[Property](), {(t.node, t.path) for each in animations for t in each.fixed}
    for track in (track for each in animations for track in each.tracks):
        key = (track.node, track.path)
        if key in used or track.path == "weights":
            continue
        default, node = scene.default(*key), scene.numbers[track.node]
        size = np.abs(default).max()
        if track.path == "translation":
            size = max(size, scene.sizes[node] / scene.scales[scene.skeleton.parents[node]])
        (unused if _farthest(track, default) <= NOISE * size else used).add(key)
        yield None
    return unused - used


def _farthest(track: Track, value: Floats) -> float:
    """How far the track gets from this value, at most."""
    values = track.values
    if track.path == "rotation":
        values, value = aligned(unit(values)), unit(value)
        value = value if value @ values[:, 0] >= 0 else -value
    swing = 0 if track.slopes is None else np.abs(track.slopes).max() * np.ptp(track.times)
    return float(np.sqrt(np.square(values - value[:, None]).sum(axis=0).max()) + swing)


def hold_still(
    check: PlaybackCheck, numbers: list[int], unused: set[Property]
) -> tuple[dict[int, Track], set[int]]:
    """Of the tracks with these `numbers`: those that one value will do for, and those that may go.

    The ones that matter least are taken first, while together they use a small share of the bound.
    """
    tracks, scene, held, effects = check.sampled.tracks, check.sampled.scene, [], []
    for number in numbers:
        track = tracks[number]
        goes = (track.node, track.path) in unused
        value = scene.default(track.node, track.path) if goes else track.values[:, 0]
        held.append((number, track.held(value), goes))
        effects.append(_farthest(track, value) * check.gains(track))
    total, still, gone = np.zeros(len(scene.skeleton)), {}, set()
    for index in np.argsort([effect.max() for effect in effects], kind="stable"):
        number, track, goes = held[index]
        if (total + effects[index]).max() <= IDLE_SHARE:
            total += effects[index]
            still[number] = track
            if goes:
                gone.add(number)
    return still, gone
