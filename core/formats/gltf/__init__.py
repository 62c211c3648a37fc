"""Reads, plays and writes glTF files."""
