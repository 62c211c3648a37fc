"""What a .kpk file stores, and all that decodes it.

This package is frozen: a change to what it reads or computes is a new format version.
"""
