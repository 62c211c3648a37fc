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
from ..scene import compat
from ..scene.bindings import Binding, owners, players
from ..scene.clips import Address
from ..scene.temporary import (
    assigned,
    evaluated,
    keeping_pose,
    out_of_edit_mode,
    set_value,
    setting,
)
from .takes import (
    Dependents,
    SceneTake,
    action_takes,
    held_bindings,
    is_mixed,
    is_simulated,
    may_move_unkeyed,
)

T = TypeVar("T")
SLICE_SECONDS = 0.08  # Of playing, between two pauses.
PROBES = (0, 0.13, 0.37, 0.58, 0.81, 1)  # Shares of the scene's range; uneven, for cycles.
_REST = {
    "location": (0, 0, 0),
    "rotation_euler": (0, 0, 0),
    "rotation_quaternion": (1, 0, 0, 0),
    "rotation_axis_angle": (0, 0, 1, 0),
    "scale": (1, 1, 1),
}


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
        instanced = (each for obj in objects for each in instanced_by(obj))
        self.with_instanced = list(dict.fromkeys([*objects, *instanced]))
        self.owners = list(dict.fromkeys(o for obj in self.with_instanced for o in owners(obj)))
        self.fps: float = self.scene.render.fps / self.scene.render.fps_base
        self._known: dict[Binding, set[Address]] = {}
        self.takes = action_takes(self.with_instanced, self.stand_ins, names or {})
        self.takes[:0] = self._scene_take()

    def zero_frame(self, take: SceneTake, usual: float) -> float:
        """The frame that is time zero in the file. Takes that play together stay in step."""
        together = [other for other in self.takes if other.playing] if take.playing else [take]
        return min(usual, *(other.first for other in together))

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
        """Inside `set_up`: the take's owners play its actions alone, and all else plays on."""
        with ExitStack() as undo:
            idle = () if take.playing else take.bindings
            paths = {(b.owner, path) for b in idle for path, _ in self._keyed_on(b.owner)}
            if idle:
                undo.enter_context(keeping_pose(paths, self.scene))
            for binding in take.bindings:
                if not binding.owner.animation_data:
                    binding.owner.animation_data_create()
                    undo.callback(binding.owner.animation_data_clear)
                data = binding.owner.animation_data
                undo.enter_context(setting(data, "use_tweak_mode", False))
                undo.enter_context(setting(data, "use_nla", False))
                undo.enter_context(assigned(data, binding.action, binding.slot))
            for binding in idle:
                for path, index in self._keyed_on(binding.owner) - self._addresses(binding):
                    _put_at_rest(binding.owner, path, index)
            yield

    def sample(self, take: SceneTake, frames: Floats, read: Callable[[Any], T]) -> Job[list[T]]:
        """`read` gets the dependency graph on each frame. At each pause the scene is as it was."""
        found: list[T] = []
        while len(found) < len(frames):
            start = time.perf_counter()
            with self.set_up(), self.playing(take):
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
        if binding not in self._known:
            self._known[binding] = {(c.data_path, c.array_index) for c in binding.fcurves}
        return self._known[binding]

    def _keyed_on(self, owner: Any) -> set[Address]:
        """By any of its takes."""
        bindings = (b for take in self.takes for b in take.bindings if b.owner == owner)
        return set[Address]().union(*map(self._addresses, bindings))

    @cached_property
    def _keyed_paths(self) -> set[tuple[Any, str]]:
        """Whatever playing can change, which the user may have posed without keying it yet."""
        playing = [binding for binding, plays in held_bindings({}).items() if plays]
        return {(b.owner, fcurve.data_path) for b in playing for fcurve in b.fcurves}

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


def _put_at_rest(owner: Any, path: str, index: int) -> None:
    """Else a take would hold what some other action left behind."""
    name = path.rpartition(".")[2]
    try:
        value = owner.path_resolve(path)
    except ValueError:
        return
    if path.startswith("key_blocks[") and name == "value":
        set_value(owner, path, 0.0)
    elif path.startswith("pose.bones[") and path.endswith(f'"].{name}') and name in _REST:
        value[index] = _REST[name][index]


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
