"""Opens and saves whole files through Blender, for the command line."""

import gc
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import addon_utils
import bpy

from ...core.errors import FileError
from ...core.files import check_readable, replacing
from ...core.formats.bvh_writer import write_bvh
from ...core.motion.clip import Clip
from ...core.silence import silence
from .importing import import_clips

_IMPORTERS = {
    ".bvh": ("io_anim_bvh", "import_anim", "bvh"),
    ".fbx": ("io_scene_fbx", "import_scene", "fbx"),
    ".glb": ("io_scene_gltf2", "import_scene", "gltf"),
    ".gltf": ("io_scene_gltf2", "import_scene", "gltf"),
}
LONGEST_NAME = 63  # Bytes.


@contextmanager
def _blaming(path: Path, failure: str) -> Iterator[None]:
    try:
        with silence():
            yield
    except RuntimeError as error:
        lines = [line for line in str(error).splitlines() if line.strip()]
        cause = next((s for s in reversed(lines) if not s.startswith("Location:")), "")
        raise FileError(
            path, f"{failure} ({cause.removeprefix('Error: ').strip()[:200]})"
        ) from error


def start_empty() -> None:
    """Unlike factory settings, this leaves the preferences, and so the extension, in place."""
    with silence():
        bpy.ops.wm.read_homefile(use_empty=True, use_factory_startup=True)


def open_file(path: Path) -> None:
    """A .blend, without its scripts, or whatever Blender's own importer makes of a model."""
    check_readable(path)
    start_empty()
    with _blaming(path, "Blender cannot read it; it is damaged, cut short or of another format"):
        if path.suffix.lower() == ".blend":
            bpy.ops.wm.open_mainfile(filepath=str(path.absolute()), use_scripts=False)
        else:
            _import(path)


def open_capture(clip: Clip) -> None:
    """Import a clean copy, since Blender's importer takes few of the forms that BVH files have."""
    start_empty()
    with (
        tempfile.TemporaryDirectory() as folder,
        _blaming(Path(clip.name), "Blender cannot import it"),
    ):
        path = Path(folder, f"{clip.name}.bvh")
        write_bvh(path, replace(clip, skeleton=replace(clip.skeleton, names=_bone_names(clip))))
        _import(path, global_scale=clip.metres_per_unit, update_scene_fps=True)
    gc.collect()  # The importer's lists, as large as the action, are held only by cycles.
    scene: Any = bpy.context.scene
    scene.frame_end = scene.frame_start + len(clip.times) - 1


def _bone_names(clip: Clip) -> tuple[str, ...]:
    """The importer loses track of a name that Blender has to shorten."""
    names = list(clip.skeleton.names)
    for node, name in enumerate(names):
        if len(name.encode()) > LONGEST_NAME:
            names[node] = f"{name.encode()[: LONGEST_NAME - 6].decode(errors='ignore')}.{node}"
    return tuple(names)


def open_clips(clips: list[Clip]) -> None:
    start_empty()
    with silence():
        import_clips(clips, bpy.context)


def _enable(module: str) -> None:
    if not addon_utils.check(module)[1]:
        addon_utils.enable(module)


def _import(path: Path, **options: Any) -> None:
    module, group, name = _IMPORTERS[path.suffix.lower()]
    _enable(module)
    importer = getattr(getattr(bpy.ops, group), name)
    if importer(filepath=str(path.absolute()), **options) != {"FINISHED"}:
        raise RuntimeError("the importer gave up")


def save_blend(path: Path) -> None:
    with replacing(path) as temporary, _blaming(path, "cannot be written"):
        bpy.ops.wm.save_as_mainfile(filepath=str(temporary.absolute()), copy=True, compress=True)


def save(path: Path) -> None:
    """As a .blend, or with every frame baked as an .fbx or a .glb."""
    if path.suffix.lower() == ".blend":
        return save_blend(path)
    with replacing(path) as temporary:
        if path.suffix.lower() == ".glb":
            return export_gltf(temporary, path)
        _enable("io_scene_fbx")
        with _blaming(path, "Blender cannot export it"):
            bpy.ops.export_scene.fbx(
                filepath=str(temporary.absolute()),
                add_leaf_bones=False,
                bake_anim_simplify_factor=0,
                bake_anim_use_nla_strips=False,
                bake_anim_use_all_actions=len(bpy.data.actions) > 1,
            )


def export_gltf(temporary: Path, shown: Path, **options: Any) -> None:
    """Sampled on every frame. A rig with constraints comes out as its deforming bones alone."""
    _enable("io_scene_gltf2")
    rigs = [obj for obj in bpy.context.scene.objects if obj.type == "ARMATURE"]  # type: ignore[union-attr]
    controlled = any(len(bone.constraints) for rig in rigs for bone in rig.pose.bones)  # type: ignore[union-attr]
    deforming = all(any(bone.use_deform for bone in rig.data.bones) for rig in rigs)  # type: ignore[union-attr]
    with _blaming(shown, "Blender cannot export it"):
        bpy.ops.export_scene.gltf(
            filepath=str(temporary.absolute()),
            export_format="GLB",
            export_force_sampling=True,
            export_def_bones=controlled and deforming,
            **options,
        )
