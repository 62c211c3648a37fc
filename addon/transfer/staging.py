"""Chooses what an export holds, and plays its takes without leaving a trace in the scene."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import Any, TypeVar

import bpy
import numpy as np

from ...core.arrays import Floats
from ...core.jobs import Job
from ...core.motion.skeleton import Skeleton
from ..scene import compat
from ..scene.bindings import Binding, owners, players
from ..scene.clips import Address, read_skeleton
from ..scene.temporary import (
    assigned,
    evaluated,
    keeping_pose,
    out_of_edit_mode,
    setting,
)
from .rests import put_value, rest_values
from .takes import (
    Dependents,
    SceneTake,
    action_takes,
    is_mixed,
    is_simulated,
    layered_fcurves,
    may_move_unkeyed,
    plays,
)

T = TypeVar("T")
SLICE_SECONDS = 0.08  # Of playing, between two pauses.
PROBES = (0, 0.13, 0.37, 0.58, 0.81, 1)  # Shares of the scene's range; uneven, for cycles.


def scene_objects() -> list[Any]:
    """Those of the view layer, hidden or not."""
    layer: Any = bpy.context.view_layer
    layer.update()  # It does not list an object that a script has only just added.
    return _without_widgets(layer.objects)


def character_objects(obj: Any) -> list[Any]:
    """A rig, or the rig that deforms `obj`, with its skin and all their children, hidden or not."""
    rig, in_scene = obj.find_armature() or obj, bpy.context.scene.objects  # type: ignore[union-attr]
    members = {rig, *(other for other in in_scene if other.find_armature() == rig)}
    members = members.union(*(member.children_recursive for member in members))
    return _without_widgets(other for other in in_scene if other in members)


def widgets() -> set[Any]:
    """The objects that only give bones their look."""
    rigs = (obj for obj in bpy.data.objects if obj.pose)
    return {bone.custom_shape for rig in rigs for bone in rig.pose.bones}  # type: ignore[union-attr]


def _without_widgets(objects: Iterable[Any]) -> list[Any]:
    left_out = widgets()
    return [obj for obj in objects if obj not in left_out]


def instanced_by(obj: Any) -> list[Any]:
    """The objects of the collection that it shows, to any depth."""
    if obj.instance_type != "COLLECTION" or not obj.instance_collection:
        return []
    shown = list(obj.instance_collection.all_objects)
    return shown + [inner for each in shown for inner in instanced_by(each)]


class ExportStage:
    """The objects of one export, and their takes."""

    def __init__(
        self,
        objects: list[Any],
        stand_ins: Mapping[Any, Any] | None = None,
        names: Mapping[Any, str] | None = None,
    ) -> None:
        """For some actions, `stand_ins` gives another to export and `names` their take's name."""
        scene: Any = bpy.context.scene
        self.scene = scene
        self.objects, self.stand_ins = objects, stand_ins or {}
        self.names = names or {}
        instanced = (each for obj in objects for each in instanced_by(obj))
        self.with_instanced = list(dict.fromkeys([*objects, *instanced]))
        self.owners = list(dict.fromkeys(o for obj in self.with_instanced for o in owners(obj)))
        self.fps: float = self.scene.render.fps / self.scene.render.fps_base
        self._known: dict[Binding, set[Address]] = {}
        self._rests: dict[Any, dict[Address, float]] = {}
        self.takes = action_takes(self.with_instanced, self.stand_ins, self.names)
        self.takes[:0] = self._scene_take()

    def unapplied_modifiers(self) -> list[Any]:
        """Those of meshes with shape keys, which applying them would drop."""
        shaped = (o for o in self.with_instanced if o.type == "MESH" and o.data.shape_keys)
        return [each for obj in shaped for each in obj.modifiers if each.type != "ARMATURE"]

    @contextmanager
    def set_up(self) -> Iterator[None]:
        """Every object is posed, with the stand-ins playing, until the block ends."""
        with ExitStack() as undo:
            undo.enter_context(keeping_pose(self._keyed_paths, self.scene))
            undo.enter_context(out_of_edit_mode())
            for modifier in self.unapplied_modifiers():
                undo.enter_context(setting(modifier, "show_viewport", False))
                undo.enter_context(setting(modifier, "show_render", False))
            for obj in self.objects:
                undo.enter_context(evaluated(obj, self.scene))
            for owner in {o for obj in bpy.data.objects for o in owners(obj)}:
                if any(player.action in self.stand_ins for player in players(owner)):
                    undo.enter_context(setting(owner.animation_data, "use_tweak_mode", False))
                    for player in players(owner):
                        action = self.stand_ins.get(player.action, player.action)
                        undo.enter_context(assigned(player, action, compat.slot_of(player)))
            yield

    @contextmanager
    def playing(self, take: SceneTake) -> Iterator[None]:
        """Play a take alone until the block ends. Use it inside `set_up`.

        What its owners' other actions key stands at rest. Other owners play on, since the take may
        follow them, except that a take which the scene does not show stops its own followers.
        """
        own = {binding.owner: binding for binding in take.bindings}
        followers = (
            [] if take.playing else [o for o in take.movers - own.keys() if o.animation_data]
        )
        rests = {owner: self._leftovers(owner, own.get(owner)) for owner in (*own, *followers)}
        changed = {(owner, path) for owner, rest in rests.items() for path, _ in rest}
        if not take.playing:
            changed |= {(b.owner, path) for b in take.bindings for path, _ in self._addresses(b)}
        with ExitStack() as undo:
            if changed:
                undo.enter_context(keeping_pose(changed, self.scene))
            for owner, rest in rests.items():
                undo.enter_context(_playing_alone(owner, own.get(owner)))
                for address, value in rest.items():
                    put_value(owner, address, value)
            yield

    def resting_skeletons(self, objects: set[Any]) -> dict[Any, Skeleton]:
        """Return the objects' skeletons on the first frame, with all that is keyed at rest."""
        rests = {obj: self._leftovers(obj, None) for obj in objects}
        paths = {(obj, path) for obj, rest in rests.items() for path, _ in rest}
        with keeping_pose(paths | self._keyed_paths, self.scene):
            self.show(self.scene.frame_start)
            for obj, rest in rests.items():
                for address, value in rest.items():
                    put_value(obj, address, value)
            return {obj: read_skeleton(obj) for obj in objects}

    def leave_playing(self, binding: Binding) -> None:
        """Have an owner play one binding alone from now on, in a file that will not be saved."""
        rest = self._leftovers(binding.owner, binding)
        data = binding.owner.animation_data or binding.owner.animation_data_create()
        data.use_tweak_mode = False
        data.use_nla = False
        compat.assign(data, binding.action, binding.slot)
        for address, value in rest.items():
            put_value(binding.owner, address, value)
        self.show(self.scene.frame_start)

    def _leftovers(self, owner: Any, binding: Binding | None) -> dict[Address, float]:
        """Return the values at rest of what other actions key on an owner and `binding` does not.

        Left alone, these would hold whatever the frame under the playhead gave them.
        """
        if owner not in self._rests:
            bindings = (b for take in self.takes for b in take.bindings if b.owner == owner)
            self._rests[owner] = rest_values(owner, set().union(*map(self._addresses, bindings)))
        own = self._addresses(binding) if binding else set()
        return {key: value for key, value in self._rests[owner].items() if key not in own}

    def sample(
        self, take: SceneTake, frames: Floats, read: Callable[[Any], T], skins: bool = True
    ) -> Job[list[T]]:
        """Call `read` with the dependency graph on each frame. At a pause the scene is as it was.

        Deforming a dense skin takes most of the time, so it is left out unless `skins` are read.
        """
        found: list[T] = []
        while len(found) < len(frames):
            start = time.perf_counter()
            with self.set_up(), self.playing(take), ExitStack() as undo:
                for modifier in () if skins else self._unread_modifiers:
                    undo.enter_context(setting(modifier, "show_viewport", False))
                # In a heavy scene, setting up must not take most of the time.
                until = start + max(SLICE_SECONDS, 4 * (time.perf_counter() - start))
                for frame in frames[len(found) :]:
                    found.append(read(self.show(frame)))
                    if time.perf_counter() > until:
                        break
            yield len(found) / len(frames)
        return found

    def show(self, frame: float) -> Any:
        self.scene.frame_set(int(np.floor(frame)), subframe=float(frame % 1))
        return bpy.context.evaluated_depsgraph_get()

    def _addresses(self, binding: Binding) -> set[Address]:
        """Return the addresses of the binding's curves that play."""
        if binding not in self._known:
            playing = (c for c in binding.fcurves if plays(c))
            self._known[binding] = {(c.data_path, c.array_index) for c in playing}
        return self._known[binding]

    @cached_property
    def _keyed_paths(self) -> set[tuple[Any, str]]:
        """Whatever playing can change, which the user may have posed without keying it yet."""
        everyone = {owner for obj in bpy.data.objects for owner in owners(obj)}
        return {
            (owner, fcurve.data_path) for owner in everyone for fcurve in layered_fcurves(owner)
        }

    @property
    def _unread_modifiers(self) -> list[Any]:
        """The modifiers of plain skins whose shape nothing follows, and no simulation caches."""
        return [
            modifier
            for obj in self.with_instanced
            if obj not in self._followed and not obj.rigid_body and not obj.library
            if all(modifier.type == "ARMATURE" for modifier in obj.modifiers)
            for modifier in obj.modifiers
        ]

    @cached_property
    def _followed(self) -> set[Any]:
        """The objects that any other object refers to, as its parent, its target or otherwise."""
        users = bpy.data.user_map(key_types={"OBJECT"}, value_types={"OBJECT", "KEY", "NODETREE"})
        return {obj for obj, others in users.items() if others - {obj}}

    def _scene_take(self) -> list[SceneTake]:
        """The scene as it plays, if that has motion which no single action gives."""
        first, last = self.scene.frame_start, self.scene.frame_end
        covered = frozenset[Any]().union(*(take.movers for take in self.takes))
        unkeyed = [o for o in self.owners if o not in covered and may_move_unkeyed(o)]
        movers = {owner for owner in self.owners if is_mixed(owner)}
        if movers:
            movers |= covered
        if unkeyed:
            with self.set_up():
                frames = first + np.round(np.array(PROBES) * (last - first))
                states = [[_state(o, graph) for o in unkeyed] for graph in map(self.show, frames)]
            for owner, own in zip(unkeyed, zip(*states, strict=True), strict=True):
                if is_simulated(owner) or np.ptp(own, axis=0).max(initial=0) > 1e-5:
                    movers.add(owner)
        if not movers:
            return []
        movers |= Dependents(self.with_instanced).followers(movers) & set(self.owners)
        name = self.scene.name
        while any(take.name == name for take in self.takes):
            name += "_"
        return [SceneTake(name, (), frozenset(movers), first, last, playing=True)]


