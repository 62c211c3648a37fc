"""Markers in glTF, which has no events of its own: `extras.markers` of an animation."""

from collections.abc import Iterable
from typing import Any

from ..motion.clip import MARKERS, MAX_VALUE


def marker_extras(markers: Iterable[tuple[str, float]]) -> dict[str, Any]:
    """Return the extras of an animation that has these names and seconds as its markers."""
    listed = [{"name": name, "time": round(time, 6)} for name, time in markers]
    return {MARKERS: listed} if listed else {}


def animation_markers(animation: dict[str, Any]) -> list[tuple[str, float]]:
    """Return the name and second of each marker. What other programs keep there is skipped."""
    extras = animation.get("extras")
    listed = extras.get(MARKERS) if isinstance(extras, dict) else None
    entries = (
        [each for each in listed if isinstance(each, dict)] if isinstance(listed, list) else []
    )
    return [
        (entry["name"], entry["time"])
        for entry in entries
        if isinstance(entry.get("name"), str)
        and type(entry.get("time")) in (int, float)
        and abs(entry["time"]) < MAX_VALUE
    ]
