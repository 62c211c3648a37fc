"""What a volumetric take stores, and all that decodes it. docs/format-volumetric.md defines it.

Frozen: stored takes must give the same points for ever, so a change here needs a new part number.
The tracker and the encoders, which are free to improve, are in `core.volumetric`.
"""
