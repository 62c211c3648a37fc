"""Remembers what was worked out about a data-block until Blender reports that it has changed.

Panels are drawn many times a second, and cannot go through every key each time.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import bpy
from bpy.app.handlers import persistent

T = TypeVar("T")
HANDLERS = (bpy.app.handlers.undo_post, bpy.app.handlers.redo_post, bpy.app.handlers.load_post)
_known: dict[tuple[str, int], dict[str, Any]] = {}  # By the block's type and identity.


def remembered(block: Any, name: str, work_out: Callable[[], T]) -> T:
    """Such as an action's checksum, or an object's size."""
    values = _known.setdefault((block.id_type, block.session_uid), {})
    if name not in values:
        values[name] = work_out()
    return values[name]


def forget(block: Any) -> None:
    _known.pop((block.id_type, block.session_uid), None)


@persistent
def forget_all(*_: Any) -> None:
    _known.clear()


@persistent
def note_changes(scene: Any = None, depsgraph: Any = None) -> None:
    for update in depsgraph.updates if depsgraph and _known else ():
        block = update.id.original
        if block.id_type in ("MESH", "ARMATURE", "COLLECTION"):  # Any object's size may hang on it.
            for key in [key for key in _known if key[0] == "OBJECT"]:
                del _known[key]
        elif block.id_type == "ACTION":
            forget(block)
