"""Tracking and coding of real point clouds: six takes from one Kinect, and a studio capture."""

import importlib
import io
import json
import tempfile
import time
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from kinepack.cli.main import main
from kinepack.core import Clip, Cloud, CloudDecoder, CloudEncoder, read
from kinepack.core.jobs import run as finish
from kinepack.core.motion.kinematics import forward
from kinepack.core.silence import silence
from kinepack.core.volumetric.detail import Detail
from kinepack.core.volumetric.matching import estimate_normals
from kinepack.core.volumetric.take import Player, write_take
from kinepack.core.volumetric.tracking import Clouds, track

from . import views
from .common import DATA, judge, over_the_bound, table
from .draco import draco_bytes

FOLDER = DATA / "data" / "clouds"
MOTIONS = {
    "a3": "Wave", "a12": "Bowling", "a13": "Boxing", "a14": "Baseball swing",
    "a17": "Tennis serve", "a27": "Squat",
}  # fmt: skip
OFF_THE_BODY = 0.15  # Metres. A wrist so far from every point is hidden, or wrong.
LIVE_POINTS, LIVE_FRAMES = 10_000, 30
NORMAL_NEIGHBOURS = 30
FACE = 0.25  # Metres below the top of the head.


def scorer() -> Any:
    judge()  # Which it imports, from the same folder.
    return importlib.import_module("clouds")


def kinect_take(name: str) -> Path:
    return next((FOLDER / "kinect").glob(f"{name}_*_depth.mat"))


def clouds_of(take: Path) -> list[Cloud]:
    frames = scorer().frames_of(take)
    return [Cloud(points, None, None if rgb is None else rgb * 1.0) for points, rgb in frames]


def command(*words: object) -> dict[str, Any]:
    with redirect_stdout(io.StringIO()) as printed:
        assert main(["track", *map(str, words), "--json"]) == 0
    return json.loads(printed.getvalue())


def scored(take: Path, folder: Path, in_room: bool) -> tuple[dict[str, Any], set[int]]:
    """The outside score, and the frames that Kinepack calls lost."""
    scorer().unpack(take, folder, in_room)
    result = folder.with_name("tracked.bvh")
    said = command(folder, "--skeleton", folder.with_suffix(".bvh"), "-o", result)["lost_frames"]
    with silence():
        return scorer().score(take, result), set(said)


def human_lost(take: Path, folder: Path) -> int:
    """The scorer needs the Kinect's bone names, so its test of the wrists is repeated here."""
    command(folder, "-o", result := folder.with_name("human.bvh"))
    clip, theirs = read(result), scorer().kinect_joints(take)[:, [6, 10]]
    nodes = [clip.skeleton.names.index(name) for name in ("RightHand", "LeftHand")]  # A mirror.
    apart = np.linalg.norm(forward(clip, clip.values).world[:, nodes, 3].T - theirs, axis=2)
    return int((apart.max(axis=1) > scorer().WRIST_LOST).sum())


def kinect_off_the_body(take: Path) -> set[int]:
    pairs = zip(clouds_of(take), scorer().kinect_joints(take)[:, [6, 10]], strict=True)
    apart = np.array([KDTree(cloud.points).query(wrists)[0].max() for cloud, wrists in pairs])
    return set((np.flatnonzero(apart > OFF_THE_BODY) + 1).tolist())


def tracking(folder: Path) -> None:
    rows: list[list[Any]] = []
    for name, motion in MOTIONS.items():
        take = kinect_take(name)
        score, said = scored(take, folder / name, False)
        room, lost = scored(take, folder / f"{name}_room", True)[0], set(score["wrist_lost"])
        rows.append([
            motion, score["frames"], score["mean_cm"], len(lost),
            len(lost & kinect_off_the_body(take)), len(lost & said), len(said - lost),
            room["mean_cm"], len(room["wrist_lost"]), human_lost(take, folder / name),
        ])  # fmt: skip
    columns = list(zip(*rows, strict=True))[1:]
    totals = [round(np.mean(c), 1) if isinstance(c[0], float) else sum(c) for c in columns]
    header = ["", "Frames", "Mean, cm", "Wrist lost", "Of those, Kinect's off the body", "Named"]
    header += ["Named falsely", "In a room: mean, cm", "In a room: lost", "Built-in human: lost"]
    table("Against the Kinect's own skeleton", header, [*rows, ["All", *totals]])


def with_normals(cloud: Cloud) -> Cloud:
    return replace(cloud, normals=estimate_normals(cloud.points, cloud.points, NORMAL_NEIGHBOURS))


