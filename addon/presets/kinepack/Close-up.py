import bpy

settings = bpy.context.scene.kinepack
settings.method = "KEYS"
settings.aim = "LENGTH"
settings.tolerance_mm = 0.2
settings.sync = "BONE"
settings.handles = "ALIGNED"
settings.extremes = True
settings.whole_frames = True
settings.effort = "BEST"
