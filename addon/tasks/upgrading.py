"""Works out the history of a result that was edited in release 1 or 2, which kept none.

The result's report says how far it was from the original. Wherever a bone is now farther than
that, the user has been at work on it or on a bone that moves it. All else is as good as untouched.
"""

from dataclasses import replace
from typing import Any

import bpy
import numpy as np

from ...core.arrays import Floats, Mask
from ...core.jobs import Job
from ...core.measure.stand_in import nodes_moved_by
from ...core.motion import stretches
from ...core.motion.curve import KEYFRAME
from ...core.motion.flips import on_branch_of
from ...core.motion.key_tables import KeyTable, as_table, spliced_table, times_of
from ...core.pipeline.history import CurveHistory, History, keyed_by_hand
from ...core.pipeline.loop import measure
from ..scene.bindings import Binding
from ..scene.clips import read_source
from ..scene.key_tables import read_table, slot_place
from ..scene.player import BlenderPlayer
from . import records, reports

MARGIN = 1.02  # On the recorded error, for another Blender's rounding.


def estimated_history(binding: Binding, result: Any) -> Job[History | None]:
    """The history of one slot, or None where the result cannot be set beside its original."""
    scene, recorded = bpy.context.scene, records.report_of(result).get("max_error_mm")
    binding = replace(binding, action=result.kinepack.original)
    if recorded is None or records.original_is_edited(result, quick=True):
        return None
    source = yield from read_source(binding, scene)
    edited = yield from read_source(replace(binding, content=result), scene)
    if edited.addresses != source.addresses:
        return None

    clip, changed = source.clip, {}
    with BlenderPlayer(scene) as player:
        request = yield from player.request(source, reports.measured_with(result))
        measured = yield from measure(request, edited.clip, player)
        over = measured.result.report.errors_mm > MARGIN * recorded
        bound = yield from measured.bound()
        for node in np.unique(clip.nodes).tolist():
            moved = yield from nodes_moved_by(bound, clip.nodes == node)
            changed[node] = over[moved].any(axis=0)

    place, rewritten = slot_place(result, binding.slot), on_branch_of(clip, edited.clip)
    history = {}
    for channel, (path, index) in enumerate(source.addresses):
        original = read_table(source.binding.fcurves.find(path, index=index))
        now = read_table(edited.binding.fcurves.find(path, index=index))
        capture = as_table(rewritten[channel], original) if channel in rewritten else original
        own = _around(now, bound.clip.whole_frames, changed[clip.channels[channel].node])
        reference = spliced_table(capture, now, own)
        history[place, path, index] = CurveHistory.of(
            original, reference, now, keyed_by_hand(now, own)
        )
    return history


def _around(table: KeyTable, frames: Floats, changed: Mask) -> Floats:
    """The stretches between keys that hold the changed frames, the marked keys and any new ends."""
    times = times_of(table)
    beyond = times[(times < frames[0] - 1) | (times > frames[-1] + 1)]
    marked = np.concatenate([frames[changed], times[table["type"] != KEYFRAME], beyond])
    edges = np.concatenate([[-np.inf], times, [np.inf]])
    gaps = np.zeros(len(times) + 1, bool)
    for side in ("left", "right"):
        gaps[np.searchsorted(times, marked, side)] = True
    return stretches.between(edges, gaps)
