"""From a sequence of clouds to an action and a .kpk, and back, a frame at a time."""

import time
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import FileError, KinepackError, SettingsError
from ..files import files_in, read_bytes, replacing
from ..formats.captures import naming
from ..formats.ply import Cloud, natural_order, read_ply
from ..jobs import Job, part
from ..kpk.binary import require
from ..kpk.container import MAGIC, VERSION, chunk, payloads_of, read_file
from ..kpk.decoding import decode
from ..kpk.layout import CLOUDS
from ..kpk.volumetric.placement import placement_of
from ..kpk.volumetric.surface import RESTART, read_surface
from ..lengths import Length
from ..methods import compress_job
from ..motion.clip import MAX_VALUE, Clip, check_size
from ..settings import Settings
from . import joints
from .coder import RAW_BYTES, SurfaceCoder
from .puppet import Puppet
from .tracker import Tracker

FEWEST_POINTS = 30
LEAST_LINKED = 0.5  # Of the bones' length. A scan of the upper body alone has about that much.
MOTION_TOLERANCE = 0.003  # Of the performer's size: about what tracking jitters by.


@dataclass(frozen=True)
class Clouds:
    count: int
    read: Callable[[int], Cloud]  # Raises a KinepackError for a damaged frame.
    first_frame: int = 1

    @classmethod
    def in_folder(cls, folder: Path) -> "Clouds":
        paths = sorted(
            (p for p in files_in(folder, (".ply",)) if p.parent == folder), key=natural_order
        )
        if not paths:
            raise FileError(folder, "its .ply files are in other folders; name one of those")
        return cls(len(paths), lambda number: read_ply(paths[number]))

    def usable(self, number: int) -> Cloud:
        cloud = self.read(number)
        if len(cloud) < FEWEST_POINTS:
            raise KinepackError(f"it has {len(cloud)} points, and {FEWEST_POINTS} are needed")
        return cloud


@dataclass(frozen=True, eq=False)
class Tracked:
    clip: Clip
    tracker: Tracker
    points: int  # In all the clouds.
    lost: list[int]  # Frames.
    bridged: dict[int, str]  # Frames, each with what is wrong with it.
    seconds: float

    def as_dict(self) -> dict[str, Any]:
        notes = [f"Frame {frame} was bridged: {why}" for frame, why in self.bridged.items()]
        listed = ", ".join(map(str, self.lost[:20])) + ", ..." * (len(self.lost) > 20)
        notes += [f"Tracking was lost on {len(self.lost):,} frames: {listed}"] * bool(self.lost)
        if (share := self.tracker.links.share_of(self.tracker.puppet)) < LEAST_LINKED:
            notes.append(
                f"Only {share:.0%} of the skeleton lies in the first cloud; "
                "check its pose, place, axes and units"
            )
        figures = {"name": self.clip.name, "frames": len(self.clip.times), "points": self.points}
        figures |= {"links": len(self.tracker.links), "seconds": self.seconds}
        return figures | {
            "lost_frames": self.lost,
            "bridged_frames": list(self.bridged),
            "notes": notes,
        }


def track(first_pose: Clip, clouds: Clouds, global_fit: bool = True) -> Job[Tracked]:
    """The first cloud is the model, so it alone cannot be bridged."""
    start, puppet = time.perf_counter(), Puppet(first_pose)
    check_size(clouds.count, len(first_pose.channels))
    cloud = clouds.read(0)
    if len(cloud) < FEWEST_POINTS:
        raise KinepackError(
            f"the first cloud has {len(cloud)} points, and {FEWEST_POINTS} are needed"
        )
    tracker, points, lost, bridged = Tracker(puppet, cloud, global_fit), len(cloud), [], {}
    local, roots = (
        np.empty((clouds.count, *puppet.first.local.shape), np.float32),
        np.empty((clouds.count, 3)),
    )
    local[0], roots[0], last = puppet.first.local, puppet.first.root, 0
    for number in range(1, clouds.count):
        yield number / clouds.count
        try:
            cloud = clouds.usable(number)
        except KinepackError as error:
            bridged[clouds.first_frame + number], local[number], roots[number] = (
                str(error),
                local[last],
                roots[last],
            )
            continue
        lost += [clouds.first_frame + number] * (not tracker.follow(cloud, number - last))
        local[number], roots[number], points = (
            tracker.pose.local,
            tracker.pose.root,
            points + len(cloud),
        )
        for between in range(last + 1, number):
            share, turn = (
                (between - last) / (number - last),
                local[last].swapaxes(1, 2) @ local[number],
            )
            local[between] = local[last] @ joints.turn_matrices(share * joints.turn_vectors(turn))
            roots[between] = roots[last] + share * (roots[number] - roots[last])
        last = number
    times = clouds.first_frame + np.arange(float(clouds.count))
    clip = puppet.as_clip(local, roots, times, first_pose.fps)
    return Tracked(clip, tracker, points, lost, bridged, time.perf_counter() - start)


