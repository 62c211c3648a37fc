import bpy

scene = bpy.context.scene
scene.kinepack.aim = "LENGTH"
scene.kinepack.tolerance = 0.0002 / scene.unit_settings.scale_length
scene.kinepack.effort = "BEST"
