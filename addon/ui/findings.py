"""What Analyze or Clean Up last found, as the scene keeps it for the panel and the timeline."""

import json
from typing import Any

from ..scene.bindings import active_binding
from ..scene.placements import placement_of
from ..tasks import records

MAX_GLITCHES = 12  # The largest are kept for the panel.


def findings(context: Any) -> dict[str, Any]:
    """Return the last analysis, if it is of the active action."""
    binding = active_binding(context.object)
    found = records.parsed(context.scene.kinepack.quality)
    if binding and found.get("name") == records.original_of(binding.action).name:
        return found
    return {}


def store_findings(context: Any, figures: dict[str, Any]) -> None:
    """Keep an analysis of the active action. Its contacts get the scene's frames."""
    binding = active_binding(context.object)
    placement = placement_of(binding, context.scene) if binding else None
    contacts = []
    for contact in figures["clips"][0]["contacts"]:
        ends = [contact["first"], contact["last"]]
        if placement:
            ends = sorted(round(placement.scene_time(end) / placement.stretch) for end in ends)
        contacts.append({"bone": contact["bone"], "first": ends[0], "last": ends[1]})
    glitches = sorted(figures["glitches"], key=lambda glitch: -glitch["size_mm"])
    shown = sorted(glitches[:MAX_GLITCHES], key=lambda glitch: glitch["frame"])
    more = {"glitches": shown, "glitch_count": len(glitches), "contacts": contacts}
    context.scene.kinepack.quality = json.dumps(figures | more)
