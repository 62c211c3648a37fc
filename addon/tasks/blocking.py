"""The one set of markers that Key Poses, Block Action and a number of poses share.

An action remembers how many poses were asked for, and which of its markers were there for other
reasons. While the number is the same, a click keeps to the markers as the user has left them.
"""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ...core.settings import Settings
from . import records

MEMORY = "_kinepack_poses"  # A custom property of the action, in JSON.


def marked_frames(action: Any) -> set[int]:
    """Return the frames of the key poses, with those that the user has added since."""
    markers = action.pose_markers
    if not any(marker.name.startswith(records.KEY_POSE) for marker in markers):
        return set()
    others = _memory(action).get("others", ())
    return {marker.frame for marker in markers if marker.name not in others}


def with_marked_poses(settings: Settings, action: Any) -> Settings:
    """Return settings that keep to the action's markers, unless they ask for another number."""
    frames: set[float] = set(marked_frames(action))
    if not frames or settings.poses not in (len(frames), _memory(action).get("count")):
        return settings
    start, end = settings.frame_range or map(round, action.curve_frame_range)
    frames = {frame for frame in (*frames, *settings.keep_frames) if start < frame < end}
    return replace(settings, poses=len(frames) + 2, keep_frames=sorted(frames))


def mark_poses(actions: Sequence[Any], poses: Sequence[float]) -> None:
    """Give all these versions of one action a marker on each pose, and no other pose markers."""
    frames = [round(frame) for frame in poses]
    count = len(frames)
    for action in actions:  # Where the markers chose the poses, the number asked for still holds.
        marked = marked_frames(action)
        if marked and marked >= set(frames[1:-1]):
            count = _memory(action).get("count", count)
    for action in actions:
        if action.library:
            continue
        markers = action.pose_markers
        for marker in [each for each in markers if each.name.startswith(records.KEY_POSE)]:
            markers.remove(marker)
        others = [marker.name for marker in markers if marker.frame not in frames]
        action[MEMORY] = json.dumps({"count": count, "others": others})
        taken = {marker.frame for marker in markers} - {frames[0]}
        for number, frame in enumerate(frames, 1):
            if frame not in taken:
                markers.new(f"{records.KEY_POSE}{number}").frame = frame


def _memory(action: Any) -> dict[str, Any]:
    return records.parsed(action.get(MEMORY, ""))
