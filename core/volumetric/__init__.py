"""Volumetric capture: a skeleton tracked through point clouds, and what it leaves to be coded.

After Lien and Bajcsy, "Model Driven Compression of 3-D Tele-Immersion Data".
"""
