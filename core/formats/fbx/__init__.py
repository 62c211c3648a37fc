"""Reads, plays and writes FBX files."""
