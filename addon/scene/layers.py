"""Reads what NLA layers add to the curves of an action that lies beneath them."""

from typing import Any

import numpy as np

from ...core.jobs import Job
from ...core.motion.curve import Curve
from ...core.pipeline.placement import Placement
from . import compat
from .clips import Source, current_value
from .dependencies import Dependencies
from .isolation import take_down_scratch_scene
from .placements import blend_type, others_heard
from .playback import scene_playing


def read_layers(
    source: Source, placement: Placement, scene: Any, dependencies: Dependencies
) -> Job[dict[int, Curve]]:
    """For each channel that a layer changes, how much is added to it at the action's own times."""
    binding, clip = source.binding, source.clip
    if not (placement.in_strip and placement.is_blended) or placement.is_layer:
        return {}
    layered = {
        (fcurve.data_path, fcurve.array_index)
        for player in others_heard(binding)
        if blend_type(player) != "REPLACE"
        for fcurve in compat.fcurves(player.action, compat.slot_of(player))
    }
    channels = [
        n for n, each in enumerate(source.addresses) if each in layered and clip.slots[n] >= 0
    ]
    if not channels:
        return {}

    isolated = scene_playing({binding: binding.curves_in}, [binding.object], scene, dependencies)
    times, firsts = np.unique(placement.clip_times, return_index=True)
    played = []
    for time in placement.scene_times[firsts]:
        posed = binding.owner.evaluated_get(isolated.at(time))
        played.append([current_value(posed, source.addresses[each]) for each in channels])
        yield None
    take_down_scratch_scene()
    added = np.array(played).T - clip.at(times)[channels]
    return {channel: Curve.linear(times, own) for channel, own in zip(channels, added, strict=True)}
