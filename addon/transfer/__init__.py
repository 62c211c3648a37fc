"""Brings files into Blender and out of it, with their takes."""
