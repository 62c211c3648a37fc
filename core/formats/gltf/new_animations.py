"""Adds animations to a document."""

from collections.abc import Mapping, Sequence
from typing import Any

from ...jobs import Job
from .document import Document
from .streams import KeyStore
from .tracks import Track


def add_animations(
    document: Document,
    animations: Mapping[str, Sequence[Track]],
    extras: Mapping[str, dict[str, Any]] | None = None,
) -> Job[None]:
    """Append an animation of each name that has tracks, with its `extras` if it has any."""
    content = document.json
    store = KeyStore(packed=False)
    first_accessor = len(content.get("accessors", ()))
    for name, tracks in animations.items():
        samplers = [
            {
                "input": first_accessor + store.add_times(track),
                "output": first_accessor + store.add_values(track),
                "interpolation": track.interpolation,
            }
            for track in tracks
        ]
        channels = [
            {"sampler": number, "target": {"node": track.node, "path": track.path}}
            for number, track in enumerate(tracks)
        ]
        animation: dict[str, Any] = {"name": name, "channels": channels, "samplers": samplers}
        if extras and extras.get(name):
            animation["extras"] = extras[name]
        if tracks:
            content.setdefault("animations", []).append(animation)
        yield None

    first_view = len(document.views)
    for view, data in (yield from store.views()):
        content.setdefault("bufferViews", []).append(view)
        document.views.append(data)
    for accessor in store.accessors:
        accessor["bufferView"] += first_view
        content.setdefault("accessors", []).append(accessor)
