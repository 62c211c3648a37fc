"""Sets methods, or two files, side by side."""
