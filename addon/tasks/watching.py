"""Remembers what was worked out about a data-block until Blender reports that it has changed.

Panels are drawn many times a second, and cannot go through every key each time.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from .hooks import Hooks

T = TypeVar("T")
_known: dict[tuple[str, int], dict[str, Any]] = {}  # By the block's type and identity.


def remembered(block: Any, name: str, work_out: Callable[[], T]) -> T:
    """A value such as an action's checksum or an object's size, worked out only if need be."""
    if not _hooks.attached:  # Nothing has been watching, as after a file was opened.
        _known.clear()
        _hooks.attach()
    values = _known.setdefault((block.id_type, block.session_uid), {})
    if name not in values:
        values[name] = work_out()
    return values[name]


def forget(block: Any) -> None:
    _known.pop((block.id_type, block.session_uid), None)


def _forget_all(*_: Any) -> None:
    _known.clear()


def _note_changes(scene: Any, depsgraph: Any) -> None:
    for update in depsgraph.updates if _known else ():
        block = update.id.original
        if block.id_type in ("MESH", "ARMATURE", "COLLECTION"):  # Any object's size may hang on it.
            for key in [key for key in _known if key[0] == "OBJECT"]:
                del _known[key]
        elif block.id_type == "ACTION":
            forget(block)


_hooks = Hooks(depsgraph_update_post=_note_changes, undo_post=_forget_all, redo_post=_forget_all)
