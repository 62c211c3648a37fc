"""Sorts a scene's actions into the takes of an exported file.

A take is one named animation. It holds what an action moves itself, and whatever follows that
through constraints and drivers, since a file has neither.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import bpy
import numpy as np

from ...core.arrays import Floats
from ...core.motion.curve import CONSTANT
from ..scene import compat
from ..scene.bindings import Binding, all_bindings, owners, players, resolves
from ..scene.keyframes import read_curve

# Properties of an imported action: the take that it is a part of, and the first and last second
# that an FBX states for that take, which need not be those of its keys.
TAKE_NAME, TAKE_SPAN = "kinepack_take", "kinepack_take_span"
SAME_FRAME = 0.005


@dataclass(frozen=True, eq=False)
class SceneTake:
    name: str
    bindings: tuple[Binding, ...]  # With none, the take is the scene as it plays.
    movers: frozenset[Any]  # The exported objects, shape keys and cameras whose motion it holds.
    first: float  # On the scene's timeline, as all frames here are.
    last: float
    playing: bool  # Whether the scene shows it now.

    @cached_property
    def key_frames(self) -> tuple[Floats, Floats]:
        """The frames that have a key, and those of them on which a stepped curve jumps."""
        return _key_frames([fcurve for binding in self.bindings for fcurve in binding.fcurves])


def held_bindings(stand_ins: Mapping[Any, Any]) -> dict[Binding, bool]:
    """Every action on whatever holds it, and whether that is playing it."""
    found: dict[Binding, bool] = {}
    for obj in bpy.data.objects:
        for owner in owners(obj):
            on_top = _layers(owner)[-1:]
            for player in players(owner):
                action, slot = stand_ins.get(player.action, player.action), compat.slot_of(player)
                if action and len(compat.fcurves(action, slot)):
                    binding = Binding(obj, owner, action, slot)
                    found[binding] = found.get(binding, False) or player in on_top
    return found


def action_takes(
    objects: list[Any], stand_ins: Mapping[Any, Any], names: Mapping[Any, str]
) -> list[SceneTake]:
    """A take for each action that moves any of the objects. Those that play come first."""
    exported = {owner for obj in objects for owner in owners(obj)}
    held = held_bindings(stand_ins)
    bindings = [*held, *_unused_bindings(objects, held, stand_ins)]
    bindings.sort(key=lambda binding: (not held.get(binding), binding.action.name))
    takes, links = [], Dependents(objects)
    for name, group in _grouped(bindings, names).items():
        own = {binding.owner for binding in group}
        ends = np.array([binding.action.frame_range for binding in group]) * time_stretch()
        playing = all(held.get(binding) for binding in group)
        movers = frozenset((own | links.followers(own)) & exported)
        first, last = float(ends.min()), float(ends.max())
        takes.append(SceneTake(name, tuple(group), movers, first, last, playing))

    inside = [take for take in takes if any(b.owner in exported for b in take.bindings)]
    # An action outside, such as an IK target's, is needed for what no take of theirs shows.
    outside = [_beyond(take, inside) for take in takes if take.playing and take not in inside]
    kept = inside + [take for take in outside if take.movers]
    # An importer plays the first take that moves an object, so the longest of them leads.
    return sorted(kept, key=lambda take: take.first - take.last if take.playing else 1)


def _grouped(bindings: list[Binding], names: Mapping[Any, str]) -> dict[str, list[Binding]]:
    """By the name of their take."""
    groups: dict[str, list[Binding]] = {}
    for binding in bindings:
        name = binding.action.get(TAKE_NAME, names.get(binding.action, binding.action.name))
        if any(
            b.owner == binding.owner and b.action != binding.action for b in groups.get(name, ())
        ):
            name = binding.action.name  # Another layer of the take: an owner plays one at a time.
        groups.setdefault(name, []).append(binding)
    return groups


def _beyond(take: SceneTake, others: list[SceneTake]) -> SceneTake:
    covering = (o for o in others if o.playing and o.first <= take.first and o.last >= take.last)
    return replace(take, movers=take.movers.difference(*(other.movers for other in covering)))


def _unused_bindings(
    objects: list[Any], held: Mapping[Binding, bool], stand_ins: Mapping[Any, Any]
) -> Iterator[Binding]:
    """An action that nothing holds goes to the owner that its slot names, or else that fits."""
    used = {binding.action for binding in held} | set(stand_ins)
    for guess in all_bindings():
        if guess.action not in used:
            paths = {c.data_path for c in guess.fcurves if resolves(guess.owner, c.data_path)}
            choices = [(obj, owner) for obj in objects for owner in owners(obj)]
            choices.sort(key=lambda choice: choice[1] != guess.owner)
            named = bpy.data.objects.get(guess.slot[2:]) if guess.slot[:2] == "OB" else None
            if named and all(resolves(named, path) for path in paths):
                choices = [choice for choice in choices if choice[1] == named]
            for obj, owner in choices:
                if all(resolves(owner, path) for path in paths):
                    yield replace(guess, object=obj, owner=owner)
                    break


def time_stretch() -> float:
    """Frames of the scene's timeline to one of an action, by the Time Stretching setting."""
    render: Any = bpy.context.scene.render  # type: ignore[union-attr]
    return float(render.frame_map_new / render.frame_map_old)


