"""Has Blender play the scene with the source actions and with the results, and compares them."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from ...core.arrays import Floats
from ...core.jobs import Job
from .bindings import Binding, holds, players, sharers
from .dependencies import Dependencies
from .isolation import IsolatedScene
from .points import PointSet, box_corners, read_points
from .temporary import assigned, setting

POINTS_AT_ONCE = 4_000_000  # Points x frames of the source that are kept, before the result plays.


def scene_playing(
    actions: Mapping[Binding, Any], objects: Sequence[Any], scene: Any, dependencies: Dependencies
) -> IsolatedScene:
    """The scene as it is, but with these actions wherever the bindings' own play."""
    return IsolatedScene(scene, dependencies, objects, partial(_assign_actions, actions, objects))


def _assign_actions(
    actions: Mapping[Binding, Any], objects: Sequence[Any], undo: ExitStack
) -> None:
    for rig in (obj for obj in objects if obj.type == "ARMATURE"):
        undo.enter_context(setting(rig.data, "pose_position", "POSE"))
    for binding, action in actions.items():
        for owner in (binding.owner, *sharers(binding)):
            undo.enter_context(setting(owner.animation_data, "use_tweak_mode", False))
            for player in [player for player in players(owner) if holds(player, binding)]:
                undo.enter_context(assigned(player, action, binding.slot))


def compare_playback(
    source: IsolatedScene,
    result: IsolatedScene,
    sets: Sequence[PointSet],
    times: Floats,
    on_distances: Callable[[int, int, Floats], None],
) -> Job[None]:
    """Play both scenes, and hand over how far apart the points of each set are at each time."""
    start = 0
    while start < len(times):
        kept: list[list[Floats]] = []
        count = 0
        while start + len(kept) < len(times) and count < POINTS_AT_ONCE:
            kept.append(read_points(sets, source.at(times[start + len(kept)])))
            count += sum(map(len, kept[-1]))
            yield None
        for frame, before in enumerate(kept, start):
            after = read_points(sets, result.at(times[frame]))
            for number in range(len(sets)):
                on_distances(number, frame, _apart(before[number], after[number]))
            yield None
        start += len(kept)


def _apart(before: Floats, after: Floats) -> Floats:
    """Where the number of points differs, as after a Boolean, their boxes are compared."""
    if len(before) != len(after):
        before, after = box_corners(before), box_corners(after)
    lost = np.isfinite(before).all(axis=1) != np.isfinite(after).all(axis=1)
    return np.where(lost, np.inf, np.nan_to_num(np.linalg.norm(before - after, axis=1)))
