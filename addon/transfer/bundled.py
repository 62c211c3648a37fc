"""Calls the importers and exporters that come with Blender."""

import importlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import addon_utils
import bpy

from ...core.errors import FileError
from ...core.silence import silence
from ..scene.temporary import setting

_ADD_ONS = {"bvh": "io_anim_bvh", "fbx": "io_scene_fbx", "gltf": "io_scene_gltf2"}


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
    """`operator` is such as "import_scene.fbx". It fails with a RuntimeError."""
    group, name = operator.split(".")
    if name in _ADD_ONS:
        _enable(_ADD_ONS[name])
    function = getattr(getattr(bpy.ops, group), name)
    if function(filepath=str(path.absolute()), **options) != {"FINISHED"}:
        raise RuntimeError("Blender gave up")


@contextmanager
def standing_in(module: str, name: str, function: Callable[..., Any]) -> Iterator[Any]:
    """Has a bundled add-on call `function` in place of one of its own, which is passed first.

    This is for what its options cannot say. `name` may be "Class.method". Gives the module.
    """
    _enable(module.partition(".")[0])
    owner, _, own_name = name.rpartition(".")
    try:
        found = importlib.import_module(module)
        holder = getattr(found, owner) if owner else found
        original = getattr(holder, own_name)
    except (ImportError, AttributeError) as error:
        raise RuntimeError(f"this version of Blender has no {module}.{name}") from error
    with setting(holder, own_name, lambda *given, **named: function(original, *given, **named)):
        yield found


def _enable(add_on: str) -> None:
    if not addon_utils.check(add_on)[1]:
        addon_utils.enable(add_on)
