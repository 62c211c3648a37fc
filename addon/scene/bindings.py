"""Finds what there is to compress: which action plays on what."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import bpy

from . import compat


@dataclass(frozen=True)
class Binding:
    """One slot of an action, on an object or on that object's data or shape keys."""

    object: Any
    owner: Any  # The data-block that the curves' paths start from.
    action: Any
    slot: str
    content: Any = None  # Another action, whose curves stand in for those of `action`.
    # The other objects that play the same curves, once `with_sharers` has looked for them.
    sharers: tuple[Any, ...] | None = field(default=None, compare=False)

    @property
    def curves_in(self) -> Any:
        """The action that the curves are read from."""
        return self.content or self.action

    @property
    def fcurves(self) -> Any:
        return compat.fcurves(self.curves_in, self.slot)

    @property
    def is_rig(self) -> bool:
        return bool(self.owner == self.object and self.object.type == "ARMATURE")


def owners(obj: Any) -> list[Any]:
    """The object, its shape keys, and its camera or light."""
    keys = getattr(obj.data, "shape_keys", None)
    data = obj.data if obj.type in ("CAMERA", "LIGHT") else None
    return [owner for owner in (obj, keys, data) if owner is not None]


def players(owner: Any) -> Iterator[Any]:
    """The animation data itself and all its NLA strips: whatever can hold an action."""

    def strips(listed: Any) -> Iterator[Any]:
        for strip in listed:
            yield strip
            yield from strips(strip.strips)

    if owner.animation_data:
        yield owner.animation_data
        for track in owner.animation_data.nla_tracks:
            yield from strips(track.strips)


def _held(obj: Any) -> Iterator[tuple[Any, Binding]]:
    for owner in owners(obj):
        for player in players(owner):
            if player.action and len(compat.fcurves(player.action, compat.slot_of(player))):
                yield player, Binding(obj, owner, player.action, compat.slot_of(player))


def active_binding(obj: Any) -> Binding | None:
    """What Compress Action works on: the active action, else the active or the top NLA strip.

    A character's mesh stands for its rig, unless the mesh is animated itself.
    """
    if obj is None:
        return None
    held = list(_held(obj))
    assigned = [binding for player, binding in held if isinstance(player, bpy.types.AnimData)]
    chosen = [binding for player, binding in held if getattr(player, "active", False)]
    if held:
        return (assigned or chosen or [held[-1][1]])[0]
    return active_binding(obj.find_armature()) if obj.type == "MESH" else None


def playing_bindings(obj: Any) -> list[Binding]:
    """All that plays on an object, its data and its shape keys, and on the rig that deforms it."""
    rig = obj.find_armature() if obj.type == "MESH" else None
    held = [each for holder in filter(None, (obj, rig)) for each in _held(holder)]
    muted = (track for each in held for track in each[1].owner.animation_data.nla_tracks)
    silent = [strip for track in muted if track.mute for strip in track.strips]
    return [binding for player, binding in held if player not in silent]


def bindings_of(obj: Any) -> list[Binding]:
    """Every action that an object holds, and the unused ones that fit it best."""
    held = {(binding.action, binding.slot) for _, binding in _held(obj) if binding.owner == obj}
    return [
        each for each in all_bindings() if each.object == obj or (each.action, each.slot) in held
    ]


def all_bindings() -> list[Binding]:
    """One for each slot in the file. Where an action moves a rig, its other slots stay."""
    in_scenes = {obj for scene in bpy.data.scenes for obj in scene.objects}
    unseen = _overridden() - in_scenes
    objects = [obj for obj in bpy.data.objects if obj not in unseen]
    objects.sort(key=lambda obj: (obj not in in_scenes, obj.type != "ARMATURE"))
    fitting = [(obj, owner) for obj in objects for owner in owners(obj) if _has_parts(owner)]
    resolving = cache(resolves)
    found: dict[tuple[Any, str], Binding] = {}
    for obj in objects:
        for _, binding in _held(obj):
            found.setdefault((binding.action, binding.slot), binding)
    for action in bpy.data.actions:
        for slot, kind in compat.slots(action):
            if (action, slot) not in found:
                guess = _best_fit(action, slot, kind, fitting, resolving)
                found |= {(action, slot): guess} if guess else {}
    on_rigs = {binding.action for binding in found.values() if binding.is_rig}
    bindings = [
        binding for binding in found.values() if binding.is_rig or binding.action not in on_rigs
    ]
    return sorted(bindings, key=lambda binding: (not binding.is_rig, binding.action.name))


