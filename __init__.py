"""Kinepack: compresses armature animation to a guaranteed error. Imports without Blender."""

import importlib.util
import sys


def register() -> None:
    if not all(map(importlib.util.find_spec, ("scipy", "pywt", "constriction"))):
        python = f"python{sys.version_info[0]}.{sys.version_info[1]}"
        raise ImportError(
            "Kinepack's libraries are not for this Blender. "
            f'Install the zip for your system that has "{python}" in its name'
        )
    from .addon import registry

    registry.register()


def unregister() -> None:
    from .addon import registry

    registry.unregister()
