"""All the measures of one clip, and of a set of clips with one skeleton."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..arrays import Floats
from ..compare.files import play
from ..jobs import Job, part
from ..measure.character import Character
from ..motion.clip import Clip
from ..motion.skeleton import Skeleton
from ..motion.stem import body_reach, stem
from . import gait, signals
from .glitches import find_glitches
from .limbs import ContactMark, find_limbs, foot_slide
from .sampled import SampledMotion
from .signals import root_mean_square
from .steps import SIDES, find_feet, find_steps

PAPER_STEPS, NEAR_STEPS = 200, (140, 280)


@dataclass(frozen=True, eq=False)
class Analysis:
    """Of one clip. It keeps none of the clip's motion but its steps."""

    skeleton: Skeleton
    figures: dict[str, Any]
    cuts: list[gait.Cut]
    pace: Floats  # (frames - 1,): the fastest bone's speed in metres a second
    notes: tuple[str, ...]  # On how the clip was read.


@dataclass(frozen=True, eq=False)
class Pooled:
    name: str
    clips: list[Analysis]
    sides: dict[str, gait.Measures | None]
    figures: dict[str, Any]


def analyse(
    clip: Clip,
    character: Character,
    feet_names: Sequence[str] | None = None,
    marks: Sequence[ContactMark] = (),
) -> Job[Analysis]:
    take = SampledMotion.of((yield from part(play(clip, character), 0, 0.4)))
    names, to_mm = clip.skeleton.names, 1000 * clip.metres_per_unit
    feet = find_feet(take, feet_names)
    yield 0.5
    levels, frames = signals.noise_levels(take), clip.whole_frames
    steps = find_steps(take, feet, root_mean_square(levels)) if feet and levels is not None else []
    yield 0.7
    bones = []
    for node in take.bones.tolist():
        arc, jerk = signals.smoothness(take.tips[:, node], clip.fps) or (None, None)
        noise = (
            None if levels is None else root_mean_square(levels[take.body.owners == node]) * to_mm
        )
        bones.append(
            {
                "bone": names[node],
                "noise_mm": noise,
                "spectral_arc_length": arc,
                "log_dimensionless_jerk": jerk,
            }
        )
        yield None
    limbs = yield from find_limbs(take, character)
    stances = limbs.stances(limbs.contacts(take), marks) if limbs else []
    figures = {
        "name": clip.name,
        "frames": len(frames),
        "first_frame": int(frames[0]),
        "size_m": take.size * clip.metres_per_unit,
        "noise_mm": None if levels is None else root_mean_square(levels) * to_mm,
        "suggested_tolerance_mm": None
        if levels is None
        else float(f"{signals.suggested_tolerance(levels, take.size) * to_mm:.2g}"),
        "foot_slide_mm_s": foot_slide(limbs, take),
        "contacts": [{"bone": bone, "first": first, "last": last} for bone, first, last in stances],
        "feet": [names[nodes[0]] for nodes in feet.nodes] if feet else None,
        "steps": len(steps),
        "stances": [
            [step.stance, round(frames[0] + step.start), round(frames[0] + step.end)]
            for step in steps
        ],
        "glitches": [asdict(glitch) for glitch in find_glitches(take)],
        "bones": bones,
    }
    pace = (
        np.linalg.norm(np.diff(take.tips[:, take.bones]), axis=0).max(axis=0)
        * clip.fps
        * clip.metres_per_unit
    )
    cuts = gait.cut(take, feet, steps) if feet else []
    return Analysis(clip.skeleton, figures, cuts, pace, clip.warnings)


def same_bones(a: Skeleton, b: Skeleton) -> bool:
    return (a.names[a.is_object.sum() :], a.up) == (
        b.names[b.is_object.sum() :],
        b.up,
    ) and np.array_equal(a.parents, b.parents)


def same_skeleton(a: Skeleton, b: Skeleton) -> bool:
    """Two performers' skeletons have the same names, but other lengths."""
    if not same_bones(a, b):
        return False
    inner = (a.parents >= 0) & ~a.is_object[a.parents] & ~stem(a)
    return np.allclose(a.rest[inner], b.rest[inner], rtol=1e-3, atol=1e-4 * max(body_reach(a), 1))


def pool(name: str, clips: list[Analysis]) -> Pooled:
    cuts = [cut for clip in clips for cut in clip.cuts]
    cuts = [cut for cut in cuts if cut.joints.shape == cuts[0].joints.shape]
    own = {side: [cut for cut in cuts if cut.stance == side] for side in SIDES}
    sides = {side: gait.measure(own[side], len(cuts)) for side in SIDES}

    def of(measures: list[gait.Measures | None]) -> dict[str, float | None]:
        known = [each for each in measures if each]
        return {
            key: float(np.mean([getattr(each, key) for each in known]))
            if len(known) == len(measures)
            else None
            for key in ("explained_variance", "entropy")
        }

    def mean(key: str) -> float | None:
        known = [c.figures for c in clips if c.figures[key] is not None]
        return (
            float(np.average([f[key] for f in known], weights=[f["frames"] for f in known]))
            if known
            else None
        )

    notes = []
    if not cuts:
        notes.append("No gait was found, so there is no explained variance or entropy")
    elif not all(sides.values()):
        counts = " and ".join(f"{len(own[side])} {side}" for side in SIDES)
        notes.append(f"Too few steps ({counts}): the measures of gait need twelve on each side")
    elif not NEAR_STEPS[0] <= len(cuts) <= NEAR_STEPS[1]:
        notes.append(
            f"{len(cuts)} steps are far from the paper's {PAPER_STEPS}: compare only with as many"
        )
    for clip in clips:
        whose = f"{clip.figures['name']}: " if len(clips) > 1 else ""
        notes += [whose + note for note in clip.notes]
    suggested = [
        c.figures["suggested_tolerance_mm"] for c in clips if c.figures["suggested_tolerance_mm"]
    ]
    figures = {"name": name, "frames": sum(c.figures["frames"] for c in clips), "steps": len(cuts)}
    figures |= of(list(sides.values())) | {
        side: {"steps": len(own[side])} | of([sides[side]]) for side in SIDES
    }
    figures |= {key: mean(key) for key in ("noise_mm", "foot_slide_mm_s")}
    figures["suggested_tolerance_mm"] = (
        sorted(suggested)[len(suggested) // 2] if suggested else None
    )
    figures["glitches"] = [
        {"clip": c.figures["name"]} | each for c in clips for each in c.figures["glitches"]
    ]
    details = [{key: value for key, value in c.figures.items() if key != "glitches"} for c in clips]
    return Pooled(name, clips, sides, figures | {"notes": notes, "clips": details})


def ranked(sets: list[Pooled]) -> list[Pooled]:
    """By explained variance, as the paper ranks capture systems. Those without come last."""
    return sorted(sets, key=lambda each: -(each.figures["explained_variance"] or 0))
