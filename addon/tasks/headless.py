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
from ..scene.bindings import Binding, all_takes, swap_action
from ..scene.characters import SkinCache, read_cast
from ..scene.clips import IdleActionError, read_source
from ..scene.stage import restore_scene
from .compression import BONE_TOLERANCE, compress_takes
from .outcomes import Outcome, write_actions, write_outcome


def choose_takes(path: Path, action: str | None) -> tuple[list[Binding], list[str]]:
    """The takes to compress, and a note for each action that is left out."""
    takes = all_takes()
    if action is not None:
        if chosen := [take for take in takes if take.action.name == action]:
            return chosen, []
        names = ", ".join(sorted({take.action.name for take in takes})[:20]) or "none"
        raise FileError(path, f'it has no action "{action}" (it has: {names})')
    if not takes:
        raise FileError(path, "nothing in it is animated")
    held = {take.action for take in takes}
    notes = [
        f'Left as it was, action "{other.name}": {_why_not_held(other)}'
        for other in bpy.data.actions
        if other not in held
    ]
    return takes, notes + _other_slots_notes(takes)


def _other_slots_notes(takes: list[Binding]) -> list[str]:
    chosen = {(take.action, take.slot) for take in takes}
    names = [
        f'"{action.name}"'
        for action in dict.fromkeys(take.action for take in takes)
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


def compress_open_file(takes: list[Binding], settings: Settings) -> Job[list[Outcome]]:
    scene: Any = bpy.context.scene
    names = {
        take: {take.object.name, *(take.object.pose.bones.keys() if take.is_rig else ())}
        for take in takes
    }
    check_bone_patterns(settings, sorted(set().union(*names.values())))
    jobs, keeps = [], not why_unused("keep_frames", None, settings)
    for take in takes:
        chosen = for_bones(settings, sorted(names[take]))
        data = take.owner.animation_data
        others = (other for other in takes if other.owner == take.owner)
        playing = data and data.action == take.action
        if keeps and playing and any(_paths(take) - _paths(other) for other in others):
            # What the rig's other actions do not key stays as this frame leaves it.
            chosen = replace(chosen, keep_frames=[*settings.keep_frames, scene.frame_current])
        jobs.append((take, chosen))
    return compress_takes(jobs, scene)


def _paths(take: Binding) -> set[tuple[str, int]]:
    return {(fcurve.data_path, fcurve.array_index) for fcurve in take.fcurves}


def main_take(takes: list[Binding], preferred: str | None) -> Binding:
    """The one of that name, else the first that is playing, else the first."""

    def rank(take: Binding) -> tuple[bool, ...]:
        data = take.owner.animation_data
        return (
            take.action.name != preferred,
            all(fcurve.mute or fcurve.is_empty for fcurve in take.fcurves),
            not take.is_rig,
            not (data and data.action == take.action),
        )

    return min(takes, key=rank)


def read_take(take: Binding, skins: SkinCache) -> tuple[Clip, Character]:
    source = run(read_source(take, bpy.context.scene))
    try:
        return source.clip, run(read_cast(source, bpy.context.scene, Settings(), skins)).character
    finally:
        restore_scene()


@contextmanager
def posing(take: Binding) -> Iterator[tuple[Clip, Character]]:
    """The character may pose the rig until the block ends."""
    try:
        yield read_take(take, {})
    finally:
        restore_scene()


def read_open_file() -> Iterator[tuple[Clip, Character]]:
    skins: SkinCache = {}
    for binding in all_takes():
        with suppress(IdleActionError):
            yield read_take(binding, skins)


def replace_originals(outcomes: list[Outcome]) -> None:
    """Written in place, which spares the memory of a copy. A linked action gets a local one."""
    linked = [outcome for outcome in outcomes if outcome.source.take.action.library]
    for outcome in outcomes:
        _store_bone_tolerances(outcome)
        action = outcome.source.take.action
        if not action.library:
            write_outcome(outcome, action)
            action.use_fake_user |= not action.users
    for original, result in write_actions(linked).items():
        swap_action(original, result)
        result.use_fake_user = True


def _store_bone_tolerances(outcome: Outcome) -> None:
    obj, clip = outcome.source.take.object, outcome.source.clip
    for pattern, length in outcome.settings.bone_lengths if obj.pose and not obj.library else ():
        for node in matching(clip.skeleton.names, pattern):
            if node and not length.relative:
                obj.pose.bones[clip.skeleton.names[node]][BONE_TOLERANCE] = (
                    length.amount / clip.metres_per_unit
                )
