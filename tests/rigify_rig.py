"""Saves a generated Rigify rig: `python rigify_rig.py RIG.blend`.

Tests run this in a process of its own. Rigify reads `bpy.context.layer_collection`, which in
Blender 4.2 makes the scene the owner of `bpy.context`. Once another file is opened, that owner is
freed memory, to which Blender goes on writing until it crashes, many tests later.
"""

import os
import sys

import bpy


def main(path):
    bpy.ops.wm.read_homefile(use_empty=True, use_factory_startup=True)
    bpy.ops.preferences.addon_enable(module="rigify")
    bpy.ops.object.armature_basic_human_metarig_add()
    bpy.ops.pose.rigify_generate()
    rig = bpy.context.object
    bpy.data.batch_remove([obj for obj in bpy.data.objects if obj != rig])
    bpy.ops.wm.save_as_mainfile(filepath=path)


if __name__ == "__main__":
    main(sys.argv[1])
    os._exit(0)  # Blender 4.2 as a module crashes when it shuts down.
