"""Sorts a scene's actions into the takes of an exported file.

A take is one named animation. It holds what an action moves itself, and whatever follows that
through constraints and drivers, since a file has neither.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import bpy
import numpy as np

from ...core.arrays import Floats
from ...core.errors import KinepackError
from ...core.motion.clip import Marker
from ...core.motion.curve import CONSTANT, LINEAR
from ...core.motion.flips import FLIP_STEP
from ..scene import compat
from ..scene.bindings import Binding, owners, players, resolves
from ..scene.keyframes import read_curve

# Properties of an imported action: the take that it is a part of, and the first and last second
# that an FBX states for that take, which need not be those of its keys.
TAKE_NAME, TAKE_SPAN = "kinepack_take", "kinepack_take_span"
SAME_FRAME = 0.005
# A rotation curve that changes by more within a frame is only written another way from there on.
_FLIP_STEPS = {
    "rotation_euler": 2.5,
    "rotation_axis_angle": FLIP_STEP,
    "rotation_quaternion": FLIP_STEP,
}


@dataclass(frozen=True, eq=False)
class SceneTake:
    name: str
    bindings: tuple[Binding, ...]  # With none, the take is the scene as it plays.
    movers: frozenset[Any]  # The exported objects, shape keys and cameras whose motion it holds.
    first: float  # On the scene's timeline, as all frames here are.
    last: float
    playing: bool  # Whether the scene shows it now.

    @property
    def markers(self) -> list[Marker]:
        """The markers within its frames: those of its actions, or of the scene if it has none."""
        scene: Any = bpy.context.scene
        found = {Marker(each.name, each.frame) for each in scene.timeline_markers}
        if self.bindings:
            marked = (each for binding in self.bindings for each in binding.action.pose_markers)
            found = {Marker(each.name, each.frame * time_stretch()) for each in marked}
        inside = (m for m in found if self.first - SAME_FRAME < m.frame < self.last + SAME_FRAME)
        return sorted(inside, key=lambda marker: (marker.frame, marker.name))

    @cached_property
    def keys(self) -> "KeyTimes":
        """When its curves have keys."""
        return KeyTimes.of([fcurve for binding in self.bindings for fcurve in binding.fcurves])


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
    """Return a take for each action that moves any of the objects. Those that play come first."""
    exported = {owner for obj in objects for owner in owners(obj)}
    held = held_bindings(stand_ins)
    bindings = [*held, *_unused_bindings(objects, held, stand_ins)]
    bindings.sort(key=lambda binding: (not held.get(binding), binding.action.name))
    links = Dependents(objects)
    takes: list[SceneTake] = []
    for name, group in _by_take_name(bindings, names).items():
        parts = _by_slot(group)
        for label, part in parts.items():
            own = {binding.owner for binding in part}
            movers = frozenset((own | links.followers(own)) & exported)
            first, last = _frame_range(part, whole_action=len(parts) == 1)
            playing = all(held.get(binding) for binding in part)
            own_name = f"{name}|{label}" if label else name
            while any(take.name == own_name for take in takes):
                own_name += "_"
            takes.append(SceneTake(own_name, tuple(part), movers, first, last, playing))

    inside = [take for take in takes if any(b.owner in exported for b in take.bindings)]
    # An action outside, such as an IK target's, is needed for what no take of theirs shows.
    outside = [_beyond(take, inside) for take in takes if take.playing and take not in inside]
    kept = inside + [take for take in outside if take.movers]
    # An importer plays the first take that moves an object, so the longest of them leads.
    return sorted(kept, key=lambda take: take.first - take.last if take.playing else 1)


def _by_take_name(bindings: list[Binding], names: Mapping[Any, str]) -> dict[str, list[Binding]]:
    groups: dict[str, list[Binding]] = {}
    for binding in bindings:
        name = binding.action.get(TAKE_NAME, names.get(binding.action, binding.action.name))
        if any(
            b.owner == binding.owner and b.action != binding.action for b in groups.get(name, ())
        ):
            # It is another layer of the take, and an owner plays one at a time.
            name = names.get(binding.action, binding.action.name)
        groups.setdefault(name, []).append(binding)
    return groups


def _by_slot(group: list[Binding]) -> dict[str, list[Binding]]:
    """Split the bindings of a take by slot name, if one owner has several of its slots.

    Another owner's slot joins the part of its own name, or else the first part.
    """
    slots = Counter(binding.owner for binding in {(b.owner, b.slot): b for b in group}.values())
    names = [slot_name(binding.slot) for binding in group if slots[binding.owner] > 1]
    parts: dict[str, list[Binding]] = {name: [] for name in names or [""]}
    for binding in group:
        parts.get(slot_name(binding.slot), next(iter(parts.values()))).append(binding)
    return parts


def slot_name(slot: str) -> str:
    """Return a slot's identifier without the two letters that say what type it animates."""
    return slot[2:]


def _frame_range(bindings: list[Binding], whole_action: bool) -> tuple[float, float]:
    """Return the first and last frame of the bindings' actions, or of their own slots alone."""
    ends = []
    for binding in bindings:
        keyed = [] if whole_action else [c.range() for c in binding.fcurves if not c.is_empty]
        if binding.action.use_frame_range or not keyed:
            keyed = [binding.action.frame_range]
        ends += keyed
    frames = np.array(ends) * time_stretch()
    return float(frames.min()), float(frames.max())


