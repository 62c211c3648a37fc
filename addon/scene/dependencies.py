"""Finds what follows what: through parents, constraints, drivers, modifiers and instances."""

from collections.abc import Iterable, Mapping
from typing import Any

import bpy

# The kinds of data-block through which one object can move another.
_LINKS = {
    "OBJECT", "KEY", "MESH", "CURVE", "CURVES", "LATTICE", "ARMATURE", "CAMERA", "LIGHT", "META",
    "POINTCLOUD", "GREASEPENCIL", "GREASEPENCIL_V3", "COLLECTION", "NODETREE", "PARTICLE",
    "TEXTURE",
}  # fmt: skip


class Dependencies:
    """Whatever refers to a data-block is taken to follow it. That can only find too much."""

    def __init__(self) -> None:
        self._users: dict[Any, list[Any]] = {}
        self._uses: dict[Any, list[Any]] = {}
        self._placed, self._read_scenes = set[Any](), set[Any]()
        everything: dict[Any, Any] = bpy.data.user_map()
        for block, users in everything.items():
            if any(user.id_type in ("COLLECTION", "SCENE") for user in users):
                self._placed.add(block)
            users = [user for user in users if user.id_type in _LINKS and user != block]
            if block.id_type == "SCENE":
                self._read_scenes.update(users)
            elif block.id_type in _LINKS:
                self._users[block] = users
                for user in users:
                    self._uses.setdefault(user, []).append(block)

    def followers(self, blocks: Iterable[Any]) -> list[Any]:
        """The objects among `blocks`, and all in any collection that follow them, by name."""
        given = set(blocks)
        found = (block for block in _closure(given, self._users) if block.id_type == "OBJECT")
        kept = [obj for obj in found if obj in self._placed or obj in given]
        return sorted(kept, key=lambda obj: obj.name_full)

    def leaders(self, blocks: Iterable[Any]) -> set[Any]:
        """`blocks`, and all the data-blocks that they follow."""
        return _closure(set(blocks), self._uses)

    def read_a_scene(self, blocks: set[Any]) -> bool:
        """Whether any of them refers to a scene, as a driver does that reads the current frame."""
        return not self._read_scenes.isdisjoint(blocks)


def _closure(found: set[Any], links: Mapping[Any, list[Any]]) -> set[Any]:
    found, pending = set(found), list(found)
    while pending:
        new = set(links.get(pending.pop(), ())) - found
        found |= new
        pending += new
    return found


def drivers_of(block: Any) -> list[Any]:
    data = getattr(block, "animation_data", None)
    return [fcurve.driver for fcurve in data.drivers] if data else []


def is_animated(block: Any) -> bool:
    """By an action, by the NLA, or by a driver that reads the frame."""
    data = getattr(block, "animation_data", None)
    return data is not None and bool(
        data.action
        or not all(track.mute for track in data.nla_tracks)
        or any("frame" in driver.expression for driver in drivers_of(block))
    )


def plays_by_itself(data: Any) -> bool:
    """Whether the active action of this animation data is blended with nothing."""
    return (
        all(track.mute for track in data.nla_tracks)
        and data.action_blend_type == "REPLACE"
        and data.action_influence == 1
    )
