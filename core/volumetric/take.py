"""Writes a tracked take as a .kpk, and plays one, a frame at a time."""

import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import FileError
from ..files import MAX_FILE_BYTES, read_bytes, replacing
from ..formats.captures import naming
from ..jobs import Job, part
from ..kpk.container import MAGIC, VERSION, chunk, payloads_of, read_file
from ..kpk.layout import CLOUDS, VOXELS
from ..kpk.volumetric.placement import placement_of
from ..kpk.volumetric.take import TakeDecoder
from ..lengths import Length
from ..motion.cloud import Cloud
from ..pipeline.loop import compress_clip
from ..settings import Settings
from .coder import RAW_BYTES, SurfaceCoder
from .detail import Detail
from .tracking import Clouds, Tracked
from .voxel_coder import VoxelCoder

MOTION_TOLERANCE = 0.003  # Of the performer's size: about what tracking jitters by.


def write_take(path: Path, tracked: Tracked, clouds: Clouds, detail: Detail) -> Job[dict[str, Any]]:
    """Reads the clouds a second time, since residuals are against the motion as it decodes."""
    tracker, clip, room = tracked.start.tracker, tracked.clip, tracked.start.room
    tolerance = Length(MOTION_TOLERANCE * tracker.size * clip.metres_per_unit)
    settings = Settings(
        method="wavelet", tolerance=tolerance, shell=Length(10 * tolerance.amount), contacts=False
    )
    result = yield from part(compress_clip(clip, settings), 0, 0.2)
    stored = read_file(result.data or b"")[0]
    clip = replace(clip, values=result.clip.at(clip.times))
    parts = stored.layout.parts | {CLOUDS: clouds.count.to_bytes(4, "little")}
    coder: SurfaceCoder | VoxelCoder
    if detail.tolerance:
        parts[VOXELS] = b""
        coder = VoxelCoder(detail.tolerance.in_units(tracker.size, clip.metres_per_unit))
    else:
        first = room.cleared(clouds.read(0))
        coder = SurfaceCoder(tracker.body, placement_of(clip, 0), first, detail.residuals)
    stored = replace(stored, layout=replace(stored.layout, parts=parts))

    def payloads() -> Iterator[bytes]:
        yield from (*payloads_of([stored]), coder.model)
        for number in range(clouds.count):
            cloud = None
            if detail.needs_every_cloud and clouds.first_frame + number not in tracked.bridged:
                cloud = room.cleared(clouds.read(number))
            yield coder.code(number, placement_of(clip, number), cloud)

    with replacing(path) as temporary, temporary.open("wb") as file:
        checksum = zlib.crc32(start := MAGIC + bytes([VERSION]))
        file.write(start)
        for number, payload in enumerate(payloads()):
            data, checksum = chunk(payload, checksum)
            file.write(data)
            if file.tell() > MAX_FILE_BYTES:
                limit = f"it would be larger than the limit of {MAX_FILE_BYTES >> 30} GiB"
                raise FileError(path, f"{limit}; ask for less detail, or split the take")
            yield 0.2 + 0.8 * min(number / clouds.count, 1)
        size = file.tell()
    figures = {
        "residuals": None if detail.tolerance else detail.residuals,
        "file_bytes": size,
        "model_bytes": len(coder.model),
        "motion_bytes": result.report.motion_bytes,
        "ratio": RAW_BYTES * tracked.points / size,
    }
    if isinstance(coder, VoxelCoder):
        figures["max_error_mm"] = 1000 * coder.max_error * clip.metres_per_unit
    return figures | {"notes": [*tracked.notes, *coder.notes]}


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
            self._decoder = TakeDecoder(stored)
        self.clip, self.count = self._decoder.clip, self._decoder.count
        self.first_frame, self.spacing = self._decoder.first_frame, self._decoder.spacing

    def cloud(self, number: int) -> Cloud:
        with naming(self._path), np.errstate(all="ignore"):
            return self._decoder.cloud(number)
