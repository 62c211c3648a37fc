"""Reduces the animation of a glTF file, for how engines play it."""
