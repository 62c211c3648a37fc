"""From a sequence of clouds to an action."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..arrays import Floats, Mask
from ..errors import KinepackError
from ..formats.ply import ply_files, read_ply
from ..jobs import Job
from ..motion.clip import Clip, check_size
from ..motion.cloud import Cloud
from . import joints
from .start import Start, TrackOptions, check_count, start_on

MOST_LISTED = 20
LONGEST_HIDING = 0.8  # Seconds. Over more, an arm may have done anything, and is left as tracked.
STEADYING = 0.035  # Seconds. One camera's depth is so noisy that joints shake from frame to frame.


@dataclass(frozen=True)
class Clouds:
    count: int
    read: Callable[[int], Cloud]  # Raises a KinepackError for a damaged frame.
    first_frame: int = 1

    @classmethod
    def in_folder(cls, folder: Path) -> "Clouds":
        paths = ply_files(folder)
        return cls(len(paths), lambda number: read_ply(paths[number]))


@dataclass(frozen=True, eq=False)
class Tracked:
    clip: Clip
    start: Start
    points: int  # In all the clouds, without the room.
    room_points: int
    lost: list[int]  # Frames.
    hidden: list[int]  # Frames on which an arm was mostly hidden, and is interpolated.
    bridged: dict[int, str]  # Frames, each with what is wrong with it.
    seconds: float

    @property
    def notes(self) -> list[str]:
        notes = [f"Frame {frame} was bridged: {why}" for frame, why in self.bridged.items()]
        if self.lost:
            notes.append(f"Tracking was lost on {len(self.lost):,} frames: {_ranges(self.lost)}")
        if self.hidden:
            notes.append(f"A mostly hidden arm is interpolated on frames {_ranges(self.hidden)}")
        return notes + self.start.notes

    def as_dict(self) -> dict[str, Any]:
        return {
            "name": self.clip.name,
            "frames": len(self.clip.times),
            "points": self.points,
            "room_points": self.room_points,
            "links": len(self.start.tracker.body.links),
            "seconds": self.seconds,
            "lost_frames": self.lost,
            "hidden_frames": self.hidden,
            "bridged_frames": list(self.bridged),
            "notes": self.notes,
        }


def _ranges(frames: list[int]) -> str:
    """Such as: 4, 9 to 12."""
    runs = np.split(np.array(frames), np.flatnonzero(np.diff(frames) > 1) + 1)
    words = [f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    if len(words) > MOST_LISTED:
        words[MOST_LISTED:] = ["..."]
    return ", ".join(words)


def _bridge(local: Floats, nodes: Mask | slice, start: int, end: int) -> None:
    """Turn the nodes evenly from one frame's pose to another's."""
    for frame in range(start + 1, end):
        turn = joints.turn_vectors(local[start, nodes].swapaxes(1, 2) @ local[end, nodes])
        share = (frame - start) / (end - start)
        local[frame, nodes] = local[start, nodes] @ joints.turn_matrices(share * turn)


def _steadied(local: Floats, roots: Floats, frames: float) -> tuple[Floats, Floats]:
    """Smoothed by a Gaussian of so many frames. The first pose, which the model is in, stays."""
    left, _, right = np.linalg.svd(gaussian_filter1d(local, frames, axis=0, mode="nearest"))
    left[..., 2] *= np.linalg.det(left @ right)[..., None]  # The nearest turn, and no mirror.
    turns, places = left @ right, gaussian_filter1d(roots, frames, axis=0, mode="nearest")
    turns[0], places[0] = local[0], roots[0]
    return turns, places


def track(
    first_pose: Clip | None,
    clouds: Clouds,
    options: TrackOptions | None = None,
    global_fit: bool = True,
) -> Job[Tracked]:
    """Without a first pose, the built-in human is fitted.

    The first cloud is the model, so it alone cannot be bridged.
    """
    began, whole = time.perf_counter(), clouds.read(0)
    start = yield from start_on(whole, first_pose, options or TrackOptions(), global_fit)
    tracker, puppet = start.tracker, start.tracker.puppet
    check_size(clouds.count, len(puppet.clip.channels))
    points, all_points, lost, bridged = len(start.cloud), len(whole), [], {}
    local = np.empty((clouds.count, *puppet.first.local.shape), np.float32)
    roots: Floats = np.empty((clouds.count, 3))
    local[0], roots[0], last = puppet.first.local, puppet.first.root, 0
    last_seen, guessed = {limb: 0 for limb in tracker.limbs if limb.is_arm}, set[int]()
    for number in range(1, clouds.count):
        yield number / clouds.count
        try:
            whole = clouds.read(number)
            cloud = start.room.cleared(whole)
            check_count(cloud, "it")
        except KinepackError as error:
            bridged[clouds.first_frame + number] = str(error)
            local[number], roots[number] = local[last], roots[last]
            continue
        if not tracker.follow(cloud, number - last):
            lost.append(clouds.first_frame + number)
        local[number], roots[number] = tracker.pose.local, tracker.pose.root
        points, all_points = points + len(cloud), all_points + len(whole)
        _bridge(local, slice(None), last, number)
        roots[last : number + 1] = np.linspace(roots[last], roots[number], number - last + 1)
        for arm in last_seen.keys() - tracker.trust.hidden_arms:
            if number - last_seen[arm] <= LONGEST_HIDING * puppet.clip.fps:
                _bridge(local, arm.nodes, last_seen[arm], number)
                guessed.update(range(last_seen[arm] + 1, number))
            last_seen[arm] = number
        last = number
    if tracker.body.camera is not None:
        local, roots = _steadied(local, roots, STEADYING * puppet.clip.fps)
    times = clouds.first_frame + np.arange(float(clouds.count))
    clip = puppet.as_clip(local, roots, times, puppet.clip.fps)
    seconds = time.perf_counter() - began
    hidden = sorted({clouds.first_frame + number for number in guessed} - bridged.keys())
    return Tracked(clip, start, points, all_points - points, lost, hidden, bridged, seconds)
