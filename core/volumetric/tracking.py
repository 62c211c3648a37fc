"""From a sequence of clouds to an action."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..arrays import Floats
from ..errors import KinepackError
from ..formats.ply import ply_files, read_ply
from ..jobs import Job
from ..motion.clip import Clip, check_size
from ..motion.cloud import Cloud
from . import joints
from .start import Start, TrackOptions, check_count, start_on

MOST_LISTED = 20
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
    bridged: dict[int, str]  # Frames, each with what is wrong with it.
    seconds: float

    @property
    def notes(self) -> list[str]:
        notes = [f"Frame {frame} was bridged: {why}" for frame, why in self.bridged.items()]
        if self.lost:
            notes.append(f"Tracking was lost on {len(self.lost):,} frames: {_ranges(self.lost)}")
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
    roots = np.empty((clouds.count, 3))
    local[0], roots[0], last = puppet.first.local, puppet.first.root, 0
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
        for between in range(last + 1, number):
            share = (between - last) / (number - last)
            turn = joints.turn_vectors(local[last].swapaxes(1, 2) @ local[number])
            local[between] = local[last] @ joints.turn_matrices(share * turn)
            roots[between] = roots[last] + share * (roots[number] - roots[last])
        last = number
    if tracker.body.camera is not None:
        local, roots = _steadied(local, roots, STEADYING * puppet.clip.fps)
    times = clouds.first_frame + np.arange(float(clouds.count))
    clip = puppet.as_clip(local, roots, times, puppet.clip.fps)
    seconds = time.perf_counter() - began
    return Tracked(clip, start, points, all_points - points, lost, bridged, seconds)
