"""Compresses the actions of the open file in place of their originals."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import bpy

from ...core.errors import FileError
from ...core.jobs import Job, run
from ...core.listing import some
from ...core.measure.bound import matching
from ...core.measure.character import Character
from ...core.measure.scope import check_bone_patterns, for_bones
from ...core.methods import why_unused
from ...core.motion.clip import Clip
from ...core.settings import Settings
from ..scene import compat
from ..scene.bindings import Binding, all_bindings, swap_action
from ..scene.characters import SkinCache, read_moved_objects
from ..scene.clips import IdleActionError, read_source
from ..scene.isolation import restore_scene
from .compression import BONE_TOLERANCE, compress_bindings
from .outcomes import Outcome, write_actions, write_outcome


def choose_bindings(path: Path, action: str | None) -> tuple[list[Binding], list[str]]:
    """The bindings to compress, and a note for each action that is left out."""
    bindings = all_bindings()
    if action is not None:
        if chosen := [binding for binding in bindings if binding.action.name == action]:
            return chosen, []
        names = ", ".join(sorted({binding.action.name for binding in bindings})[:20]) or "none"
        raise FileError(path, f'it has no action "{action}" (it has: {names})')
    if not bindings:
        raise FileError(path, "nothing in it is animated")
    held = {binding.action for binding in bindings}
    notes = [
        f'Left as it was, action "{other.name}": {_why_not_held(other)}'
        for other in bpy.data.actions
        if other not in held
    ]
    return bindings, notes + _other_slots_notes(bindings)


def _other_slots_notes(bindings: list[Binding]) -> list[str]:
    chosen = {(binding.action, binding.slot) for binding in bindings}
    names = [
        f'"{action.name}"'
        for action in dict.fromkeys(binding.action for binding in bindings)
        if any(
            (action, slot) not in chosen and len(compat.fcurves(action, slot))
            for slot, _ in compat.slots(action)
        )
    ]
    return [f"Left as they were, the other slots of {some(names)}"] if names else []


def _why_not_held(action: Any) -> str:
    if any(len(compat.fcurves(action, slot)) for slot, _ in compat.slots(action)):
        return "it plays on no object, camera, light or shape key"
    return "it has no curves"


def compress_open_file(bindings: list[Binding], settings: Settings) -> Job[list[Outcome]]:
    scene: Any = bpy.context.scene
    names = {
        binding: {
            binding.object.name,
            *(binding.object.pose.bones.keys() if binding.is_rig else ()),
        }
        for binding in bindings
    }
    check_bone_patterns(settings, sorted(set().union(*names.values())))
    jobs, keeps = [], not why_unused("keep_frames", None, settings)
    for binding in bindings:
        chosen = for_bones(settings, sorted(names[binding]))
        data = binding.owner.animation_data
        others = (other for other in bindings if other.owner == binding.owner)
        playing = data and data.action == binding.action
        if keeps and playing and any(_paths(binding) - _paths(other) for other in others):
            # What the rig's other actions do not key stays as this frame leaves it.
            chosen = replace(chosen, keep_frames=[*settings.keep_frames, scene.frame_current])
        jobs.append((binding, chosen))
    return compress_bindings(jobs, scene)


def _paths(binding: Binding) -> set[tuple[str, int]]:
    return {(fcurve.data_path, fcurve.array_index) for fcurve in binding.fcurves}


def main_binding(bindings: list[Binding], preferred: str | None) -> Binding:
    """The one of that name, else the first that is playing, else the first."""

    def rank(binding: Binding) -> tuple[bool, ...]:
        data = binding.owner.animation_data
        return (
            binding.action.name != preferred,
            all(fcurve.mute or fcurve.is_empty for fcurve in binding.fcurves),
            not binding.is_rig,
            not (data and data.action == binding.action),
        )

    return min(bindings, key=rank)


def read_clip(binding: Binding, skins: SkinCache) -> tuple[Clip, Character]:
    source = run(read_source(binding, bpy.context.scene))
    try:
        return source.clip, run(
            read_moved_objects(source, bpy.context.scene, Settings(), skins)
        ).character
    finally:
        restore_scene()


@contextmanager
def posing(binding: Binding) -> Iterator[tuple[Clip, Character]]:
    """The character may pose the rig until the block ends."""
    try:
        yield read_clip(binding, {})
    finally:
        restore_scene()


def read_open_file() -> Iterator[tuple[Clip, Character]]:
    skins: SkinCache = {}
    for binding in all_bindings():
        with suppress(IdleActionError):
            yield read_clip(binding, skins)


def replace_originals(outcomes: list[Outcome]) -> None:
    """Written in place, which spares the memory of a copy. A linked action gets a local one."""
    linked = [outcome for outcome in outcomes if outcome.source.binding.action.library]
    for outcome in outcomes:
        _store_bone_tolerances(outcome)
        action = outcome.source.binding.action
        if not action.library:
            write_outcome(outcome, action)
            action.use_fake_user |= not action.users
    for original, result in write_actions(linked).items():
        swap_action(original, result)
        result.use_fake_user = True


def _store_bone_tolerances(outcome: Outcome) -> None:
    obj, clip = outcome.source.binding.object, outcome.source.clip
    for pattern, length in outcome.settings.bone_lengths if obj.pose and not obj.library else ():
        for node in matching(clip.skeleton.names, pattern):
            if node and not length.relative:
                obj.pose.bones[clip.skeleton.names[node]][BONE_TOLERANCE] = (
                    length.amount / clip.metres_per_unit
                )
