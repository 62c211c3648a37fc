"""Sees to it that a new action on linked data is still there when the file is opened again."""

from typing import Any

import bpy

from ...core.notes import Notes
from .bindings import Binding, is_held


def make_editable(binding: Binding, notes: Notes) -> None:
    """Give linked data an editable library override, where it is to play another action."""
    obj = binding.object
    if not (binding.owner.library or obj.override_library) or not is_held(binding):
        return
    was_linked = bool(binding.owner.library)
    if obj.library and obj.users_scene:
        _override(obj, obj.users_scene[0])
    if obj.library:
        obj = _override_of(obj)
    if obj is None:
        notes.add(
            f'"{binding.object.name}" is linked from "{binding.object.library.filepath}", and '
            "plays the original again once the file is opened. Make a library override of it"
        )
        return
    is_data = binding.owner != binding.object  # Shape keys are overridden with their mesh.
    if is_data and obj.data.library:
        obj.data = obj.data.override_create()
    for block in (obj, obj.data) if is_data else (obj,):
        if block.override_library:
            block.override_library.is_system_override = False
    if was_linked:
        notes.add(f'"{obj.name}" was linked, so it has got a library override to play this action')


def _override(obj: Any, scene: Any) -> None:
    """Override the whole collection that was linked, so that the skin follows the new rig."""
    local = [scene.collection, *(c for c in scene.collection.children_recursive if not c.library)]
    layer: Any = bpy.context.view_layer if scene == bpy.context.scene else scene.view_layers[0]
    active = layer.objects.active
    roots = [(p, c) for p in local for c in p.children if c.library and obj in c.all_objects[:]]
    if roots:
        parent, linked = roots[0]
        linked.override_hierarchy_create(scene, layer, reference=parent, do_fully_editable=True)
        if linked in parent.children[:]:
            parent.children.unlink(linked)
    else:
        followers = [each for each in scene.objects if each.library and each.find_armature() == obj]
        for each in (*followers, obj):  # The rig comes last, so that their overrides use its.
            each.override_create(remap_local_usages=True)
    if successor := _override_of(active):
        layer.update()
        layer.objects.active = successor


def _override_of(obj: Any) -> Any:
    objects: Any = bpy.data.objects
    overrides = (each for each in objects if each.override_library and not each.library)
    return next((each for each in overrides if each.override_library.reference == obj), None)


def missing_libraries() -> list[str]:
    """The paths of the libraries from which Blender could not load what the file links."""
    blocks = (*bpy.data.objects, *bpy.data.collections, *bpy.data.armatures, *bpy.data.actions)
    lost = (each.library for each in (*blocks, *bpy.data.meshes) if each.is_missing)
    return sorted({library.filepath for library in lost if library})


def missing_note() -> str:
    """Name the missing libraries in a sentence. It is empty if there are none."""
    paths = ", ".join(f'"{path}"' for path in missing_libraries())
    return paths and f"What is linked from {paths} is missing: that library cannot be found or read"
