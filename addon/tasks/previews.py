"""Live Preview's actions: quick fits that play for a while, and are neither checked nor saved."""

import json
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import bpy

from ...core.jobs import Job, part
from ...core.keys.preview import Preview
from ...core.lengths import Length
from ...core.notes import Notes
from ...core.pipeline.loop import prepare_sketches
from ..scene.bindings import swap_action
from ..scene.player import BlenderPlayer
from ..scene.writing import discard
from . import records
from .comparison import Comparison, StickFigure, comparison_of
from .compression import Outcome, read_orders
from .orders import Order, Reading
from .results import copy_editor_state, copy_of, write_outcome

FITTING_SHARE = 0.8  # Of the time that one update takes.


@dataclass(frozen=True)
class Groundwork:
    """All that does not depend on the tolerance."""

    reading: Reading
    fit: Preview
    figure: StickFigure


def lay_groundwork(order: Order, scene: Any, scratch: ExitStack) -> Job[Groundwork]:
    """Read the action and model its character. The groundwork serves until `scratch` closes."""
    (reading,) = yield from read_orders([order], scene, scratch, Notes())
    with BlenderPlayer(scene) as player:
        request = yield from player.request(reading.source, reading.settings)
        fit = yield from prepare_sketches(reading.with_stored_keys(request))
        figure = yield from StickFigure.of(replace(fit.bound.body, clip=fit.bound.original))
    return Groundwork(reading, fit, figure)


def update(ground: Groundwork, tolerance: Length, playing: Any, rough: bool) -> Job[Comparison]:
    """Put a preview in the place of the `playing` action, or of the preview before."""
    source = ground.reading.source
    result = yield from part(ground.fit.at(tolerance, rough), 0, FITTING_SHARE)
    joints = yield from ground.figure.play(replace(result.clip, curves=None))  # From its samples.
    with ExitStack() as on_failure:
        action = copy_of(ground.reading.reference)
        on_failure.callback(discard, [action])
        yield from write_outcome(Outcome(ground.reading, result, []), action)
        on_failure.pop_all()

    earlier = all_previews()
    copy_editor_state(earlier[0] if earlier else playing, action)
    for old in (playing, *earlier):
        swap_action(old, action)
    discard(earlier)
    action.name = f"{records.original_of(playing).name} Preview"
    report = replace(
        result.report,
        keys_before=source.clip.key_count + source.other_keys,
        keys_after=result.clip.key_count + source.other_keys,
    )
    comparison = comparison_of(source, action, ground.figure, joints, report)
    record = action.kinepack
    record.preview = True
    record.original = playing
    record.report = json.dumps(report.as_dict())
    record.fingerprint = comparison.result_checksum
    return comparison


def all_previews() -> list[Any]:
    actions: Any = bpy.data.actions
    return [action for action in actions if action.kinepack.preview and not action.library]


def remove_previews() -> list[str]:
    """What played before plays again. One that the user has edited stays, and gets a note."""
    notes = []
    for action in all_previews():
        before = action.kinepack.original
        if before is None or records.is_edited(action):
            records.forget(action)
            action.use_fake_user = True
            if before and not before.library:
                before.use_fake_user = True
            notes.append(f'You edited the preview, so "{action.name}" stays as an action')
        else:
            copy_editor_state(action, before)
            swap_action(action, before)
            action.user_remap(before)
            bpy.data.actions.remove(action)
    return notes