class Dependents:
    """Which objects and sets of shape keys depend on which."""

    def __init__(self, exported: list[Any]) -> None:
        self._parents = {obj: obj.parent for obj in bpy.data.objects}
        self._targets = {o: set(_targets(o)) for obj in bpy.data.objects for o in owners(obj)}
        inside = set(exported)
        for obj in exported:  # A file keeps a plain parent that is in it, and no other.
            if obj.parent and (obj.parent not in inside or obj.parent_type.startswith("VERTEX")):
                self._targets[obj].add(obj.parent)

    def followers(self, moved: set[Any]) -> set[Any]:
        """Those that move with `moved`, to any depth, other than by being a child."""
        moved, found = set(moved), set[Any]()
        while True:
            moved |= {obj.data for obj in moved if getattr(obj, "pose", None)}
            new = {block for block, targets in self._targets.items() if targets & moved} - found
            children = {obj for obj, parent in self._parents.items() if parent in moved} - moved
            if not new and not children:
                return found
            found |= new
            moved |= new | children


def _targets(block: Any) -> Iterator[Any]:
    for fcurve in block.animation_data.drivers if block.animation_data else ():
        for variable in fcurve.driver.variables:
            yield from (target.id for target in variable.targets if target.id)
    for constraint in _constraints(block):
        for holder in (constraint, *getattr(constraint, "targets", ())):
            found = (getattr(holder, name, None) for name in ("target", "pole_target"))
            yield from filter(None, found)
    if getattr(block, "instance_type", None) == "COLLECTION" and block.instance_collection:
        yield from block.instance_collection.all_objects


def _constraints(block: Any) -> list[Any]:
    if block.id_type != "OBJECT":
        return []
    holders = (block, *(block.pose.bones if block.pose else ()))
    return [constraint for holder in holders for constraint in holder.constraints]


def may_move_unkeyed(block: Any) -> bool:
    """Whether a driver, a constraint, a path or a simulation could move it with no action."""
    if block.animation_data and block.animation_data.drivers:
        return True
    if block.id_type != "OBJECT":
        return False
    on_path = block.parent and block.parent.type == "CURVE"
    return bool(_constraints(block) or on_path or is_simulated(block))


def is_simulated(block: Any) -> bool:
    body = getattr(block, "rigid_body", None)
    return bool(body and body.type == "ACTIVE" and body.enabled)


def _layers(owner: Any) -> list[Any]:
    """The NLA strips that play, from the bottom up, and then the active action's holder."""
    data = owner.animation_data
    if not data:
        return []
    tracks = [track for track in data.nla_tracks if data.use_nla and not track.mute]
    tracks = [track for track in tracks if track.is_solo] or tracks
    strips = [strip for track in tracks for strip in track.strips if not strip.mute]
    return [*strips, data] if data.action else strips


def is_mixed(owner: Any) -> bool:
    """Whether its NLA strings actions together, blends them or retimes one."""
    data = owner.animation_data
    strips = [layer for layer in _layers(owner) if layer != data]
    if not strips:
        return False
    if data.action and (data.action_blend_type != "REPLACE" or data.action_influence != 1):
        return True
    if min(strip.frame_end for strip in strips) <= max(strip.frame_start for strip in strips):
        return len(strips) > 1
    return any(
        strip.type != "CLIP"
        or strip.blend_type != "REPLACE"
        or strip.use_reverse
        or strip.use_animated_influence
        or strip.use_animated_time
        or (strip.scale, strip.repeat, strip.blend_in, strip.blend_out) != (1, 1, 0, 0)
        for strip in strips
    )


def shows_through(owner: Any) -> bool:
    """Whether a lower NLA track keys something that the action on top does not."""
    paths = [
        {fcurve.data_path for fcurve in compat.fcurves(layer.action, compat.slot_of(layer))}
        for layer in _layers(owner)
        if layer.action
    ]
    return any(lower - paths[-1] for lower in paths[:-1])


def _key_frames(fcurves: list[Any]) -> tuple[Floats, Floats]:
    keyed: list[Floats] = [np.zeros(0)]
    jumps = keyed.copy()
    for fcurve in fcurves:
        if fcurve.mute or not len(fcurve.keyframe_points):
            continue
        curve = read_curve(fcurve)
        stepped = (curve.interpolation[:-1] == CONSTANT) & (np.diff(curve.values) != 0)
        keyed.append(curve.times)
        jumps.append(curve.times[1:][stepped])
        if any(each.type == "STEPPED" and not each.mute for each in fcurve.modifiers):
            jumps.append(np.arange(np.ceil(curve.times[0]), curve.times[-1] + 1))
    stretch = time_stretch()
    return distinct(np.concatenate(keyed) * stretch), distinct(np.concatenate(jumps) * stretch)


def distinct(frames: Floats) -> Floats:
    """Rising, with those that are all but whole made whole, and none all but equal."""
    whole = np.round(frames)
    frames = np.unique(np.where(np.abs(frames - whole) < SAME_FRAME, whole, frames))
    return frames[np.diff(frames, prepend=-np.inf) > SAME_FRAME]
