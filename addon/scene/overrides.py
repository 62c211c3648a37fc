"""Sees to it that a new action on linked data is still there when the file is opened again."""

from typing import Any

import bpy

from ...core.notes import Notes
from .bindings import Binding, is_held


def make_editable(binding: Binding, notes: Notes) -> None:
    """Give a linked object an editable library override, where it is to play another action."""
    obj, owner = binding.object, binding.owner
    if not is_held(binding):
        return
    if owner.override_library and not owner.library:
        owner.override_library.is_system_override = False
    elif owner.library and owner == obj and obj.users_scene:
        _override(obj, obj.users_scene[0])
        notes.add(f'"{obj.name}" was linked, so it has got a library override to play this action')
    elif owner.library:
        notes.add(
            f'"{obj.name}" is linked from "{owner.library.filepath}", and plays the original again '
            "once the file is opened. Make a library override of it"
        )


def _override(obj: Any, scene: Any) -> None:
    """Override the whole collection that was linked, so that the skin follows the new rig."""
    local = [scene.collection, *(c for c in scene.collection.children_recursive if not c.library)]
    layer: Any = bpy.context.view_layer if scene == bpy.context.scene else scene.view_layers[0]
    was_active = layer.objects.active == obj
    roots = [(p, c) for p in local for c in p.children if c.library and obj in c.all_objects[:]]
    if roots:
        parent, linked = roots[0]
        linked.override_hierarchy_create(scene, layer, reference=parent, do_fully_editable=True)
        if linked in parent.children[:]:
            parent.children.unlink(linked)
    else:
        followers = [each for each in scene.objects if each.library and each.find_armature() == obj]
        for each in (obj, *followers):
            each.override_create(remap_local_usages=True)
    overrides = (each for each in scene.objects if each.override_library)
    made = next((each for each in overrides if each.override_library.reference == obj), None)
    if was_active and made:
        layer.update()
        layer.objects.active = made


def missing_libraries() -> list[str]:
    """The paths of the libraries from which Blender could not load what the file links."""
    blocks = (*bpy.data.objects, *bpy.data.collections, *bpy.data.armatures, *bpy.data.actions)
    lost = (each.library for each in (*blocks, *bpy.data.meshes) if each.is_missing)
    return sorted({library.filepath for library in lost if library})


def missing_note() -> str:
    """Name the missing libraries in a sentence. It is empty if there are none."""
    paths = ", ".join(f'"{path}"' for path in missing_libraries())
    return paths and f"What is linked from {paths} is missing: that library cannot be found or read"
