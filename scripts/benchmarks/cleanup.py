"""Clean Up on the CMU clips: their own glitches, inserted ones, foot slide, and added jitter."""

import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import faults
import numpy as np
from scipy import signal, sparse

from kinepack.core import Clip, Settings, compress, read
from kinepack.core.arrays import norms
from kinepack.core.cleanup.method import Cleaned, CleanupSteps, clean
from kinepack.core.compare.files import play
from kinepack.core.jobs import run as finish
from kinepack.core.measure.body import rigid_bind
from kinepack.core.measure.character import Character
from kinepack.core.measure.foot_contacts import find_foot_contacts
from kinepack.core.measure.skin import Morphs, ShapeValues, Skin
from kinepack.core.motion.clip import Channel
from kinepack.core.motion.kinematics import forward
from kinepack.core.motion.skeleton import Skeleton
from kinepack.core.pipeline.loop import compress_clip
from kinepack.core.quality.glitches import find_glitches
from kinepack.core.quality.sampled import SampledMotion

from .common import CMU_SCALE, DATA, IMAGES, table

JITTER_DEGREES = 0.5
KEYED_FRAMES = 360  # Keys are counted on this many, since a noisy take is slow to compress.
IMPACT_CLIPS = ("02_02.bvh", "09_01.bvh", "02_04.bvh", "06_14.bvh")  # Walk, run, jump, basketball.
IMPACT_FRAMES = 3
STRENGTHS = (0, 1, 3, 10)
FACE_SHAPES, SHAPE_METRES = 52, 0.02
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
    before, after = (report.foot_slide_mm_s[key] or 0.0 for key in ("source", "result"))

    again = cleaned(whole.clip, glitches=True, feet=True).report.change
    noisy = faults.jittered(mended, JITTER_DEGREES)
    quiet = cleaned(noisy, noise=True).clip
    far, near = (faults.apart_mm(mended, each) for each in (noisy, quiet))
    many, few = (keys_at_5_mm(each) for each in (noisy, quiet))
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
        f"{again.max_mm if again else 0:.1f}",
        f"{seconds:.1f}",
    ]


def real_noise() -> None:
    """Measure the keys that denoising saves on motion from a video, and on a face capture."""
    folder = DATA / "data" / "noisy"
    video = read(folder / "video_basketball.bvh", scale=0.001)
    rows = []
    for name, (clip, character), tolerance in (
        ("Basketball from a video", (video, Character()), "5mm"),
        ("Face capture", read_face(folder / "face.csv"), "0.2mm"),
    ):
        settings = Settings(tolerance=tolerance, effort="fast", contacts=False)
        for strength in STRENGTHS:
            steps = CleanupSteps(glitches=False, feet=False, denoise=True, strength=strength)
            result = finish(clean(clip, character, steps))
            keys = finish(compress_clip(result.clip, settings, character)).clip.key_count
            noise, change = result.report.noise_mm["result"], result.report.change
            moved = change.max_mm if change else 0
            rows.append([name, strength, f"{noise:.2g}", f"{moved:.3g}", tolerance, f"{keys:,}"])
    table("Real noise", ["Clip", "Strength", "Noise, mm", "Moved, mm", "Tolerance", "Keys"], rows)


def read_face(path: Path) -> tuple[Clip, Character]:
    """Read a face's weights. It has no mesh, so each moves a vertex by `SHAPE_METRES`."""
    names = path.read_text("utf-8").partition("\n")[0].split(",")[2 : 2 + FACE_SHAPES]
    values = np.loadtxt(path, delimiter=",", skiprows=1, usecols=range(2, 2 + FACE_SHAPES)).T
    head = Skeleton.at_rest(("Head",), np.array([-1]), np.eye(4)[None], np.zeros((1, 3)), ("XYZ",))
    head = replace(head, is_object=np.ones(1, bool))
    channels = tuple(Channel(0, f'key_blocks["{name}"].value', 0) for name in names)
    clip = Clip("face", head, channels, np.arange(1.0, values.shape[1] + 1), values, 30)
    shapes = np.arange(FACE_SHAPES)
    owners = np.zeros(FACE_SHAPES, np.int64)
    offsets = sparse.csr_array(np.kron(np.eye(FACE_SHAPES), [SHAPE_METRES, 0, 0]))
    places = np.outer(np.linspace(0, 0.2, FACE_SHAPES), [0, 0, 1])
    skin = Skin(rigid_bind(places, owners, 1), owners, True, Morphs(offsets, shapes, owners))
    limits = np.outer([0, 1], np.ones(FACE_SHAPES))
    return clip, Character(skin, shape_values=ShapeValues(shapes, clip.times, values, limits))


