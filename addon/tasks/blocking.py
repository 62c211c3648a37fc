"""Finds an action's key poses, marks them, and makes a stepped action of them."""

from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from ...core.jobs import Job, part
from ...core.keys.classic.poses import find_key_poses
from ...core.settings import Settings
from ..scene.bindings import Binding
from ..scene.clips import read_source
from . import records
from .orders import Order
from .references import read_references
from .results import Draft, compress_and_write


@dataclass(frozen=True)
class KeyPoses:
    original: Any  # The action that later results are made from.
    frames: list[int]
    draft: Draft | None


def find_poses(playing: Binding, scene: Any, count: int, block: bool) -> Job[KeyPoses]:
    """Find the frames that carry most of the motion. With `block`, write a draft of them too."""
    with ExitStack() as scratch:
        reference = (yield from read_references([playing], scratch))[playing]
        source = yield from read_source(reference.bind(playing), scene)
    frames = yield from part(find_key_poses(source.clip, count), 0, 0.5 if block else 1)
    if not block:
        return KeyPoses(reference.original, frames, None)
    settings = Settings(
        poses=len(frames), keep_frames=frames, interpolation="stepped", contacts=False
    )
    drafts = yield from part(compress_and_write([Order(playing, settings)], scene), 0.5, 1)
    return KeyPoses(reference.original, frames, drafts[0])


def mark_poses(action: Any, frames: list[int]) -> None:
    """Replace the action's markers of key poses."""
    for marker in [m for m in action.pose_markers if m.name.startswith(records.KEY_POSE)]:
        action.pose_markers.remove(marker)
    for number, frame in enumerate(frames, 1):
        action.pose_markers.new(f"{records.KEY_POSE}{number}").frame = frame
