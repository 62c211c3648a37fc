"""Compresses the actions of the open file in place of their originals."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import bpy

from ...core.cleanup.method import CleanupSteps
from ...core.cleanup.report import CleanupReport
from ...core.errors import FileError
from ...core.formats.clip_names import find_clip
from ...core.jobs import Job, part, run
from ...core.listing import some
from ...core.measure.bound import matching
from ...core.measure.character import Character
from ...core.measure.scope import check_bone_patterns, for_bones
from ...core.methods import why_unused
from ...core.motion.clip import Clip
from ...core.settings import Settings
from ..scene import compat
from ..scene.bindings import Binding, all_bindings
from ..scene.clips import IdleActionError, read_source
from ..scene.overrides import missing_note
from ..scene.placements import in_action_frames
from ..scene.player import BlenderPlayer
from ..scene.writing import discard
from . import finishing, records
from .cleaning import clean_binding
from .compression import Outcome, compress_orders
from .orders import Order
from .references import distinct, family_of, read_references
from .results import Draft, put_in_place, write_drafts, write_outcome


def action_name(name: str) -> str:
    """The name of the one action that an importer has made of this clip, or else `name` itself."""
    names = bpy.data.actions.keys()
    matches = [each for each in names if find_clip(name, [each])]
    return matches[0] if name not in names and len(matches) == 1 else name


def choose_bindings(path: Path, action: str | None) -> tuple[list[Binding], list[str]]:
    """The bindings to compress, and a note for each action that is left out."""
    bindings = all_bindings()
    if action is not None:
        if chosen := [binding for binding in bindings if binding.action.name == action]:
            return chosen, []
        names = ", ".join(sorted({binding.action.name for binding in bindings})[:20]) or "none"
        raise FileError(path, f'it has no action "{action}" (it has: {names})')
    if not bindings:
        raise FileError(path, missing_note() or "nothing in it is animated")
    held = {binding.action for binding in bindings}
    notes = [
        f'Left as it was, action "{other.name}": {_why_not_held(other)}'
        for other in bpy.data.actions
        if other not in held
    ]
    return distinct(bindings), notes + _other_slots_notes(bindings)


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


def compress_open_file(
    bindings: list[Binding],
    settings: Settings,
    adapt: Callable[[Binding, Clip], Clip] | None = None,
) -> Job[list[Outcome]]:
    """Compress the bindings. `replace_originals` then writes the outcomes."""
    scene: Any = bpy.context.scene
    names = {
        binding: {
            binding.object.name,
            *(binding.object.pose.bones.keys() if binding.is_rig else ()),
        }
        for binding in bindings
    }
    check_bone_patterns(settings, sorted(set().union(*names.values())))
    orders = []
    keeps = not why_unused("keep_frames", None, settings)
    for binding in bindings:
        chosen = for_bones(settings, sorted(names[binding]))
        data = binding.owner.animation_data
        others = (other for other in bindings if other.owner == binding.owner)
        playing = data and data.action == binding.action
        if keeps and playing and any(_paths(binding) - _paths(other) for other in others):
            # What the rig's other actions do not key stays as this frame leaves it.
            first, last = binding.action.frame_range
            if first <= scene.frame_current <= last:
                chosen = replace(chosen, keep_frames=[*settings.keep_frames, scene.frame_current])
        orders.append(Order(binding, in_action_frames(chosen, binding, scene), adapt=adapt))
    with ExitStack() as on_failure:
        outcomes = yield from compress_orders(orders, scene, on_failure)
        on_failure.pop_all()
    return outcomes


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


@contextmanager
def posing(binding: Binding) -> Iterator[tuple[Clip, Character]]:
    """The action as it plays, with its edits. The character can be posed until the block ends."""
    with ExitStack() as scratch, BlenderPlayer(bpy.context.scene) as player:
        yield _read_clip(binding, player, scratch)


def read_open_file() -> Iterator[tuple[Clip, Character]]:
    """Each action of the file once."""
    with ExitStack() as scratch, BlenderPlayer(bpy.context.scene) as player:
        for binding in distinct(all_bindings()):
            with suppress(IdleActionError):
                yield _read_clip(binding, player, scratch)


def _read_clip(
    binding: Binding, player: BlenderPlayer, scratch: ExitStack
) -> tuple[Clip, Character]:
    reference = run(read_references([binding], scratch))[binding]
    source = run(read_source(reference.bind(binding), player.scene))
    return source.clip, run(player.character(source))


def replace_originals(outcomes: list[Outcome]) -> list[Binding]:
    """Put the results in the places of their originals, and return their bindings.

    A local action without results is written in place, which spares the memory of a copy.
    """
    others = []
    for outcome in outcomes:
        _store_bone_tolerances(outcome)
        reference = outcome.reading.reference
        if reference.result or reference.original.library:
            others.append(outcome)
        else:
            run(write_outcome(outcome, reference.original))
            reference.original.use_fake_user |= not reference.original.users
    bindings = [outcome.source.binding for outcome in outcomes]
    drafts = run(write_drafts(others))
    discard({each.reading.reference.content for each in others})
    return _applied(drafts, bindings)


def clean_open_file(
    bindings: list[Binding], steps: CleanupSteps
) -> Job[tuple[list[Binding], list[CleanupReport]]]:
    """Clean the bindings up in place. Returns them as they are afterwards, and their reports."""
    reports = []
    for number in range(len(bindings)):
        job = clean_binding(bindings[number], bpy.context.scene, steps)
        outcome = yield from part(job, number / len(bindings), (number + 1) / len(bindings))
        bindings = _applied([outcome.draft] if outcome.draft else [], bindings)
        reports.append(outcome.cleaned.report)
    return bindings, reports


def _applied(drafts: Sequence[Draft], bindings: list[Binding]) -> list[Binding]:
    """Do with the drafts what Apply does. Returns the bindings, with the actions that now play."""
    successors = {draft.reference.original: draft.action for draft in drafts}
    known = records.results_by_original()
    actions = [successors.get(family_of(each.action, known)[0], each.action) for each in bindings]
    put_in_place(drafts)
    for draft in drafts:
        finishing.apply(draft.action)
    pairs = zip(bindings, actions, strict=True)
    return [replace(binding, action=action, content=None) for binding, action in pairs]


def _store_bone_tolerances(outcome: Outcome) -> None:
    obj, clip = outcome.source.binding.object, outcome.source.clip
    if not obj.pose or obj.library:
        return
    for pattern, length in outcome.reading.settings.bone_lengths:
        for node in matching(clip.skeleton.names, pattern):
            if node and not length.relative:
                bone = obj.pose.bones[clip.skeleton.names[node]]
                bone.kinepack_own_tolerance = length.amount / clip.metres_per_unit
