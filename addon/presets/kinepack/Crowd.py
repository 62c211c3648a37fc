import bpy

settings = bpy.context.scene.kinepack
settings.method = "KEYS"
settings.aim = "LENGTH"
settings.tolerance_mm = 5
settings.sync = "CHANNEL"
settings.handles = "FREE"
settings.extremes = False
settings.whole_frames = False
settings.effort = "NORMAL"
