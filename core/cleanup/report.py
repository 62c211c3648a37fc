"""What a clean-up changed, and by how much."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..arrays import Floats, norms
from ..quality.glitches import Glitch
from ..quality.sampled import SampledMotion


@dataclass(frozen=True)
class Change:
    """How far the measured points moved. The mean is over the frames that changed."""

    frames: int
    max_mm: float
    mean_mm: float
    worst_bone: str
    worst_frame: int

    @classmethod
    def of(cls, distances: Floats, before: SampledMotion) -> "Change | None":
        """From what `distances_mm` gives."""
        moved = distances.any(axis=0)
        if not moved.any():
            return None
        point, frame = np.unravel_index(distances.argmax(), distances.shape)
        return cls(
            int(moved.sum()),
            float(distances.max()),
            float(distances[:, moved].mean()),
            before.clip.skeleton.names[before.body.owners[point]],
            int(before.clip.whole_frames[frame]),
        )


def distances_mm(before: SampledMotion, after: SampledMotion) -> Floats:
    """(points, frames)."""
    apart = (after.columns - before.columns).astype(np.float32)
    return norms(before.body.carried(apart)) * (1000 * before.clip.metres_per_unit)


@dataclass(frozen=True)
class MendedGlitch:
    kind: str
    bone: str
    frame: int
    changed_frames: tuple[int, int]  # The first and the last.
    moved_mm: float


def describe_mended(
    glitches: dict[Glitch, list[int]], before: SampledMotion, after: SampledMotion
) -> list[MendedGlitch]:
    """From the frames that changed for each. How far is measured on what hangs from its bone."""
    skeleton, frames = before.clip.skeleton, before.clip.whole_frames
    distances, found = distances_mm(before, after), []
    for glitch, changed in glitches.items():
        first, last = min(changed, default=glitch.frame), max(changed, default=glitch.frame)
        points = skeleton.moved_by[before.body.owners, skeleton.names.index(glitch.bone)]
        moved = distances[np.ix_(points, (frames >= first) & (frames <= last))].max(initial=0)
        found.append(
            MendedGlitch(glitch.kind, glitch.bone, glitch.frame, (first, last), float(moved))
        )
    return found


@dataclass(frozen=True, kw_only=True)
class CleanupReport:
    name: str
    frames: int
    change: Change | None  # Of all steps together. None where nothing moved.
    steps: dict[str, Change | None]  # Of each one that ran: "glitches", "noise" and "feet".
    mended: list[MendedGlitch]
    glitches_left: list[Glitch]
    # Each has "source" and "result", as Analyze measures them.
    foot_slide_mm_s: dict[str, float | None]
    noise_mm: dict[str, float | None]
    notes: tuple[str, ...]

    def as_dict(self) -> dict[str, Any]:
        return asdict(self) | {"notes": list(self.notes)}

    def lines(self) -> list[str]:
        """A sentence for each step."""
        lines = []
        for step, change in self.steps.items():
            if step == "glitches":
                what = f"Glitches: {len(self.mended):,} mended, {len(self.glitches_left):,} left"
            elif step == "noise":
                what = "Noise: " + _before_and_after(self.noise_mm, "mm", change)
            else:
                what = "Foot slide: " + _before_and_after(self.foot_slide_mm_s, "mm/s", change)
            lines.append(f"{what}. {_moved(change)}")
        return lines


def _before_and_after(figures: dict[str, float | None], unit: str, change: Change | None) -> str:
    if figures["source"] is None and figures["result"] is None:
        return "not measured"
    source, result = (_number(figures[key]) for key in ("source", "result"))
    return f"from {source} to {result} {unit}" if change else f"{result} {unit}"


def _moved(change: Change | None) -> str:
    if change is None:
        return "Nothing moved"
    frames = "1 frame" if change.frames == 1 else f"{change.frames:,} frames"
    where = f"{change.worst_bone}, frame {change.worst_frame}"
    return f"{frames} moved, by at most {_number(change.max_mm)} mm ({where})"


def _number(value: float | None) -> str:
    if value is None:
        return "none"
    return f"{value:.2g}" if value < 10 else f"{value:,.0f}"
