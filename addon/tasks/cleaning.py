"""Cleans up takes, and writes the results. Panel and command line both come here."""

from dataclasses import dataclass
from typing import Any

import bpy

from ...core.cleanup.method import Cleaned, CleanupSteps, clean
from ...core.errors import KinepackError
from ...core.jobs import Job, part
from ...core.quality.analysis import analyse, pool
from ...core.settings import Settings
from ..scene import compat
from ..scene.bindings import Binding, swap_action
from ..scene.characters import read_moved_objects
from ..scene.clips import Source, read_source
from ..scene.isolation import restore_scene
from ..scene.keyframes import fingerprint, write_curve

SUFFIX = " Clean"


@dataclass(frozen=True)
class CleanedTake:
    source: Source
    cleaned: Cleaned
    fingerprint: str  # Of the source's keys when they were read.
    figures: dict[str, Any]  # What Analyze finds in the result, if that was asked for.


def analyse_binding(binding: Binding, scene: Any) -> Job[dict[str, Any]]:
    try:
        source = yield from read_source(binding, scene)
        moved = yield from read_moved_objects(source, scene, Settings(), {})
        analysis = yield from analyse(source.clip, moved.character)
    finally:
        restore_scene()
    return pool(binding.action.name, [analysis]).figures


def clean_binding(
    binding: Binding, scene: Any, steps: CleanupSteps, then_analyse: bool = False
) -> Job[CleanedTake]:
    """Changes nothing in the file."""
    try:
        keys, figures = fingerprint(binding.fcurves), {}
        source = yield from read_source(binding, scene)
        character = (yield from read_moved_objects(source, scene, Settings(), {})).character
        cleaned = yield from part(clean(source.clip, character, steps), 0, 0.8)
        if then_analyse:
            analysis = yield from part(analyse(cleaned.clip, character), 0.8, 1)
            figures = pool(binding.action.name, [analysis]).figures
    finally:
        restore_scene()
    return CleanedTake(source, cleaned, keys, figures)


def write_into(outcome: CleanedTake, action: Any) -> None:
    """`action` is the source's, or a copy of it."""
    source = outcome.source
    fcurves = compat.fcurves(action, source.binding.slot)
    curves = outcome.cleaned.clip.as_curves()
    for row in outcome.cleaned.changed_channels:
        path, index = source.addresses[row]
        write_curve(fcurves.find(path, index=index), curves[row])
    action.update_tag()


def as_new_action(outcome: CleanedTake) -> Any:
    """A cleaned copy, which plays wherever the source did."""
    binding = outcome.source.binding
    if fingerprint(binding.fcurves) != outcome.fingerprint:
        raise KinepackError(f"{binding.action.name}: the action was edited meanwhile")
    action = binding.action.copy()
    try:
        write_into(outcome, action)
    except BaseException:
        bpy.data.actions.remove(action)
        raise
    stem, suffix, number = binding.action.name.rpartition(SUFFIX)
    cleaned_before = suffix and not number.strip(".0123456789")
    action.name = (stem if cleaned_before else binding.action.name) + SUFFIX
    swap_action(binding.action, action)
    # Whichever of the two is not playing would otherwise be dropped when the file is saved.
    action.use_fake_user = True
    if not binding.action.library:
        binding.action.use_fake_user = True
    return action


def replace_source(outcome: CleanedTake) -> None:
    """For the command line, whose source is the input file. A linked action gets a local one."""
    action = outcome.source.binding.action
    if action.library:
        as_new_action(outcome)
    else:
        write_into(outcome, action)
        action.use_fake_user |= not action.users
