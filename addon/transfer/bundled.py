"""Calls the importers and exporters that come with Blender."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import addon_utils
import bpy

from ...core.errors import FileError, KinepackError
from ...core.silence import silence

# For each format, the module of Blender's add-on and its name in the preferences.
_ADD_ONS = {
    "bvh": ("io_anim_bvh", "BioVision Motion Capture (BVH) format"),
    "fbx": ("io_scene_fbx", "FBX format"),
    "gltf": ("io_scene_gltf2", "glTF 2.0 format"),
}


@contextmanager
def blaming(path: Path, failure: str) -> Iterator[None]:
    """Keeps Blender quiet, and turns its traceback into one line about the file."""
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


def call(operator: str, path: Path, **options: Any) -> None:
    """Call an operator such as "import_scene.fbx", which fails with a RuntimeError.

    An add-on that the user has turned off stays off.
    """
    group, name = operator.split(".")
    if name in _ADD_ONS and not addon_utils.check(_ADD_ONS[name][0])[1]:
        raise KinepackError(
            f'Blender\'s add-on "{_ADD_ONS[name][1]}" is needed for this, and is turned off. '
            "Turn it on in Preferences > Add-ons"
        )
    function = getattr(getattr(bpy.ops, group), name)
    if function(filepath=str(path.absolute()), **options) != {"FINISHED"}:
        raise RuntimeError("Blender gave up")