def _has_parts(owner: Any) -> bool:
    return bool(owner.id_type == "KEY" or getattr(owner, "pose", None))


def _best_fit(
    action: Any,
    slot: str,
    kind: str,
    fitting: list[tuple[Any, Any]],
    resolving: Callable[[Any, str], bool],
) -> Binding | None:
    """For a slot that nothing holds: the rig or shape keys on which most of its paths exist."""
    paths = {c.data_path for c in compat.fcurves(action, slot)}
    paths = {path for path in paths if path.startswith(("pose.bones[", "key_blocks["))}
    best, most = None, 0
    for obj, owner in fitting:
        if kind in (owner.id_type, "UNSPECIFIED", ""):
            count = sum(resolving(owner, path) for path in paths)
            if count > most:
                best, most = Binding(obj, owner, action, slot), count
    return best


def resolves(owner: Any, path: str) -> bool:
    try:
        owner.path_resolve(path)
    except ValueError:
        return False
    return True


def holds(player: Any, binding: Binding) -> bool:
    """Whether a player has the binding's curves, or a result that a new one will replace."""
    return is_version_of(player.action, binding.action) and compat.slot_of(player) == binding.slot


def is_held(binding: Binding) -> bool:
    """Whether the owner has the binding's curves, and is not merely one that they would fit."""
    return any(holds(player, binding) for player in players(binding.owner))


def is_version_of(action: Any, original: Any) -> bool:
    """Whether an action is the original, or a result or a preview that was made from it."""
    return original in lineage(action)


def lineage(action: Any) -> list[Any]:
    """The action, the one that it was made from, and so on back to the first original."""
    chain: list[Any] = []
    while action and action not in chain:  # Remap Users can tie an action to itself.
        chain.append(action)
        record = getattr(action, "kinepack", None)
        action = record and record.original
    return chain


def sharers(binding: Binding) -> list[Any]:
    """The other objects in a scene that play the same curves."""
    known = binding if binding.sharers is not None else with_sharers([binding])[0]
    return list(known.sharers or ())


def with_sharers(bindings: Sequence[Binding]) -> list[Binding]:
    """The same bindings, knowing their sharers. It takes one look at the file for all of them."""
    holders: dict[tuple[Any, str], dict[Any, None]] = {}
    for obj in bpy.data.objects:
        for player in players(obj):
            for action in lineage(player.action):
                holders.setdefault((action, compat.slot_of(player)), {})[obj] = None
    found = []
    for binding in bindings:
        own = holders.get((binding.action, binding.slot), {})
        others = [obj for obj in own if obj != binding.object and obj.users_scene]
        found.append(
            replace(binding, sharers=tuple(others) if binding.owner == binding.object else ())
        )
    return found


def constraint_actions() -> set[Any]:
    """Those that Action constraints play."""
    bones = (bone for obj in bpy.data.objects if obj.pose for bone in obj.pose.bones)
    constraints = (each for holder in (*bpy.data.objects, *bones) for each in holder.constraints)
    return {constraint.action for constraint in constraints if constraint.type == "ACTION"}


def _overridden() -> set[Any]:
    """The linked data-blocks that library overrides rest on."""
    blocks = [*bpy.data.objects, *bpy.data.meshes, *bpy.data.cameras, *bpy.data.lights]
    linked = {each.override_library.reference for each in blocks if each.override_library}
    return linked | {getattr(each, "shape_keys", None) for each in linked}


def swap_action(old: Any, new: Any) -> None:
    """Put `new` wherever `old` plays, with the same slots and timing."""
    swap_actions({old: new})


def swap_actions(successors: Mapping[Any, Any]) -> None:
    """Put each action's successor wherever that action plays.

    The linked data that a library override rests on stays as it is. Blender saves only how the
    override differs from that, so changing both would save nothing.
    """
    for owner in {owner for obj in bpy.data.objects for owner in owners(obj)} - _overridden():
        if not any(player.action in successors for player in players(owner)):
            continue
        data = owner.animation_data
        tweaking, data.use_tweak_mode = data.use_tweak_mode, False
        for player in players(owner):
            if player.action in successors:
                compat.assign(player, successors[player.action], compat.slot_of(player))
        data.use_tweak_mode = tweaking
