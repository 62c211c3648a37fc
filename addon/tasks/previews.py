"""Live Preview's actions: quick fits that play for a while, and are neither checked nor saved."""

import json
from dataclasses import dataclass
from typing import Any

import bpy

from ...core.jobs import Job, part
from ...core.keys.preview import Preview, prepare_preview
from ...core.lengths import Length
from ..scene.bindings import swap_action
from ..scene.characters import read_moved_objects
from ..scene.clips import read_source
from ..scene.keyframes import fingerprint
from . import records
from .comparison import Comparison, StickFigure, comparison_of
from .compression import with_bone_tolerances
from .fitting import Fitting
from .outcomes import Reading, make_outcome, write_in_steps
from .passes import PassRequest, starting_point
from .results import copy_editor_state, discard

KEPT_POSE_BYTES = 50_000_000
FITTING_SHARE = 0.8  # Of the time that one update takes.


@dataclass(frozen=True)
class Groundwork:
    """All that does not depend on the tolerance."""

    reading: Reading
    fit: Preview
    figure: StickFigure


def lay_groundwork(request: PassRequest, scene: Any) -> Job[Groundwork]:
    binding = yield from starting_point(request)
    keys = fingerprint(binding.fcurves)
    source = yield from read_source(binding, scene)
    settings = with_bone_tolerances(request.settings, source)
    moved = yield from read_moved_objects(source, scene, settings, {})
    reading = Reading(source, settings, keys)
    fitting = Fitting(reading, moved, KEPT_POSE_BYTES)
    yield from fitting.prepare()
    task = yield from fitting.job()
    fit = yield from prepare_preview(*task)
    figure = yield from StickFigure.of(fit.bound.body)
    return Groundwork(reading, fit, figure)


def update(ground: Groundwork, tolerance: Length, playing: Any) -> Job[Comparison]:
    """Put a preview in the place of the `playing` action, or of the preview before."""
    result = yield from part(ground.fit.at(tolerance), 0, FITTING_SHARE)
    joints = yield from ground.figure.play(result.clip)
    outcome = make_outcome(ground.reading, result)
    (action,) = (yield from write_in_steps([outcome])).values()

    records.forget(action)
    earlier = all_previews()
    copy_editor_state(earlier[0] if earlier else playing, action)
    for old in (playing, *earlier):
        swap_action(old, action)
    discard(earlier)
    action.name = f"{records.original_of(playing).name} Preview"
    record, report = action.kinepack, outcome.result.report
    record.preview, record.original = True, playing
    record.report = json.dumps(report.as_dict())
    record.fingerprint, record.details = records.checksums(action)
    errors = report.relative_errors.T, report.errors_mm.max(axis=0)
    return comparison_of(outcome.source.binding, action, ground.figure, joints, *errors)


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
