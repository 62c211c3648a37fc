"""Everything that imports bpy."""

import bpy  # noqa: F401  As a module, Blender has its other modules only once this is loaded.