def low_passed(clip: Clip, hertz: float) -> Clip:
    """By the usual filter for captures: a second-order Butterworth, forward and backward."""
    values = np.where((clip.props == "rotation")[:, None], np.unwrap(clip.values), clip.values)
    sections = signal.butter(2, hertz, fs=clip.fps, output="sos")
    return replace(clip, values=signal.sosfiltfilt(sections, values))


def impacts(clips: dict[str, Clip]) -> None:
    """An impact is among the hundredth of the frames on which an ankle accelerates most."""
    ways = {"Clean Up": lambda noisy: cleaned(noisy, noise=True).clip}
    ways |= {f"Low-pass, {hertz} Hz": partial(low_passed, hertz=hertz) for hertz in (6, 12)}
    cells: dict[str, list[str]] = {way: [] for way in ways}
    for name in IMPACT_CLIPS:
        clip = cleaned(clips[name], glitches=True).clip
        noisy = faults.jittered(clip, JITTER_DEGREES)
        true = ankle_accelerations(clip)
        hard = norms(true) > np.quantile(norms(true), 0.99)
        for way, denoise in ways.items():
            result = denoise(noisy)
            kept = (ankle_accelerations(result) * true)[:, hard].sum() / (true[:, hard] ** 2).sum()
            cells[way].append(f"{kept:.0%}, {faults.apart_mm(clip, result):.1f} mm")
    rows = ([way, *own] for way, own in cells.items())
    table("Share of an impact that is kept, and the jitter left", ["", *IMPACT_CLIPS], rows)


def ankle_accelerations(clip: Clip) -> np.ndarray:
    """(3, ankles, frames), between places that lie `IMPACT_FRAMES` apart."""
    ankles = [clip.skeleton.names.index(leg[-1]) for leg in LEGS[".bvh"]]
    paths, lag = forward(clip, clip.values).world[:, ankles, 3], IMPACT_FRAMES
    return paths[..., 2 * lag :] - 2 * paths[..., lag:-lag] + paths[..., : -2 * lag]


def draw(clips: dict[str, Clip]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.4), layout="constrained")
    pop, feet, noise = figure.subplots(1, 3)

    def compare(axes: Any, frames: np.ndarray, before: np.ndarray, after: np.ndarray) -> None:
        axes.plot(frames, before, color="#b0b0b0", label="Before")
        axes.plot(frames, after, color="#08519c", label="After Clean Up")
        axes.set_xlabel("Frame")
        axes.spines[["top", "right"]].set_visible(False)

    def angle(clip: Clip, bone: str, axis: int, frames: slice) -> np.ndarray:
        row = clip.rotation_channels[clip.skeleton.names.index(bone)][axis]
        return np.degrees(clip.values[row, frames])

    clip, frames = clips["06_14.bvh"], slice(245, 290)
    pair = (clip, cleaned(clip, glitches=True).clip)
    compare(pop, clip.times[frames], *(angle(each, "RightUpLeg", 2, frames) for each in pair))
    pop.set(title="A pop (06_14)", ylabel="Thigh, °")

    clip = cleaned(clips["02_02.bvh"], glitches=True).clip
    contacts = find_foot_contacts(clip, sampled(clip).size, Character())
    assert contacts is not None
    pair = (clip, cleaned(clip, feet=True).clip)
    slid = (contacts.steps(contacts.paths_in(each)).sum(axis=0).cumsum() for each in pair)
    compare(feet, contacts.times[1:], *(1000 * CMU_SCALE * each for each in slid))
    feet.set(title="Planted feet (02_02)", ylabel="Slide so far, all joints, mm")

    clip, frames = cleaned(clips["09_01.bvh"], glitches=True).clip, slice(20, 110)
    noisy = faults.jittered(clip, JITTER_DEGREES)
    pair = (noisy, cleaned(noisy, noise=True).clip)
    compare(noise, clip.times[frames], *(angle(each, "LeftFoot", 0, frames) for each in pair))
    noise.set(title="Added jitter (09_01)", ylabel="Ankle, °")
    handles = pop.get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(IMAGES / "cleanup.png", dpi=90)


def run() -> None:
    paths = sorted((DATA / "data" / "cmu_bvh").glob("*.bvh"))
    clips = {path.name: read(path, scale=CMU_SCALE) for path in paths}
    for path in sorted((DATA / "data" / "cmu_amc").rglob("*.amc")):
        if f"{path.stem}.bvh" not in clips:
            clips[path.name] = read(path)
    header = ["Clip", "Frames", "Glitches left", "Inserted ones left", "Farthest change, s"]
    header += ["Foot slide, mm/s", "Knee jolt, °", "Jitter, mm", "Keys at 5 mm"]
    header += ["Second time, mm", "Seconds"]
    table("Clean Up", header, (measure(name, clip) for name, clip in clips.items()))
    impacts(clips)
    real_noise()
    draw(clips)
