"""Looks for cliffs: inputs on which `wavelet` or `vq` takes far more bytes than on one much alike.

By default each capture and rig runs on a short excerpt, in one other rotation mode, with one choice
of method and contacts; these take turns. With KINEPACK_SWEEP=full, every combination runs on whole
takes, which needs many hours.
"""

import itertools
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace

from variations import GLITCHES, in_mode, with_glitches

from kinepack.addon.tasks import headless
from kinepack.addon.transfer import files
from kinepack.core import Clip, KinepackError, Settings, jobs, read
from kinepack.core.kpk.container import read_file
from kinepack.core.kpk.layout import CORRECTIONS
from kinepack.core.measure.body import rig_size
from kinepack.core.measure.character import Character
from kinepack.core.motion.rotations import MODES
from kinepack.core.motion.trimming import trimmed
from kinepack.core.pipeline.loop import compress_clip

from .common import CMU_SCALE, DATA, cmu_bvh, over_the_bound, table

FULL = os.environ.get("KINEPACK_SWEEP") == "full"
MILLIMETRES = (0.2, 0.6, 2, 5, 15, 50)
WAYS = list(itertools.product(("wavelet", "vq"), (False, True)))  # The method, and contacts.
EXCERPT, HEIGHT = 100, 1.7  # Frames; and metres, for a capture whose unit is not known.
GLITCHED_TAKE, GLITCHED_FRAMES = "09_12.bvh", 1000


@dataclass(frozen=True)
class Size:
    total: int  # Of the motion, in bytes.
    corrections: int


def size_of(clip: Clip, character: Character, method: str, mm: float, contacts: bool) -> Size:
    settings = Settings(method=method, tolerance=f"{mm}mm", contacts=contacts)
    try:
        result = jobs.run(compress_clip(clip, settings, character))
    except KinepackError as error:
        over_the_bound.append(f"{error} ({mm} mm)")
        return Size(clip.values.size * 4, 0)
    stored = read_file(result.data or b"")[0]
    return Size(stored.motion_bytes, len(stored.layout.parts.get(CORRECTIONS, b"")))


def excerpt(clip: Clip, frames: int) -> Clip:
    return trimmed(replace(clip, times=clip.times[:frames], values=clip.values[:, :frames]))


def captures() -> Iterator[tuple[str, Clip, Character]]:
    folder = DATA / "data"
    for path in sorted(folder.glob("cmu_bvh/*.bvh")):
        yield path.name, read(path, scale=CMU_SCALE), Character()
    for path in sorted(folder.glob("cmu_amc/*/*.amc")):
        yield path.name, read(path), Character()
    for path in sorted(folder.glob("other_bvh/*.bvh")):
        clip = read(path)
        scale = HEIGHT / rig_size(clip, Character())
        yield path.name, replace(clip, metres_per_unit=scale), Character()


def rigs() -> Iterator[tuple[str, Clip, Character]]:
    """By default, only each file's main take."""
    for path in sorted((DATA / "data" / "rigs").rglob("*.*")):
        files.open_file(path)
        try:
            bindings = headless.choose_bindings(path, None)[0]
        except KinepackError:  # It holds a rig and no motion.
            continue
        for binding in bindings if FULL else [headless.main_binding(bindings, None)]:
            with headless.posing(binding) as (clip, character):
                yield path.name, clip, character


def sweep() -> None:
    rows: list[list[object]] = []
    runs = 0
    for number, (name, clip, character) in enumerate(itertools.chain(captures(), rigs())):
        clip = clip if FULL else excerpt(clip, EXCERPT)
        own = max(clip.skeleton.rotation_modes, key=clip.skeleton.rotation_modes.count)
        modes = [mode for mode in MODES if mode != own]
        if character.evaluate or (character.skin and character.skin.morphs):  # Tied to channels.
            modes = [own]
        ways = WAYS if FULL else [WAYS[number % len(WAYS)]]
        modes = modes if FULL else [modes[number % len(modes)]]
        for (method, contacts), mode in itertools.product(ways, modes):
            other = clip if mode == own else in_mode(clip, mode)
            sizes = [size_of(other, character, method, mm, contacts) for mm in MILLIMETRES]
            chosen = range(len(sizes)) if FULL else [number % len(sizes)]
            against_own = max(
                sizes[n].total / size_of(clip, character, method, MILLIMETRES[n], contacts).total
                for n in chosen
            )
            growth = max(b.total / a.total for a, b in itertools.combinations(sizes, 2))
            corrected = max(size.corrections / size.total for size in sizes)
            runs += len(sizes) + len(chosen)
            case = [
                name,
                method,
                "yes" if contacts else "no",
                mode,
                sizes[0].total,
                sizes[-1].total,
            ]
            rows.append([*case, f"{against_own:.2f}", f"{growth:.3f}", f"{corrected:.0%}"])
    header = ["File", "Method", "Contacts", "Mode", "Bytes, 0.2 mm", "50 mm"]
    header += ["Against its own mode", "Looser over tighter, at most", "Corrections, at most"]
    table(f"The sweep: {runs:,} runs", header, rows)


def glitches() -> None:
    source = excerpt(read(cmu_bvh(GLITCHED_TAKE), scale=CMU_SCALE), GLITCHED_FRAMES)
    cases = [("wavelet", "ZYX", 1), ("wavelet", "QUATERNION", 5), ("vq", "ZYX", 5)]
    if FULL:
        cases = list(itertools.product(("wavelet", "vq"), ("ZYX", "QUATERNION"), (1, 5)))
    rows = []
    for method, mode, mm in cases:
        clips = [source, *(with_glitches(source, kind, 10) for kind in GLITCHES)]
        clean, *sizes = (size_of(in_mode(c, mode), Character(), method, mm, False) for c in clips)
        more = [f"{size.total / clean.total - 1:+.1%}" for size in sizes]
        rows.append([method, mode, f"{mm} mm", clean.total, *more])
    header = ["Method", "Mode", "Tolerance", "Bytes", *map(str.capitalize, GLITCHES)]
    table(f"Ten glitches in {GLITCHED_FRAMES:,} frames of {GLITCHED_TAKE}", header, rows)


def run() -> None:
    glitches()
    sweep()