def face_psnr(source: Cloud, result: Cloud) -> float:
    """Of the colour at the nearest decoded point, for each of the source's points on the head."""
    head = source.only(source.points[:, 1] > source.points[:, 1].max() - FACE)
    assert head.colours is not None and result.colours is not None
    errors = result.colours[KDTree(result.points).query(head.points)[1]] - head.colours
    return float(10 * np.log10(255**2 / (errors**2).mean()))


def coding(name: str, clouds: list[Cloud], first: Clip, tolerances: list[str], path: Path) -> None:
    source, rows = Clouds(len(clouds), clouds.__getitem__), []
    tracked, looks = finish(track(first, source)), [len(clouds) // 2, len(clouds) - 1]
    truths = [with_normals(clouds[frame]) for frame in looks]
    details = {f"--residuals {level:.0%}": Detail(level) for level in (0, 0.25, 1)}
    details |= {f"--tolerance {length}": Detail.of(None, length) for length in tolerances}
    for label, detail in details.items():
        size = finish(write_take(path, tracked, source, detail))["file_bytes"] / len(clouds)
        pairs = list(zip(truths, map(Player(path).cloud, looks), strict=True))
        error = float(np.mean([views.geometric_error(a, b.points) for a, b in pairs]))
        farthest = max(KDTree(b.points).query(a.points)[0].max() for a, b in pairs)
        if detail.tolerance and farthest > detail.tolerance.amount:
            over_the_bound.append(f"{name} {label}: {1000 * farthest:.2f} mm")
        coloured, bare = draco_bytes(truths, error)
        row = [f"`{label}`", round(size), f"{1000 * error:.1f}", f"{1000 * farthest:.1f}"]
        if clouds[0].colours is not None:
            row += [f"{np.mean([face_psnr(*pair) for pair in pairs]):.1f}", round(coloured)]
        rows.append([*row, round(bare)])
    header = ["", "Bytes a frame", "Distance, mm", "Farthest, mm"]
    if clouds[0].colours is not None:
        header += ["Head's PSNR, dB", "Draco's bytes"]
    points = np.mean([len(cloud) for cloud in clouds])
    table(f"{name}, {points:,.0f} points a frame", [*header, "Draco's, without colours"], rows)


def resampled(clouds: list[Cloud]) -> list[Cloud]:
    """To the same number of points. Those that come twice are moved by a few millimetres."""
    rng, result = np.random.default_rng(0), []
    for cloud in clouds[:LIVE_FRAMES]:
        cloud = cloud.only(np.resize(rng.permutation(len(cloud)), LIVE_POINTS))
        result.append(replace(cloud, points=cloud.points + rng.normal(0, 0.002, (LIVE_POINTS, 3))))
    return result


def live(name: str, clouds: list[Cloud], **options: Any) -> list[object]:
    encoder, decoder = CloudEncoder(**options), CloudDecoder()
    began = time.process_time()
    start = encoder.push(clouds[0])
    started = time.process_time()
    frames = [encoder.push(cloud) for cloud in clouds[1:]]
    encoded = time.process_time()
    decoder.feed(start)
    ready = time.process_time()
    count = sum(len(decoder.feed(frame)) for frame in frames)
    speeds = count / (encoded - started), count / (time.process_time() - ready)
    size = sum(map(len, frames)) // count
    return [name, f"{started - began:.1f}", *(f"{speed:.0f}" for speed in speeds), size]


def live_speeds(studio: list[Cloud], kinect: list[Cloud]) -> None:
    studio, kinect = resampled(studio), resampled(kinect)
    rows = [
        live("Studio", studio),
        live("Studio, `residuals=1`", studio, residuals=1),
        live('Studio, `tolerance="4mm"`', studio, tolerance="4mm"),
        live("Kinect", kinect),
    ]
    header = ["", "First frame, s", "Encoded a second", "Decoded a second", "Bytes a frame"]
    table(f"Live, at {LIVE_POINTS:,} points", header, rows)


def run() -> None:
    studio, kinect = clouds_of(FOLDER / "loot.npz"), clouds_of(kinect_take("a13"))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        tracking(folder)
        path = folder / "take.kpk"
        coding("Studio", studio, read(FOLDER / "loot_first.bvh"), ["8mm", "4mm"], path)
        coding("Boxing", kinect, read(folder / "a13.bvh"), ["20mm", "8mm"], path)
    live_speeds(studio, kinect)
