"""Tracking and coding of synthetic point clouds whose truth is known."""

import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from synthetic_clouds import Performer, dressed, resampled, skinned

from kinepack.core import read
from kinepack.core.formats.ply import Cloud
from kinepack.core.jobs import run as finish
from kinepack.core.motion.kinematics import forward
from kinepack.core.pages.html import logarithmic
from kinepack.core.volumetric.coder import RAW_BYTES
from kinepack.core.volumetric.detail import Detail
from kinepack.core.volumetric.take import Player, write_take
from kinepack.core.volumetric.tracking import Clouds, Tracked, track

from . import views
from .common import CMU_SCALE, DATA, IMAGES, cmu_bvh, table
from .draco import draco_bytes

FPS, SECONDS, STUDY_SECONDS, LOOKS = 15, 6, 4, 2
MOTIONS = {"Walk": "09_12.bvh", "Dance": "05_02.bvh", "Punch": "02_05.bvh", "Cesium Man": ""}
DANCE_SECONDS = 8  # Long enough to hold its fast turns.
LEVELS = 0, 0.25, 1


def performer(name: str, fps: float, seconds: int) -> Performer:
    if MOTIONS[name]:
        return dressed(
            resampled(read(cmu_bvh(MOTIONS[name]), scale=CMU_SCALE), fps, seconds, start=1)
        )
    return skinned(DATA / "data" / "rigs" / "cesium_man.gltf", fps, seconds)


def follow(
    truth: Performer, cloud: Callable[[int], Cloud], global_fit: bool = True
) -> tuple[Tracked, np.ndarray]:
    """The tracker gets the first pose alone. Errors are by frame, in percent of the radius."""
    clip = truth.clip
    clouds = [cloud(frame) for frame in range(len(clip.times))]  # Made before the clock starts.
    first = replace(clip, times=clip.times[:1], values=clip.values[:, :1].copy())
    tracked = finish(track(first, Clouds(len(clouds), clouds.__getitem__), None, global_fit))
    true, found = (forward(each, each.values).world[:, :, 3] for each in (clip, tracked.clip))
    radius = np.median([views.bounding_ball(each.points)[1] for each in clouds[::20]])
    return tracked, np.linalg.norm(true - found, axis=0).mean(axis=0) / radius * 100


def coded(
    name: str, truth: Performer, cloud: Callable[[int], Cloud], tracked: Tracked
) -> list[object]:
    count, cells = len(truth.clip.times), list[object]()
    looks = np.linspace(5, count - 1, LOOKS).astype(int).tolist()
    with tempfile.TemporaryDirectory() as folder:
        for level in LEVELS:
            path = Path(folder, f"{level}.kpk")
            ratio, player = (
                finish(write_take(path, tracked, Clouds(count, cloud), Detail(level)))["ratio"],
                Player(path),
            )
            pairs = [(cloud(frame), player.cloud(frame)) for frame in looks]
            psnr = np.mean([views.psnr(*pair) for pair in pairs])
            error = float(np.mean([views.geometric_error(a, b.points) for a, b in pairs]))
            sources = [source for source, _ in pairs]
            peer = RAW_BYTES * np.mean(list(map(len, sources))) / draco_bytes(sources, error)[0]
            cells.append(f"{ratio:,.0f}:1, {psnr:.1f} dB, {1000 * error:.1f} mm ({peer:.1f}:1)")
    afresh = replace(
        truth, surface=lambda rng, count: truth.surface(np.random.default_rng(10**6), count)
    )
    return [
        name,
        *cells,
        f"{np.mean([views.psnr(cloud(f), afresh.cloud(f)) for f in looks]):.1f} dB",
    ]


def global_fit_study(axes: Any) -> None:
    rows: list[list[object]] = []
    for fps in (15, 7.5, 5):
        truth, cells = performer("Dance", fps, DANCE_SECONDS), []
        clouds = [truth.cloud(frame) for frame in range(len(truth.clip.times))]
        for own in (clouds, [Cloud(cloud.points) for cloud in clouds]):
            for label, fit in (("Global fit", True), ("Without", False)):
                errors = follow(truth, own.__getitem__, fit)[1]
                cells.append(f"{errors.mean():.2f} ({errors.max():.1f})")
                if fps == 7.5 and own is clouds:
                    axes.plot(np.arange(len(errors)) / fps, errors, label=label, linewidth=1)
        rows.append([f"{fps} fps", *cells])
    header = ["", "With the global fit", "Without", "With, bare points", "Without, bare points"]
    table("Mean (worst frame's) joint error on the dance, in percent", header, rows)


def studies() -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.2), layout="constrained")
    over_time, by_share, by_noise = figure.subplots(1, 3)
    global_fit_study(over_time)
    truth = performer("Dance", 15, STUDY_SECONDS)
    cloud, shares, noises = cache(truth.cloud), (100, 30, 10, 3, 1), (0, 3, 10, 20, 40)

    def fewer(share: int, frame: int) -> Cloud:
        return cloud(frame).only(slice(100 * share))

    thinned = [follow(truth, partial(fewer, share))[1].mean() for share in shares]
    noisy = [follow(truth, partial(truth.cloud, noise=noise / 1000))[1].mean() for noise in noises]
    for title, steps, means in (("Points kept, %", shares, thinned), ("Noise, mm", noises, noisy)):
        table("", [title, *map(str, steps)], [["Error, %", *(f"{error:.2f}" for error in means)]])
    by_share.plot(shares, thinned, "o-")
    by_noise.plot(noises, noisy, "o-")
    over_time.set(xlabel="Seconds, at 7.5 fps", ylabel="Mean joint error, % of the radius")
    over_time.legend(frameon=False, loc="upper left")
    by_share.set_xlabel("Points kept, %")
    by_noise.set_xlabel("Noise, mm")
    logarithmic(by_share.xaxis)
    for axes in figure.axes:
        axes.set_ylim(0)
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(IMAGES / "tracking.png", dpi=90)


def run() -> None:
    tracking: list[list[object]] = []
    coding = []
    for name in MOTIONS:
        truth = performer(name, FPS, SECONDS)
        cloud = cache(truth.cloud)
        tracked, errors = follow(truth, cloud)
        ends = f"{errors[1 : 2 * FPS].mean():.2f}, {errors[-2 * FPS :].mean():.2f}"
        tracking.append([name, f"{errors.mean():.2f}", ends, len(tracked.lost)])
        coding.append(coded(name, truth, cloud, tracked))
    header = ["", "Mean joint error, %", "First and last 2 s", "Frames lost"]
    table(f"Tracking for {SECONDS} s at {FPS} fps", header, tracking)
    header = ["", "0%", "25%", "100%", "The truth, sampled afresh"]
    table("Ratio, PSNR, geometric error (Draco's ratio)", header, coding)
    studies()