def check_level(level: float) -> None:
    if not 0 <= level <= 1:
        raise SettingsError(f"residuals must be from 0% to 100%, not {100 * level:g}%")


def write_take(path: Path, tracked: Tracked, clouds: Clouds, level: float) -> Job[dict[str, Any]]:
    """Reads the clouds a second time, since residuals are against the motion as it decodes."""
    check_level(level)
    tracker, clip = tracked.tracker, tracked.clip
    tolerance = Length(MOTION_TOLERANCE * tracker.size * clip.metres_per_unit)
    settings = Settings(
        method="wavelet", tolerance=tolerance, shell=Length(10 * tolerance.amount), contacts=False
    )
    result = yield from part(compress_job(clip, settings), 0, 0.2)
    stored, played = read_file(result.data or b"")[0], result.clip.at(clip.times)
    stored = replace(
        stored,
        layout=replace(
            stored.layout, parts=stored.layout.parts | {CLOUDS: clouds.count.to_bytes(4, "little")}
        ),
    )
    clip = replace(clip, values=played)
    coder = SurfaceCoder(
        tracker.links, placement_of(clip, 0), clouds.read(0), tracker.outward, level
    )

    def payloads() -> Iterator[bytes]:
        yield from (*payloads_of([stored]), coder.model)
        for number in range(clouds.count):
            wanted = level and clouds.first_frame + number not in tracked.bridged
            yield coder.code(
                number, placement_of(clip, number), clouds.read(number) if wanted else None
            )

    with replacing(path) as temporary, temporary.open("wb") as file:
        checksum = zlib.crc32(start := MAGIC + bytes([VERSION]))
        file.write(start)
        for number, payload in enumerate(payloads()):
            data, checksum = chunk(payload, checksum)
            file.write(data)
            yield 0.2 + 0.8 * min(number / clouds.count, 1)
        size = file.tell()
    return {
        "residuals": level,
        "file_bytes": size,
        "model_bytes": len(coder.model),
        "motion_bytes": result.report.motion_bytes,
        "ratio": RAW_BYTES * tracked.points / size,
    }


class Player:
    """Decodes any frame's cloud. The next one is quickest.

    The file is read once and not kept open or mapped, since Windows could then not replace it.
    """

    def __init__(self, path: Path) -> None:
        self._path, data = path, read_bytes(path)
        with naming(path):
            stored = next((each for each in read_file(data) if each.clouds), None)
            if stored is None:
                raise FileError(path, "it holds motion, but no point clouds")
            clip, self.count = decode(stored), len(stored.clouds) - 1
            self.first_frame = round(clip.times[0])
            self.clip = replace(
                clip, values=clip.at(self.first_frame + np.arange(float(self.count)))
            )
            self._chunks, self._surface = (
                stored.clouds,
                read_surface(stored.clouds[0], len(clip.skeleton)),
            )
        self._next, self.spacing = 0, self._surface.grids.cell
        self._residuals: Floats | None = None

    def cloud(self, number: int) -> Cloud:
        if not number // RESTART * RESTART < self._next <= number + 1:
            self._next = number // RESTART * RESTART
        with naming(self._path), np.errstate(all="ignore"):
            while self._next <= number:
                self._residuals = self._surface.next_residuals(
                    self._chunks[1 + self._next], self._next, self._residuals
                )
                self._next += 1
            cloud = self._surface.cloud(placement_of(self.clip, number), self._residuals)
            require((np.abs(cloud.points) < MAX_VALUE).all(), "its points are out of range")
        return cloud
