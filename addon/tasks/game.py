"""Export for game engines: Blender's glTF exporter bakes, and Kinepack reduces its file."""

import tempfile
from pathlib import Path
from typing import Any

import bpy

from ...core.gltf.method import ExportedFile, compress_gltf
from ...core.jobs import Job
from ...core.lengths import Length
from ...core.methods import resolve
from ...core.report import Report
from ...core.settings import Settings
from ..scene import files
from ..scene.bindings import all_takes, swap_action
from ..scene.clips import metres_per_unit
from .compression import bone_tolerance


def export_game_file(
    shown: Path,
    settings: Settings,
    only: str | None = None,
    left_out: tuple[str, ...] = (),
    **options: Any,
) -> Job[tuple[bytes, list[Report]]]:
    """`options` are the exporter's. It takes a scene unit for a metre, whatever the unit scale."""
    settings = resolve(settings, game_file=True)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, shown.name)
        files.export_gltf(path, shown, **options)
        unit = metres_per_unit(bpy.context.scene)
        stored = {
            bone.name: Length(bone_tolerance(bone) * unit)
            for rig in bpy.data.objects
            if rig.pose
            for bone in rig.pose.bones
            if bone_tolerance(bone) > 0
        }
        yield None
        return (
            yield from compress_gltf(
                path, settings, only, ExportedFile(shown, unit, stored, left_out)
            )
        )


def export_character(path: Path, settings: Settings, rig: Any) -> Job[tuple[bytes, list[Report]]]:
    """The rig with its children and skin, or for None the whole scene.

    Originals are exported in place of compressed actions, since errors would add up.
    """
    objects = list(bpy.context.view_layer.objects)  # type: ignore[union-attr]
    selected = [obj.select_get() for obj in objects]
    playing = [take.action for take in all_takes() if take.action.kinepack.original]
    swaps = [
        (result, result.kinepack.original)
        for result in playing
        if result.users > result.use_fake_user
    ]
    try:
        for result, original in swaps:
            swap_action(result, original)
        for obj in objects if rig else ():
            obj.select_set(rig in (obj, obj.find_armature()) or obj in rig.children_recursive)
        job = export_game_file(
            path, settings, None, tuple(result.name for result in playing), use_selection=bool(rig)
        )
        next(job)  # Blender's part is done by its first pause.
    finally:
        for result, original in swaps:
            swap_action(original, result)
        for obj, state in zip(objects, selected, strict=True):
            obj.select_set(state)
    return job
