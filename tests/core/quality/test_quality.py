import json
from dataclasses import replace
from functools import cache

import faults
import numpy as np
import pytest
from browser import MARKUP, opened
from motions import creature, walk, with_values
from scipy import stats
from synthetic import treadmill

from kinepack.cli.main import main
from kinepack.core import write
from kinepack.core.jobs import run
from kinepack.core.measure.character import Character
from kinepack.core.quality import gait, signals
from kinepack.core.quality.analysis import analyse, pool


def figures(*clips, feet=None):
    return pool("set", [run(analyse(clip, Character(), feet)) for clip in clips]).figures


@cache
def mill():
    return treadmill(60, 60)


@pytest.mark.parametrize("feet", [None, ("LeftFoot", "RightFoot")])
def test_the_steps_are_the_true_ones(feet):
    clip, truth = mill()
    names = clip.skeleton.names if feet else tuple(f"j{n}" for n in range(21))
    found = figures(replace(clip, skeleton=replace(clip.skeleton, names=names)), feet=feet)
    stances = found["clips"][0]["stances"]
    assert [step[0] for step in stances] == [step[0] for step in truth]
    assert np.abs(np.array([s[1:] for s in stances]) - [s[1:] for s in truth]).max() <= 2
    assert "far from the paper's 200" in found["notes"][0]


def test_jitter_lowers_the_explained_variance_and_raises_the_entropy():
    levels = [figures(faults.jittered(mill()[0], degrees)) for degrees in (0.02, 0.5, 1.2)]
    for key, way in (("explained_variance", -1), ("entropy", 1)):
        gaps = way * np.diff([level[key] for level in levels])
        assert gaps.min() > max(abs(level["left"][key] - level["right"][key]) for level in levels)


def test_entropy_has_a_histogram_for_each_frame_and_value():
    vectors = np.random.default_rng(0).normal(np.linspace(-1, 1, 64), 0.01, (100, 64))
    bins = np.ceil(300 * np.abs(vectors).max(axis=0)).astype(int)
    counts = [np.histogram(*pair)[0] for pair in zip(vectors.T, bins, strict=True)]
    assert gait.entropy(vectors, 200) == pytest.approx(stats.entropy(np.hstack(counts), base=2))
    assert gait.entropy(np.ones((100, 64)), 200) == 0


@pytest.mark.parametrize("change", [faults.with_signs_flipped, faults.moved_and_turned])
def test_signs_and_placement_change_neither_measure(change):
    clip = faults.jittered(mill()[0], 0.05)
    before, after = figures(clip), figures(change(clip))
    for key in ("steps", "explained_variance", "entropy"):
        assert after[key] == pytest.approx(before[key], rel=1e-6)


def test_too_few_steps_give_no_number_until_they_are_pooled():
    clips = [walk(600, 60, seed=seed) for seed in range(2)]
    alone, pooled, still = figures(clips[0]), figures(*clips), figures(creature(0))
    assert alone["steps"] > 14 and "Too few steps" in alone["notes"][0]
    assert "No gait" in still["notes"][0]
    assert [each[key] for each in (alone, still) for key in ("explained_variance", "entropy")] == [
        None
    ] * 4
    assert pooled["steps"] > 2 * 14 and 0 < pooled["explained_variance"] < 1


def test_warping_finds_a_known_warp():
    true = np.rint(89 * np.linspace(0, 1, 30) ** 1.2).astype(int)
    assert (
        gait.warps(np.abs(np.arange(90) - true[:, None])[None] * 1.0)[0].tolist() == true.tolist()
    )


@pytest.mark.parametrize("fps", [30, 120])
@pytest.mark.parametrize("degrees", [0.05, 0.5])
def test_the_noise_estimate_is_near_the_noise_added(fps, degrees):
    clean = treadmill(12, fps)[0]
    clean = with_values(clean, clean.values * np.isin(clean.nodes, range(9, 21))[:, None])
    noisy = faults.jittered(clean, degrees)
    found = figures(noisy)
    assert found["noise_mm"] == pytest.approx(faults.apart_mm(clean, noisy), rel=0.1)
    assert 2 < found["suggested_tolerance_mm"] / found["noise_mm"] < 6


def test_smoothness_of_a_minimum_jerk_reach_is_the_published_one():
    u = np.linspace(0, 1, 1001)
    path = np.outer([1, 0, 0], 10 * u**3 - 15 * u**4 + 6 * u**5)
    arc, jerk = signals.smoothness(path, 1000)
    assert arc == pytest.approx(-1.4, abs=0.02) and jerk == pytest.approx(-np.log(204.8), abs=0.02)
    shaky = signals.smoothness(path + 0.01 * np.sin(40 * u), 1000)
    assert shaky[0] < arc and shaky[1] < jerk


@pytest.mark.parametrize("fps", [30, 120])
def test_inserted_glitches_are_found_and_no_others(fps):
    clip = walk(5 * fps, fps)
    spoiled, made = faults.with_glitches(clip, "LeftArm")
    found = figures(spoiled)["glitches"]
    assert not figures(clip)["glitches"] and [g["kind"] for g in found] == [
        kind for kind, _, _ in made
    ]
    for glitch, (_, bone, frame) in zip(found, made, strict=True):
        assert abs(glitch["frame"] - frame) <= 1 and bone in (None, glitch["bone"])


@pytest.mark.parametrize("frames", [1, 2, 5, 17])
def test_short_and_still_clips_give_plain_json(frames):
    for clip in (creature(frames, frames), with_values(walk(2), walk(2).values[:, [0] * frames])):
        assert json.loads(json.dumps(figures(clip), allow_nan=False))["steps"] == 0


def test_the_command_ranks_sets_and_writes_a_page(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    clip = treadmill(30, 30)[0]
    clip = replace(clip, skeleton=replace(clip.skeleton, names=(MARKUP, *clip.skeleton.names[1:])))
    for name, degrees in (("good", 0.02), ("poor", 0.4)):
        write(f"{name}.bvh", faults.jittered(clip, degrees))
    sets = ["--set", "<b>poor", "poor.bvh", "--set", "good", "good.bvh"]
    assert main(["quality", *sets, "--json", "-o", "a.html"]) == 0
    assert [json.loads(line)["name"] for line in capsys.readouterr().out.splitlines()] == [
        "good",
        "<b>poor",
    ]
    assert (
        main(["quality", "good.bvh", "poor.bvh"]) == 0
        and "good and 1 more  " in capsys.readouterr().out
    )
    assert (
        main(["quality", "good.bvh", "--feet", "LeftFoot", "Paw"]) == 1 and main(["quality"]) == 2
    )
    with opened(tmp_path / "a.html") as page:
        assert not page.locator("img, b").count() and page.locator("svg").count() == 3
        assert "<b>poor" in page.inner_text("table")


def test_smoothness_falls_with_jitter_and_not_with_a_takes_length():
    seconds = np.arange(60 * 60 + 1) / 60
    path = np.array([seconds + 0.02 * np.sin(2 * np.pi * seconds), 0 * seconds, 0 * seconds])
    jitter = np.random.default_rng(0).normal(size=path.shape)
    found = np.array([signals.smoothness(path + size * jitter, 60) for size in (0, 0.02)])
    assert (np.diff(found, axis=0) < 0).all()
    assert signals.smoothness(path[:, :181], 60) == pytest.approx(tuple(found[0]))
