"""Clean Up: mends a capture's glitches, holds its planted feet, and takes out its noise.

It is a step of its own. Compression never does any of it unasked.
"""
