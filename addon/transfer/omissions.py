"""Notes on what a scene has that an FBX or glTF file has no place for."""

import re
from collections.abc import Collection, Iterable
from typing import Any

import bpy

from ...core.listing import some
from ...core.notes import Notes
from ..scene import compat
from ..scene.bindings import Binding
from .staging import ExportStage, widgets
from .takes import SAME_FRAME, held_bindings, is_mixed, plays, shows_through, slot_name

# Curves whose effect is in the baked motion: transforms, and whatever only steers them.
_BAKED = re.compile(
    r"(delta_)?(location|rotation_\w+|scale)|pose\.bones\[.*|constraints\[.*|rigid_body\..*"
    r"|key_blocks\[.*\]\.value"
)
_NAME = r'\["(?:[^"\\]|\\.)*"\]'
CUSTOM_PROPERTY = re.compile(rf"(pose\.bones{_NAME})?{_NAME}")


def note_omissions(
    stage: ExportStage,
    notes: Notes,
    held: Collection[tuple[Any, str]] = (),
    holds_markers: bool = False,
) -> None:
    """Note what the file lacks. `held` has the owner and path of other properties that it keys."""
    _note_curves(stage, notes, held)
    bindings = [binding for take in stage.takes for binding in take.bindings]
    note_slots(bindings, held_bindings(stage.stand_ins), notes)
    _note_markers(stage, notes, holds_markers)
    shown = (modifier for modifier in stage.unapplied_modifiers() if modifier.show_viewport)
    if names := [f'"{modifier.name}" of "{modifier.id_data.name}"' for modifier in shown]:
        notes.add(f"Not applied, to keep the shape keys: modifier {some(names)}")

    if any(not take.bindings for take in stage.takes):
        cause = "NLA strips" if any(map(is_mixed, stage.owners)) else "drivers or constraints"
        notes.add(f'Clip "{stage.takes[0].name}" holds the scene as its {cause} play it')
        return
    if layered := [f'"{owner.name}"' for owner in stage.owners if shows_through(owner)]:
        notes.add(f"The NLA tracks of {some(layered)} are separate clips, and not layered")
    playing = [take for take in stage.takes if take.playing]
    start = min((take.first for take in playing), default=0)
    if late := [
        f'"{take.name}" by {(take.first - start) / stage.fps:.3g} s'
        for take in playing
        if take.first > start + SAME_FRAME
    ]:
        notes.add(
            f"Each clip starts at time zero. To play them as the scene does, delay {some(late)}"
        )


def _note_curves(stage: ExportStage, notes: Notes, held: Collection[tuple[Any, str]]) -> None:
    exported = set(stage.owners)
    keyed = {
        (binding.owner, fcurve.data_path)
        for take in stage.takes
        for binding in take.bindings
        if binding.owner in exported
        for fcurve in binding.fcurves
        if plays(fcurve)
    }
    lost, custom = set(), set()
    for owner, path in keyed.difference(held):
        if CUSTOM_PROPERTY.fullmatch(path):
            custom.add(f'{path.removeprefix("pose.bones")} of "{owner.name}"')
        elif not _BAKED.fullmatch(path):
            lost.add(f'{path} of "{owner.name}"')
    materials = {s.material for obj in stage.objects for s in obj.material_slots if s.material}
    for material in materials:
        if any(_is_keyed(block) for block in (material, material.node_tree)):
            lost.add(f'material "{material.name}"')
    if lost:
        notes.add(f"The written file lacks the animation of {some(sorted(lost))}")
    if custom:
        notes.add(
            "The written file has what they drive, but not the curves, of the custom properties "
            + some(sorted(custom))
        )


def _is_keyed(block: Any) -> bool:
    return bool(block and block.animation_data and block.animation_data.action)


def note_slots(bindings: list[Binding], elsewhere: Iterable[Binding], notes: Notes) -> None:
    """Note the slots of the exported actions that are neither exported nor play `elsewhere`."""
    known = {(binding.action, binding.slot) for binding in (*bindings, *elsewhere)}
    if slots := [
        f'"{slot_name(slot)}" of "{action.name}"'
        for action in dict.fromkeys(binding.action for binding in bindings)
        for slot, _ in compat.slots(action)
        if (action, slot) not in known and len(compat.fcurves(action, slot))
    ]:
        notes.add(f"The written file lacks the slot {some(slots)}")


def _note_markers(stage: ExportStage, notes: Notes, holds_markers: bool) -> None:
    inside = {marker.name for take in stage.takes for marker in take.markers}
    actions = {binding.action for take in stage.takes for binding in take.bindings}
    every = inside | {marker.name for action in actions for marker in action.pose_markers}
    if lost := [f'"{name}"' for name in sorted(every - inside if holds_markers else every)]:
        why = "since no clip has its frame" if holds_markers else "since the format has no markers"
        notes.add(f"Left out, {why}: marker {some(lost)}")


def note_left_behind(stage: ExportStage, notes: Notes) -> None:
    """Note what else the open file has, for an export of the whole scene."""
    inside = {*stage.with_instanced, *widgets()}
    if others := [f'"{o.name}"' for o in bpy.data.objects if o.users_scene and o not in inside]:
        notes.add(f"Left out, being in another scene or an excluded collection: {some(others)}")
    known = {binding.action for take in stage.takes for binding in take.bindings}
    known |= {binding.action for binding in held_bindings(stage.stand_ins)} | set(stage.stand_ins)
    unused = [
        f'"{stage.names.get(action, action.name)}"'
        for action in bpy.data.actions
        if action not in known and any(compat.fcurves(action, s) for s, _ in compat.slots(action))
    ]
    if unused:
        notes.add(f"Left out, since it moves no object, bone or shape key: action {some(unused)}")
