"""Packs the animations of a glTF file into a .kpk that three.js plays on the same character."""
