"""Clean Up on the CMU clips: their own glitches, inserted ones, foot slide, and added jitter."""

import time
from dataclasses import replace

import faults
import numpy as np

from kinepack.core import Clip, compress, read
from kinepack.core.cleanup.method import Cleaned, CleanupSteps, clean
from kinepack.core.compare.files import play
from kinepack.core.jobs import run as finish
from kinepack.core.measure.character import Character
from kinepack.core.motion.kinematics import forward
from kinepack.core.quality.glitches import find_glitches
from kinepack.core.quality.sampled import SampledMotion

from .common import CMU_SCALE, DATA, expect, table

JITTER_DEGREES = 0.5
KEYED_FRAMES = 360  # Keys are counted on this many, since a noisy take is slow to compress.
LEGS = {
    ".bvh": [[side + bone for bone in ("UpLeg", "Leg", "Foot")] for side in ("Left", "Right")],
    ".amc": [[side + bone for bone in ("femur", "tibia", "foot")] for side in "lr"],
}


def cleaned(clip: Clip, glitches: bool = False, feet: bool = False, noise: bool = False) -> Cleaned:
    steps = CleanupSteps(glitches=glitches, feet=feet, denoise=noise)
    return finish(clean(clip, Character(), steps))


def sampled(clip: Clip) -> SampledMotion:
    return SampledMotion.of(finish(play(clip, Character())))


def farthest_change(source: Clip, result: Clip) -> float:
    """In seconds, from the frames of a glitch that Analyze lists in the source."""
    before, after = sampled(source), sampled(result)
    moved = np.abs(after.played.world - before.played.world).max(axis=(0, 1, 2)) > 1e-7
    spans = np.array([glitch.span for glitch in find_glitches(before)]).reshape(-1, 2)
    frames = source.times[moved, None]
    away = np.maximum(spans[:, 0] - frames, frames - spans[:, 1]).min(axis=1, initial=np.inf)
    return float(away.max(initial=0) / source.fps)


def knee_jolt(clip: Clip, suffix: str) -> float:
    """The greatest change of a knee's speed from one frame to the next, in degrees a frame."""
    heads, jolts = forward(clip, clip.values).world[:, :, 3], []
    for leg in LEGS[suffix]:
        hip, knee, ankle = (heads[:, clip.skeleton.names.index(name)] for name in leg)
        sine = np.linalg.norm(np.cross(knee - hip, ankle - knee, axis=0), axis=0)
        bend = np.arctan2(sine, ((knee - hip) * (ankle - knee)).sum(axis=0))
        jolts.append(np.abs(np.diff(bend, 2)).max())
    return float(np.degrees(max(jolts)))


def keys_at_5_mm(clip: Clip) -> int:
    start = replace(clip, times=clip.times[:KEYED_FRAMES], values=clip.values[:, :KEYED_FRAMES])
    return compress(start, tolerance="5mm", effort="fast", contacts=False).clip.key_count


def measure(name: str, clip: Clip) -> list[object]:
    suffix, start = name[-4:], time.process_time()
    whole = cleaned(clip, glitches=True, feet=True)
    seconds, report = time.process_time() - start, whole.report
    mended, listed = cleaned(clip, glitches=True).clip, len(find_glitches(sampled(clip)))
    spoiled, made = faults.with_glitches(mended, "LeftArm" if suffix == ".bvh" else "lhumerus")
    inserted = len(find_glitches(sampled(cleaned(spoiled, glitches=True).clip)))
    left = len(find_glitches(sampled(whole.clip)))
    expect(left == inserted == 0, f"the glitches of {name}")
    before, after = (report.foot_slide_mm_s[key] or 0.0 for key in ("source", "result"))
    expect(after <= before / 2, f"the foot slide of {name}")

    noisy = faults.jittered(mended, JITTER_DEGREES)
    quiet = cleaned(noisy, noise=True).clip
    far, near = (faults.apart_mm(mended, each) for each in (noisy, quiet))
    many, few = (keys_at_5_mm(each) for each in (noisy, quiet))
    expect(near <= far / 2 and few <= many / 2, f"the denoising of {name}")
    return [
        name,
        len(clip.times),
        f"{left} of {listed}",
        f"{inserted} of {len(made)}",
        f"{farthest_change(clip, mended):.2f}",
        f"{before:.0f} → {after:.0f}",
        f"{knee_jolt(mended, suffix):.1f} → {knee_jolt(whole.clip, suffix):.1f}",
        f"{far:.1f} → {near:.1f}",
        f"{many:,} → {few:,}",
        f"{seconds:.1f}",
    ]


def run() -> None:
    paths = sorted((DATA / "data" / "cmu_bvh").glob("*.bvh"))
    clips = {path.name: read(path, scale=CMU_SCALE) for path in paths}
    for path in sorted((DATA / "data" / "cmu_amc").rglob("*.amc")):
        if f"{path.stem}.bvh" not in clips:
            clips[path.name] = read(path)
    header = ["Clip", "Frames", "Glitches left", "Inserted ones left", "Farthest change, s"]
    header += ["Foot slide, mm/s", "Knee jolt, °", "Jitter, mm", "Keys at 5 mm", "Seconds"]
    table("Clean Up", header, (measure(name, clip) for name, clip in clips.items()))
