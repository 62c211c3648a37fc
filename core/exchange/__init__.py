"""Takes a .glb or an .fbx, and gives back the same file with less animation data."""
