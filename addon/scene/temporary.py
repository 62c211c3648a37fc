"""Changes to the user's file that last only until a block ends."""

import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import bpy

from . import compat

_CUSTOM_PROPERTY = re.compile(r'(.*)\["((?:[^"\\]|\\.)*)"\]')


@contextmanager
def setting(holder: Any, name: str, value: Any) -> Iterator[None]:
    before = getattr(holder, name)
    if before != value:
        setattr(holder, name, value)
    try:
        yield
    finally:
        if before != value:
            setattr(holder, name, before)


@contextmanager
def evaluated(obj: Any, scene: Any) -> Iterator[None]:
    """Blender does not pose an object that is disabled, outside the view layer or at rest."""
    with ExitStack() as undo:
        if obj.name not in scene.collection.objects and not obj.visible_get():
            scene.collection.objects.link(obj)
            undo.callback(scene.collection.objects.unlink, obj)
        undo.enter_context(setting(obj, "hide_viewport", False))
        if obj.type == "ARMATURE":
            undo.enter_context(setting(obj.data, "pose_position", "POSE"))
        yield


@contextmanager
def assigned(player: Any, action: Any, slot: str) -> Iterator[None]:
    """Animation data or an NLA strip plays this action."""
    before = player.action, compat.slot_of(player)
    if before != (action, slot):
        compat.assign(player, action, slot)
    try:
        yield
    finally:
        if before != (action, slot):
            compat.assign(player, *before)


@contextmanager
def out_of_edit_mode() -> Iterator[None]:
    """What is being edited is neither posed nor up to date."""
    layer: Any = bpy.context.view_layer
    selected = {obj for obj in layer.objects if obj.select_get()}
    edited = {obj for obj in layer.objects if obj.mode == "EDIT"}
    if edited:
        bpy.ops.object.mode_set(mode="OBJECT")
    try:
        yield
    finally:
        if edited:  # Whatever is selected enters the mode together.
            for obj in selected ^ edited:
                obj.select_set(obj in edited)
            bpy.ops.object.mode_set(mode="EDIT")
            for obj in selected ^ edited:
                obj.select_set(obj in selected)


@contextmanager
def collection_of(objects: Iterable[Any], scene: Any) -> Iterator[Any]:
    """Tells an exporter what to write, where selecting would miss what is hidden or locked."""
    collection: Any = bpy.data.collections.new("Kinepack export")
    try:
        for obj in objects:
            collection.objects.link(obj)
        scene.collection.children.link(collection)
        yield collection
    finally:
        bpy.data.collections.remove(collection)


@contextmanager
def removed_on_failure(layer: Any) -> Iterator[list[Any]]:
    """Gives a list for new data-blocks. Failing or cancelling removes them and reselects."""
    made: list[Any] = []
    active, selected = layer.objects.active, list(layer.objects.selected)
    try:
        yield made
    except BaseException:
        present = {*bpy.data.objects, *bpy.data.armatures, *bpy.data.actions}
        bpy.data.batch_remove([block for block in made if block in present])
        with suppress(ReferenceError):  # The user may have deleted one meanwhile.
            for obj in selected:
                obj.select_set(True)
            layer.objects.active = active
        raise


@contextmanager
def keeping_pose(paths: Iterable[tuple[Any, str]], scene: Any) -> Iterator[None]:
    """Goes back to this frame, and to the values that these properties have, keyed or not."""
    frame, subframe = scene.frame_current, scene.frame_subframe
    before = [(owner, path, _value(owner, path)) for owner, path in paths]
    try:
        yield
    finally:
        scene.frame_set(frame, subframe=subframe)
        for owner, path, value in before:
            if _value(owner, path) != value:
                set_value(owner, path, value)
        bpy.context.evaluated_depsgraph_get()


def _value(owner: Any, path: str) -> Any:
    """A copy of a property's value, or None if there is no such property."""
    try:
        value = owner.path_resolve(path)
    except ValueError:
        return None
    return tuple(value) if hasattr(value, "__len__") and not isinstance(value, str) else value


def set_value(owner: Any, path: str, value: Any) -> None:
    if custom := _CUSTOM_PROPERTY.fullmatch(path):
        holder = owner.path_resolve(custom[1]) if custom[1] else owner
        holder[bpy.utils.unescape_identifier(custom[2])] = value
    else:
        start, _, name = path.rpartition(".")
        setattr(owner.path_resolve(start) if start else owner, name, value)
