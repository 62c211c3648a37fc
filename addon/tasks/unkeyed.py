"""Keeps a pose that the user has not keyed yet, while work goes on in the background."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import bpy

from ..scene.bindings import Binding, resolves


@contextmanager
def keeping_unkeyed_values(binding: Binding, view_layer: Any) -> Iterator[None]:
    """Put back the values of a binding's properties afterwards.

    Posing a rig swaps its action for a moment, and then Blender sets every property to its curve.
    """
    owner = binding.owner
    paths = {fcurve.data_path for fcurve in binding.fcurves}
    before = {path: _read(owner, path) for path in paths if resolves(owner, path)}
    try:
        yield
    finally:
        view_layer.update()
        for path, value in before.items():
            if _read(owner, path) != value:
                _write(owner, path, value)


def _read(owner: Any, path: str) -> Any:
    value = owner.path_resolve(path)
    is_array = hasattr(value, "__len__") and not isinstance(value, str)
    return tuple(value) if is_array else value


def _write(owner: Any, path: str, value: Any) -> None:
    is_custom = path.endswith('"]')
    start, _, name = path.rpartition('["' if is_custom else ".")
    holder = owner.path_resolve(start) if start else owner
    if isinstance(value, tuple):
        owner.path_resolve(path)[:] = value
    elif is_custom:
        holder[bpy.utils.unescape_identifier(name.removesuffix('"]'))] = value
    else:
        setattr(holder, name, value)
    owner.update_tag()
