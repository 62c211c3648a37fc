"""Blender's handlers, attached only from when they are needed.

None is persistent, so Blender takes them all off when it opens another file.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import bpy


class Hooks:
    """A set of handlers that go on and off together."""

    _all: ClassVar[list["Hooks"]] = []
    _calls_under_way = 0

    def __init__(self, **callbacks: Callable[..., None]) -> None:
        """Each keyword is the name of a list in `bpy.app.handlers`."""
        self._entries = [
            (getattr(bpy.app.handlers, name), self._counted(callback))
            for name, callback in callbacks.items()
        ]
        Hooks._all.append(self)

    @staticmethod
    def _counted(callback: Callable[..., None]) -> Callable[..., None]:
        def handler(*arguments: Any) -> None:
            Hooks._calls_under_way += 1
            try:
                callback(*arguments)
            finally:
                Hooks._calls_under_way -= 1

        return handler

    @property
    def attached(self) -> bool:
        """Whether Blender calls them now."""
        handlers, handler = self._entries[0]
        return handler in handlers

    def attach(self) -> None:
        """Have Blender call them, if it does not yet."""
        for handlers, handler in self._entries:
            if handler not in handlers:
                handlers.append(handler)

    def detach(self) -> None:
        """Take them off. Inside a handler they stay, or Blender would skip the one after it."""
        for handlers, handler in self._entries:
            if handler in handlers and not Hooks._calls_under_way:
                handlers.remove(handler)

    @classmethod
    def detach_all(cls) -> None:
        """Take off every handler of the add-on's."""
        for hooks in cls._all:
            hooks.detach()
