"""Shows that the quality measures work, on real walks and on a synthetic treadmill walk."""

import time
from typing import Any

import faults
import numpy as np
from synthetic import treadmill

from kinepack.core import Clip, compress, read
from kinepack.core.jobs import run as finish
from kinepack.core.measure.character import Character
from kinepack.core.quality.analysis import analyse, pool

from .common import CMU_SCALE, DATA, cmu_bvh, expect, table

LEVELS = (0, 0.5, 1.2, 2.5)  # Degrees.
WALKS_OF_16 = (11, 13, 15, 17, 19, 21, 31, 33, 47, 58)
MEASURES = {"explained_variance": -1, "entropy": 1}


def figures(clips: list[Clip]) -> dict[str, Any]:
    return pool("", [finish(analyse(clip, Character())) for clip in clips]).figures


def with_jitter(name: str, clips: list[Clip]) -> list[list[object]]:
    rows: list[list[object]] = []
    levels = []
    for degrees in LEVELS:
        noisy = [faults.jittered(clip, degrees, seed) for seed, clip in enumerate(clips)]
        levels.append(found := figures(noisy))
        added = np.average(
            [faults.apart_mm(*pair) for pair in zip(clips, noisy, strict=True)],
            weights=[len(c.times) for c in clips],
        )
        more = np.sqrt(found["noise_mm"] ** 2 - levels[0]["noise_mm"] ** 2)
        cells = [
            " / ".join(
                "-" if found[side][key] is None else f"{found[side][key] * scale:.2f}"
                for side in ("left", "right")
            )
            for key, scale in (("explained_variance", 100), ("entropy", 1))
        ]
        rows.append(
            [
                name * (not degrees),
                degrees,
                found["steps"],
                *cells,
                f"{added:.2f}",
                f"{found['noise_mm']:.2f}",
            ]
        )
        expect(
            not degrees or abs(more / added - 1) <= 0.25,
            f"the noise of {name} at {degrees}°",
        )
    for key, way in MEASURES.items():
        if all(level[key] for level in levels):
            gaps = way * np.diff([level[key] for level in levels])
            sides = np.array([abs(level["left"][key] - level["right"][key]) for level in levels])
            expect(gaps.min() > 0, f"the validity of {key} on {name}")
            expect(
                (gaps > np.maximum(sides[1:], sides[:-1])).all(),
                f"the selectivity of {key} on {name}",
            )
            for change in (faults.with_signs_flipped, faults.moved_and_turned):
                other = figures([change(clip) for clip in clips])[key]
                expect(
                    abs(other / levels[0][key] - 1) < 1e-4, f"{key} on {name}, {change.__name__}"
                )
    return rows


def run() -> None:
    mill, truth = treadmill()
    training = DATA / "data" / "cmu_train"
    sets = {
        "Treadmill": [mill],
        "Subject 16": [read(training / "16" / f"16_{number}.amc") for number in WALKS_OF_16],
        "29_01": [read(training / "29" / "29_01.amc")],
        "09_12": [read(DATA / "data" / "cmu_amc" / "09" / "09_12.amc")],
    }
    found = figures([mill])["clips"][0]["stances"]
    same = [step[0] for step in found] == [step[0] for step in truth]
    off = (
        np.abs(np.array([s[1:] for s in found]) - np.array([s[1:] for s in truth])).max()
        if same
        else np.inf
    )
    print(
        f"\nFound {len(found)} of the treadmill's {len(truth)} steps, at most {off:.1f} frames off"
    )
    expect(off <= 2, "the treadmill's steps")
    header = [
        "",
        "Jitter, °",
        "Steps",
        "Explained, % (left / right)",
        "Entropy",
        "Noise added, mm",
        "Estimated",
    ]
    table(
        "Rising jitter",
        header,
        [row for name, clips in sets.items() for row in with_jitter(name, clips)],
    )

    rows = []
    for name, clips in sets.items():
        hits = []
        for clip in clips:
            spoiled, made = faults.with_glitches(
                clip, "LeftArm" if name == "Treadmill" else "lhumerus"
            )
            seen = figures([spoiled])["glitches"]
            hits += [
                any(
                    g["kind"] == kind and abs(g["frame"] - frame) <= 1 and bone in (None, g["bone"])
                    for g in seen
                )
                for kind, bone, frame in made
            ]
        clean = figures(clips)
        rows.append([name, clean["frames"], len(clean["glitches"]), f"{sum(hits)} of {len(hits)}"])
        expect(all(hits), f"the glitches put into {name}")
    table("Glitches", ["", "Frames", "Listed in the take as it is", "Inserted ones found"], rows)

    long, start = read(cmu_bvh("01_04.bvh"), scale=CMU_SCALE), time.perf_counter()
    figures([long])
    seconds, fast = (
        time.perf_counter() - start,
        compress(long, tolerance="1mm", effort="fast").report.seconds,
    )
    print(f"\n{len(long.times):,} frames took {seconds:.2f} s; keys at fast took {fast:.2f} s")
    expect(seconds < fast, "the time of an analysis")
