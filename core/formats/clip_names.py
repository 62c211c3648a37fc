"""Finds a clip by any of the names that Kinepack, Blender and three.js have for it."""

import re
from collections.abc import Sequence

# What each of them calls a glTF animation that has no name, with its number in the file.
_UNNAMED = re.compile(r"(?:Animation |Anim_|animation_)(\d+)")


def find_clip(name: str | None, names: Sequence[str]) -> str | None:
    """Return the one of `names` that stands for the same clip, or None.

    Blender calls the actions of an FBX take "owner|take" or "owner|take|layer".
    """
    if name is None or name in names:
        return name
    if number := _unnamed_number(name):
        return next((each for each in names if _unnamed_number(each) == number), None)
    takes = [each for each in names if _is_action_of(name, each)]
    actions = (each for each in names if _is_action_of(each, name))
    return max(takes, key=len) if takes else next(actions, None)


def _unnamed_number(name: str) -> str | None:
    found = _UNNAMED.fullmatch(name)
    return found[1] if found else None


def _is_action_of(action: str, take: str) -> bool:
    return f"|{take}|" in f"{action}|"