@contextmanager
def _playing_alone(owner: Any, binding: Binding | None) -> Iterator[None]:
    """Have an owner play this binding, or nothing at all, without its NLA."""
    with ExitStack() as undo:
        if not owner.animation_data:
            owner.animation_data_create()
            undo.callback(owner.animation_data_clear)
        data = owner.animation_data
        undo.enter_context(setting(data, "use_tweak_mode", False))
        undo.enter_context(setting(data, "use_nla", False))
        action, slot = (binding.action, binding.slot) if binding else (None, "")
        undo.enter_context(assigned(data, action, slot))
        yield


def bone_matrices(rig: Any) -> Floats:
    """(bones, 4, 4): the pose, in the rig's space and in the order of its pose bones."""
    flat = np.empty((len(rig.pose.bones), 4, 4), np.float32)
    rig.pose.bones.foreach_get("matrix", flat.ravel())
    return flat.transpose(0, 2, 1).astype(float)


def _state(owner: Any, graph: Any) -> Floats:
    """The numbers that a file would hold of it."""
    posed = owner.evaluated_get(graph)
    if owner.id_type == "KEY":
        return np.array([shape.value for shape in posed.key_blocks])
    if owner.id_type != "OBJECT":
        return np.zeros(0)
    return np.append(posed.matrix_world, bone_matrices(posed) if posed.pose else ())