def _beyond(take: SceneTake, others: list[SceneTake]) -> SceneTake:
    covering = (o for o in others if o.playing and o.first <= take.first and o.last >= take.last)
    return replace(take, movers=take.movers.difference(*(other.movers for other in covering)))


def _unused_bindings(
    objects: list[Any], held: Mapping[Binding, bool], stand_ins: Mapping[Any, Any]
) -> Iterator[Binding]:
    """Give each slot that nothing holds to the exported owner that it was made for, if any."""
    used = {(binding.action, binding.slot) for binding in held}
    exported = set(objects)
    in_order = sorted(bpy.data.objects, key=lambda obj: obj not in exported)
    everyone = [(obj, owner) for obj in in_order for owner in owners(obj)]
    for action in bpy.data.actions:
        for slot, kind in compat.slots(action):
            if action in stand_ins or (action, slot) in used:
                continue
            choices = [
                Binding(obj, owner, action, slot)
                for obj, owner in everyone
                if kind in (owner.id_type, "UNSPECIFIED", "")
            ]
            best = _best_fit(choices, held)
            if best and best.object in exported:
                yield best


def _best_fit(choices: list[Binding], held: Mapping[Binding, bool]) -> Binding | None:
    """Choose among the owners on which one slot could play.

    Most of its bones and shape keys must be there. Then its name decides, and then who holds a slot
    of that name in another action, or another slot of this one. A slot without bones or shape keys
    would fit anything, so it goes only by its name.
    """
    paths = {fcurve.data_path for choice in choices[:1] for fcurve in choice.fcurves}
    parts = [path for path in paths if path.startswith(("pose.bones[", "key_blocks["))]

    def fit(choice: Binding) -> tuple[int, bool, bool, bool]:
        has_parts = choice.owner.id_type == "KEY" or getattr(choice.owner, "pose", None)
        count = sum(resolves(choice.owner, path) for path in parts) if has_parts else 0
        named = choice.owner.name == slot_name(choice.slot)
        holding = [b for b in held if b.owner == choice.owner] if count else []
        same_slot = any(binding.slot == choice.slot for binding in holding)
        same_action = any(binding.action == choice.action for binding in holding)
        return count, named, same_slot, same_action

    best = max(choices, key=fit, default=None)
    if best is None or not paths:
        return None
    count, named, *_ = fit(best)
    return best if (count if parts else named) else None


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


def plays(fcurve: Any) -> bool:
    """Tell whether a curve has any effect."""
    return not (fcurve.mute or fcurve.is_empty or (fcurve.group and fcurve.group.mute))


def layered_fcurves(owner: Any) -> list[Any]:
    """Return the curves of the active action and of the NLA strips that are not muted."""
    layers = (layer for layer in _layers(owner) if layer.action)
    return [c for layer in layers for c in compat.fcurves(layer.action, compat.slot_of(layer))]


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


@dataclass(frozen=True, eq=False)
class KeyTimes:
    """When some curves have keys, in frames of the scene's timeline."""

    frames: Floats
    jumps: Floats  # The frames on which a stepped curve jumps.
    flips: Floats  # (flips, 2): the keys between which an angle wraps or a quaternion changes sign.
    is_capture: (
        bool  # Whether all that moves has straight lines between keys a frame apart or less.
    )

    @classmethod
    def of(cls, fcurves: list[Any]) -> "KeyTimes":
        """Read the curves that play."""
        keyed: list[Floats] = [np.zeros(0)]
        jumps: list[Floats] = [np.zeros(0)]
        flips: list[Floats] = [np.zeros((0, 2))]
        stretch = time_stretch()
        is_capture = stretch <= 1
        for fcurve in filter(plays, fcurves):
            modifiers = {each.type for each in fcurve.modifiers if not each.mute}
            is_capture &= not modifiers
            if not len(fcurve.keyframe_points):
                continue
            curve = read_curve(fcurve)
            if not np.isfinite(curve.times).all():
                name = fcurve.id_data.name
                raise KinepackError(f"{name}: a key of {fcurve.data_path} is on no real frame")
            gaps = np.stack([curve.times[:-1], curve.times[1:]], axis=1)
            changes = np.abs(np.diff(curve.values))
            short = np.diff(curve.times) < 1 + SAME_FRAME
            keyed.append(curve.times)
            jumps.append(gaps[(curve.interpolation[:-1] == CONSTANT) & (changes > 0), 1])
            if "STEPPED" in modifiers:
                jumps.append(np.arange(np.ceil(curve.times[0]), curve.times[-1] + 1))
            flip = _FLIP_STEPS.get(fcurve.data_path.rpartition(".")[2], np.inf)
            flips.append(gaps[short & (changes > flip)])
            is_capture &= bool((curve.flat | (short & (curve.interpolation[:-1] <= LINEAR))).all())
        frames, jump_frames = (distinct(np.concatenate(each) * stretch) for each in (keyed, jumps))
        return cls(frames, jump_frames, np.vstack(flips) * stretch, is_capture)


def distinct(frames: Floats) -> Floats:
    """Rising, with those that are all but whole made whole, and none all but equal."""
    whole = np.round(frames)
    frames = np.unique(np.where(np.abs(frames - whole) < SAME_FRAME, whole, frames))
    return frames[np.diff(frames, prepend=-np.inf) > SAME_FRAME]
