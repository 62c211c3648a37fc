VERSION = "0.3.0"  # Also in blender_manifest.toml; a test keeps the two alike.
