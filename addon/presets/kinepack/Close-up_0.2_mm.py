import bpy

scene = bpy.context.scene
unit = 1 if scene.unit_settings.system == "NONE" else scene.unit_settings.scale_length
scene.kinepack.aim = "LENGTH"
scene.kinepack.tolerance = 0.0002 / unit
scene.kinepack.effort = "BEST"
