"""The six ways to remove points that Lechte compares.

See "Applications of Gait Analysis Data Compression for 3D Character Animation".
"""
