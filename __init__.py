"""Kinepack: compresses armature animation to a guaranteed error. Imports without Blender."""


def register() -> None:
    from .addon import registry

    registry.register()


def unregister() -> None:
    from .addon import registry

    registry.unregister()
