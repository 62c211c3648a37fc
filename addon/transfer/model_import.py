"""Imports FBX and glTF files, keeping their takes together and their timing true.

A take is one named animation of a file. Blender's importers may split it into an action for each
object. Each of those is marked with its take's name, so that an export can join them again.
"""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import bpy
import numpy as np
from mathutils import Matrix

from ...core.errors import FileError
from ...core.formats.gltf.document import malformed, plain_glb, read_document
from ...core.listing import some
from ...core.motion.rates import rate_of_keys
from ..scene import compat
from ..scene.bindings import owners, players
from . import bundled
from .fbx_elements import (
    AIMING,
    bends_between_keys,
    is_moving,
    key_values,
    name_of,
    stated_span,
    unread_motion,
)
from .takes import TAKE_NAME, TAKE_SPAN


def import_fbx(path: Path) -> list[str]:
    """By the older importer, whose names scripts know, and else by that of Blender 4.5 on."""
    unread: list[str] = []

    def parse(original: Any, *given: Any) -> Any:
        root, version = original(*given)
        unread.extend(unread_motion(root))
        return root, version

    try:
        with bundled.standing_in("io_scene_fbx.parse_fbx", "parse", parse):
            notes = _import_fbx_in_python(path)
    except RuntimeError:
        if "fbx_import" not in dir(bpy.ops.wm):
            raise
        bundled.start_empty()
        bundled.call("wm.fbx_import", path)
        if not bpy.data.objects:
            raise
        notes = []
        for obj in bpy.data.objects:  # This importer turns them along with a camera's own axes.
            if obj.parent and obj.parent.type in AIMING:
                turn = Matrix.Rotation(np.pi / 2, 4, AIMING[obj.parent.type])
                obj.matrix_parent_inverse = turn @ obj.matrix_parent_inverse
        for action in bpy.data.actions:
            for slot, kind in compat.slots(action):
                _stash(action, slot, _owners_named(kind).get(slot[2:]))
    _show_all_frames()
    if unread:
        notes.append(f"Blender's importer leaves out the animation of {some(unread)}")
    return notes


def _import_fbx_in_python(path: Path) -> list[str]:
    notes: list[str] = []

    def read_takes(
        read: Any, stack_form: Any, layer_form: Any, stacks: Any, scene: Any, *rest: Any
    ) -> None:
        # The importer rounds the rate, which puts the keys of 29.97 fps beside their frames.
        rate = SimpleNamespace(fps=scene.render.fps / scene.render.fps_base, fps_base=1.0)
        props = _moving_props(stacks)
        for key, stack in stacks.items():
            (element, _), layers = stack
            name = name_of(element)
            before = set(bpy.data.actions)
            with _unparented(props):
                read(stack_form, layer_form, {key: stack}, SimpleNamespace(render=rate), *rest)
            ticks, span = rest[-1], stated_span(element)  # Ticks a second.
            for action in set(bpy.data.actions) - before:
                action[TAKE_NAME] = name
                if span[1] > span[0]:
                    action[TAKE_SPAN] = [end / ticks for end in span]
            if any(bends_between_keys(curve, ticks / rate.fps) for *_, curve in _curves(layers)):
                notes.append(f'Blender\'s importer joins the keys of "{name}" with straight lines')
            if sum(bool(items) for _, items in layers.values()) > 1:
                notes.append(f'Take "{name}" has layers, which Blender imports as separate actions')

    with bundled.standing_in("io_scene_fbx.import_fbx", "blen_read_animations", read_takes):
        bundled.call("import_scene.fbx", path)
    for action in bpy.data.actions:  # Each is named "owner|take".
        for slot, kind in compat.slots(action):
            named = _owners_named(kind)
            fitting = [name for name in named if action.name.startswith(name + "|")]
            _stash(action, slot, named[max(fitting, key=len)] if fitting else None)
    return notes


def _curves(layers: Any) -> Iterator[tuple[Any, tuple[bytes, int], Any]]:
    """Out of the importer's nested tables: what is animated, its channel and the file's element."""
    for _, items in layers.values():
        for item, nodes in items.items():
            for curves, prop in nodes.values():
                for (element, _), axis in curves.values():
                    yield item, (prop, axis), element


