"""Reduces the animation of an FBX file, and leaves all else in it as it was."""
