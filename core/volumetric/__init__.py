"""Volumetric capture: a skeleton tracked through point clouds, and what it leaves to be coded.

After Lien and Bajcsy, "Model Driven Compression of 3-D Tele-Immersion Data". These are searches and
encoders, and are free to improve. All that decodes is frozen, in `core.kpk.volumetric`.
"""
