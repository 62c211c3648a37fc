"""Notes on what a scene has that an FBX or glTF file has no place for."""

import re
from typing import Any

import bpy

from ...core.listing import some
from ..scene import compat
from .staging import ExportStage, widgets
from .takes import held_bindings, is_mixed, shows_through

# Curves whose effect is in the baked motion: transforms, and whatever only steers them.
_BAKED = re.compile(
    r"(delta_)?(location|rotation_\w+|scale)|pose\.bones\[.*|constraints\[.*|\[.*\]|rigid_body\..*"
    r"|key_blocks\[.*\]\.value"
)


def omissions(stage: ExportStage, also_held: tuple[str, ...] = ()) -> list[str]:
    """`also_held` are the paths of other properties that the format can animate."""
    notes = []
    lost = {
        f'{fcurve.data_path} of "{binding.owner.name}"'
        for take in stage.takes
        for binding in take.bindings
        if binding.owner in stage.owners
        for fcurve in binding.fcurves
        if not (fcurve.mute or _BAKED.fullmatch(fcurve.data_path) or fcurve.data_path in also_held)
    }
    materials = {s.material for obj in stage.objects for s in obj.material_slots if s.material}
    for material in materials:
        if any(_is_keyed(block) for block in (material, material.node_tree)):
            lost.add(f'material "{material.name}"')
    if lost:
        notes.append(f"The written file lacks the animation of {some(sorted(lost))}")
    shown = (modifier for modifier in stage.unapplied_modifiers() if modifier.show_viewport)
    if names := [f'"{modifier.name}" of "{modifier.id_data.name}"' for modifier in shown]:
        notes.append(f"Not applied, to keep the shape keys: modifier {some(names)}")

    if any(not take.bindings for take in stage.takes):
        cause = "NLA strips" if any(map(is_mixed, stage.owners)) else "drivers or constraints"
        notes.append(f'Take "{stage.takes[0].name}" holds the scene as its {cause} play it')
    elif layered := [f'"{owner.name}"' for owner in stage.owners if shows_through(owner)]:
        notes.append(f"The NLA tracks of {some(layered)} are separate takes, and not layered")
    return notes


def _is_keyed(block: Any) -> bool:
    return bool(block and block.animation_data and block.animation_data.action)


def left_behind(stage: ExportStage) -> list[str]:
    """For an export of the whole scene: what else the file has."""
    notes = []
    inside = {*stage.with_instanced, *widgets()}
    if others := [f'"{o.name}"' for o in bpy.data.objects if o.users_scene and o not in inside]:
        notes.append(f"Left out, being in another scene or an excluded collection: {some(others)}")
    known = {binding.action for take in stage.takes for binding in take.bindings}
    known |= {binding.action for binding in held_bindings({})} | set(stage.stand_ins)
    unused = [
        f'"{action.name}"'
        for action in bpy.data.actions
        if action not in known and any(compat.fcurves(action, s) for s, _ in compat.slots(action))
    ]
    if unused:
        notes.append(
            f"Left out, since it moves no object, bone or shape key: action {some(unused)}"
        )
    return notes
