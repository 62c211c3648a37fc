"""Shows that the quality measures work, on real walks and on a synthetic treadmill walk."""

import time
from typing import Any

import faults
import numpy as np
from synthetic import treadmill

from kinepack.core import Clip, read
from kinepack.core.jobs import run as finish
from kinepack.core.measure.character import Character
from kinepack.core.quality.analysis import PAPER_STEPS, Analysis, analyse, pool

from .common import CMU_SCALE, DATA, cmu_bvh, table

LEVELS = (0, 0.5, 1.2, 2.5)  # Degrees.
WALKS_OF_16 = (11, 13, 15, 17, 19, 21, 31, 33, 47, 58)
# Each measure's sign as jitter rises, and the factor with which it is printed.
MEASURES = {"explained_variance": (-1, 100), "entropy": (1, 1)}
Figures = dict[str, Any]


def figures(clips: list[Clip]) -> Figures:
    return pool("", [finish(analyse(clip, Character())) for clip in clips]).figures


def both_sides(found: Figures, key: str) -> str:
    values = (found[side][key] for side in ("left", "right"))
    return " / ".join("-" if v is None else f"{v * MEASURES[key][1]:.2f}" for v in values)


def rising_jitter(sets: dict[str, list[Clip]]) -> dict[str, list[Figures]]:
    """Returns each set's figures at each of the `LEVELS`."""
    rows, levels = [], {name: list[Figures]() for name in sets}
    for name, clips in sets.items():
        for degrees in LEVELS:
            noisy = [faults.jittered(clip, degrees, seed) for seed, clip in enumerate(clips)]
            levels[name].append(found := figures(noisy))
            apart = [faults.apart_mm(*pair) for pair in zip(clips, noisy, strict=True)]
            added = np.average(apart, weights=[len(clip.times) for clip in clips])
            cells = [both_sides(found, key) for key in MEASURES]
            cells += [f"{added:.2f}", f"{found['noise_mm']:.2f}"]
            rows.append(["" if degrees else name, degrees, found["steps"], *cells])
    header = ["", "Jitter, °", "Steps", "Explained, % (left / right)", "Entropy"]
    table("Rising jitter", [*header, "Noise added, mm", "Estimated"], rows)
    return levels


def selectivity(sets: dict[str, list[Clip]], levels: dict[str, list[Figures]]) -> None:
    """From one level of jitter to the next: the measure's change over the gap between the sides."""
    rows = []
    for name, own in levels.items():
        if not all(level["entropy"] for level in own):
            continue
        same = [
            figures([change(clip) for clip in sets[name]])
            for change in (faults.with_signs_flipped, faults.moved_and_turned)
        ]
        cells, drifts = [], []
        for key, (sign, _) in MEASURES.items():
            changes = sign * np.diff([level[key] for level in own])
            sides = np.array([abs(level["left"][key] - level["right"][key]) for level in own])
            times = changes / np.maximum(sides[1:], sides[:-1])
            cells.append(", ".join(f"{each:.1f}" for each in times))
            drifts += [abs(other[key] / own[0][key] - 1) for other in same]
        rows.append([name, own[0]["steps"], *cells, f"{max(drifts):.4%}"])
    header = ["", "Steps", "Explained variance", "Entropy", "Changed by signs, or by placing"]
    table("Selectivity", header, rows)


def found_steps(mill: Clip, truth: list[Any]) -> None:
    found = figures([mill])["clips"][0]["stances"]
    print(f"\nFound {len(found)} of the treadmill's {len(truth)} steps")
    if [step[0] for step in found] == [step[0] for step in truth]:
        off = np.subtract([step[1:] for step in found], [step[1:] for step in truth])
        print(f"They are at most {np.abs(off).max():.1f} frames off")


def found_glitches(sets: dict[str, list[Clip]], levels: dict[str, list[Figures]]) -> None:
    rows = []
    for name, clips in sets.items():
        hits, arm = [], "LeftArm" if name == "Treadmill" else "lhumerus"
        for clip in clips:
            spoiled, made = faults.with_glitches(clip, arm)
            seen = figures([spoiled])["glitches"]
            for kind, bone, frame in made:
                alike = (g for g in seen if g["kind"] == kind and bone in (None, g["bone"]))
                hits.append(any(abs(glitch["frame"] - frame) <= 1 for glitch in alike))
        plain = levels[name][0]
        rows.append([name, plain["frames"], len(plain["glitches"]), f"{sum(hits)} of {len(hits)}"])
    table("Glitches", ["", "Frames", "Listed in the take as it is", "Inserted ones found"], rows)


def many_real_steps() -> None:
    """As many as the paper has, though of several performers and not on a treadmill."""
    analyses: list[Analysis] = []
    for path in sorted((DATA / "data" / "cmu_train").rglob("*.amc")):
        if sum(len(each.cuts) for each in analyses) < PAPER_STEPS:
            analyses.append(finish(analyse(read(path), Character())))
    found = pool("", analyses).figures
    print(f"\n{found['steps']} real steps have an entropy of {both_sides(found, 'entropy')}")


def run() -> None:
    mill, truth = treadmill()
    training = DATA / "data" / "cmu_train"
    sets = {
        "Treadmill": [mill],
        "Subject 16": [read(training / "16" / f"16_{number}.amc") for number in WALKS_OF_16],
        "29_01": [read(training / "29" / "29_01.amc")],
        "09_12": [read(DATA / "data" / "cmu_amc" / "09" / "09_12.amc")],
    }
    found_steps(mill, truth)
    levels = rising_jitter(sets)
    selectivity(sets, levels)
    many_real_steps()
    found_glitches(sets, levels)

    long = read(cmu_bvh("01_04.bvh"), scale=CMU_SCALE)
    start = time.process_time()
    figures([long])
    print(f"\nAnalysing {len(long.times):,} frames took {time.process_time() - start:.1f} s")
