"""Opens and saves whole files through Blender, for the command line."""

import ctypes
import gc
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import addon_utils
import bpy

from ..core.errors import FileError
from ..core.files import check_readable, replacing
from ..core.formats.bvh_writer import write_bvh
from ..core.motion.clip import Clip
from .importing import import_clips

_IMPORTERS = {
    ".bvh": ("io_anim_bvh", "import_anim", "bvh"),
    ".fbx": ("io_scene_fbx", "import_scene", "fbx"),
    ".glb": ("io_scene_gltf2", "import_scene", "gltf"),
    ".gltf": ("io_scene_gltf2", "import_scene", "gltf"),
}


@contextmanager
def silence(errors_too: bool = True) -> Iterator[None]:
    """Drop what Blender and its importers print, from Python and from C."""
    c_library = ctypes.CDLL("ucrtbase" if os.name == "nt" else None)

    def flush() -> None:
        for stream in (sys.stdout, sys.stderr):
            stream.flush()
        c_library.fflush(None)

    flush()
    saved = {number: os.dup(number) for number in (1, 2)[: 1 + errors_too]}
    with Path(os.devnull).open("w", encoding="utf-8") as nowhere:
        try:
            for number in saved:
                os.dup2(nowhere.fileno(), number)
            with redirect_stdout(nowhere), redirect_stderr(nowhere if errors_too else sys.stderr):
                yield
        finally:
            flush()
            for number, copy in saved.items():
                os.dup2(copy, number)
                os.close(copy)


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
        write_bvh(path, clip)
        _import(path, global_scale=clip.metres_per_unit, update_scene_fps=True)
    gc.collect()  # The importer's lists, as large as the action, are held only by cycles.
    scene: Any = bpy.context.scene
    scene.frame_end = scene.frame_start + len(clip.times) - 1


def open_clips(clips: list[Clip]) -> None:
    start_empty()
    with silence():
        import_clips(clips, bpy.context)


def _import(path: Path, **options: Any) -> None:
    module, group, name = _IMPORTERS[path.suffix.lower()]
    if not addon_utils.check(module)[1]:
        addon_utils.enable(module)
    importer = getattr(getattr(bpy.ops, group), name)
    if importer(filepath=str(path.absolute()), **options) != {"FINISHED"}:
        raise RuntimeError("the importer gave up")


def save_blend(path: Path) -> None:
    with replacing(path) as temporary, _blaming(path, "cannot be written"):
        bpy.ops.wm.save_as_mainfile(filepath=str(temporary.absolute()), copy=True, compress=True)
