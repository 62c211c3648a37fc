"""What a comparison found. The page and the JSON are both made from this."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats, Ints
from ..motion.clip import Clip
from ..motion.plain import Z_UP_TO_Y_UP

WORST_BONES = 8
MOST_POSES, POSES_PER_SECOND = 600, 30  # For the player.


@dataclass(frozen=True, eq=False)
class Entry:
    """One result."""

    label: str
    figures: dict[str, Any]
    over_time_mm: Floats  # (whole frames,): the largest error
    worst_bones: dict[str, float]  # Their largest errors in mm, the worst first.
    poses: Floats  # (poses, joints, 3): in metres, with Y up

    @classmethod
    def of(
        cls, label: str, figures: dict[str, Any], errors_mm: Floats, clip: Clip, poses: Floats
    ) -> "Entry":
        """`errors_mm` are (nodes, whole frames)."""
        largest = errors_mm.max(axis=1)
        worst = [
            node for node in np.argsort(-largest, kind="stable")[:WORST_BONES] if largest[node]
        ]
        bones = {clip.skeleton.names[node]: float(largest[node]) for node in worst}
        return cls(label, figures, errors_mm.max(axis=0), bones, poses)

    def as_dict(self) -> dict[str, Any]:
        over_time = [float(f"{error:.4g}") for error in self.over_time_mm.tolist()]
        more = {"worst_bones_mm": self.worst_bones, "error_over_time_mm": over_time}
        return {"label": self.label, **self.figures, **more}


@dataclass(frozen=True, eq=False)
class Study:
    title: str
    clip: Clip
    original: Floats  # Poses, as in an entry.
    sticks: Ints
    entries: list[Entry]


def shown_frames(frame_count: int, fps: float) -> slice:
    return slice(
        0, frame_count, max(round(fps / POSES_PER_SECOND), -(-frame_count // MOST_POSES), 1)
    )


def as_poses(points: Floats, pairs: Ints, clip: Clip) -> Floats:
    """From a body's points (3, points, poses), and its stick figure's pairs."""
    joints = points[:, pairs].mean(axis=2).T * clip.metres_per_unit
    return joints if clip.skeleton.up == "Y" else joints @ Z_UP_TO_Y_UP.T
