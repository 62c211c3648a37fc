"""Reads and writes Blender's data: actions, skins, evaluated poses and files."""