def _moving_props(stacks: Any) -> set[Any]:
    """Meshes that a rig carries and does not deform, and that have motion of their own.

    The importer skips the keys of every mesh whose parent is a rig, as if it were a skin.
    """
    values: dict[tuple[Any, Any], list[np.ndarray]] = {}
    for _, layers in stacks.values():
        for item, channel, curve in _curves(layers):
            obj: Any = getattr(item, "bl_obj", None)
            carried = obj and obj.type == "MESH" and obj.parent and obj.parent.type == "ARMATURE"
            if carried and not obj.find_armature():
                values.setdefault((obj, channel), []).append(key_values(curve))
    return {obj for (obj, _), own in values.items() if is_moving(np.concatenate(own))}


@contextmanager
def _unparented(objects: set[Any]) -> Iterator[None]:
    ties = {
        o: (o.parent, o.parent_type, o.parent_bone, o.matrix_parent_inverse.copy()) for o in objects
    }
    for obj in objects:
        obj.parent = None
    try:
        yield
    finally:
        for obj, tie in ties.items():
            obj.parent, obj.parent_type, obj.parent_bone, obj.matrix_parent_inverse = tie


def _owners_named(kind: str) -> dict[str, Any]:
    """Where an object and its data share a name, and `kind` does not tell, it is the object."""
    found = [owner for obj in bpy.data.objects for owner in owners(obj)]
    found.sort(key=lambda owner: (owner.id_type == kind, owner.id_type == "OBJECT"))
    return {owner.name: owner for owner in found}


def _stash(action: Any, slot: str, owner: Any) -> None:
    """Keep an action that is not playing in a muted NLA track, so that it is known whose it is."""
    if owner is None or any(player.action == action for player in players(owner)):
        return
    track = (owner.animation_data or owner.animation_data_create()).nla_tracks.new()
    track.name, track.mute = action.get(TAKE_NAME, action.name), True
    compat.assign(track.strips.new(action.name, int(action.frame_range[0]), action), action, slot)


def import_gltf(path: Path, own_rate: bool) -> list[str]:
    """With `own_rate`, the scene gets a rate that puts the keys on frames. Else it keeps 24."""
    key_times, splines = _gltf_timing(path)
    render: Any = bpy.context.scene.render  # type: ignore[union-attr]
    rate = rate_of_keys(key_times) if own_rate and key_times else render.fps
    render.fps = round(rate)  # The importer multiplies by `fps_base`, where it should divide.
    notes = _import_unpacked(path)
    if rate != render.fps:
        _stretch_keys(rate / render.fps)
        render.fps_base = render.fps / rate
    if not compat.HAS_SLOTS:  # Then each object has an action, in a track named after the take.
        held = (owner.animation_data for obj in bpy.data.objects for owner in owners(obj))
        for track in (track for data in held if data for track in data.nla_tracks):
            for strip in track.strips:
                strip.action[TAKE_NAME] = track.name
    _show_all_frames()
    if splines:
        notes.append("Blender's importer drops the tangents of splines; errors count from there")
    return notes


def _import_unpacked(path: Path) -> list[str]:
    """Blender's importer does not know meshopt."""
    unpacked = plain_glb(path)
    if unpacked is None:
        bundled.call("import_scene.gltf", path)
        return []
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.stem + ".glb")
        copy.write_bytes(unpacked[0])
        bundled.call("import_scene.gltf", copy)
    return unpacked[1]


def _gltf_timing(path: Path) -> tuple[list[np.ndarray], bool]:
    """The tracks' key times in seconds, and whether any track is a spline."""
    try:
        document = read_document(path)
        with malformed(path):
            samplers = [s for each in document.json.get("animations", ()) for s in each["samplers"]]
            times = [document.array(index)[:, 0] for index in {s["input"] for s in samplers}]
            return times, any(s.get("interpolation") == "CUBICSPLINE" for s in samplers)
    except FileError:  # Blender reads some files that the core does not, or else says why.
        return [], False


def _stretch_keys(factor: float) -> None:
    for action in bpy.data.actions:
        for slot, _ in compat.slots(action):
            for fcurve in compat.fcurves(action, slot):
                places = np.empty(2 * len(fcurve.keyframe_points), np.float32)
                for name in ("co", "handle_left", "handle_right"):
                    fcurve.keyframe_points.foreach_get(name, places)
                    places[::2] *= factor
                    fcurve.keyframe_points.foreach_set(name, places)
                fcurve.update()


def _show_all_frames() -> None:
    scene: Any = bpy.context.scene
    ends = [round(action.frame_range[1]) for action in bpy.data.actions]
    scene.frame_end = max([scene.frame_end, *ends])
