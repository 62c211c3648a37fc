"""Codes point clouds as they are captured: each goes out before the next has to be there."""

import math
from dataclasses import replace

import numpy as np

from ..errors import KinepackError, SettingsError
from ..jobs import run
from ..kpk.binary import Reader, Writer
from ..kpk.live_chunks import ChunkSender
from ..kpk.volumetric import stream
from ..kpk.volumetric.placement import LinkPlacement
from ..motion.clip import Clip
from ..motion.cloud import Cloud
from . import joints
from .coder import SurfaceCoder
from .detail import Detail
from .room import Room
from .start import FEWEST_POINTS, TrackOptions, room_of, start_on
from .tracker import Tracker
from .views import size_of
from .voxel_coder import VoxelCoder


class _TrackedFrames:
    """Each frame is the tracked pose, and the residuals against that pose as it decodes."""

    def __init__(self, tracker: Tracker, first: Cloud, level: float) -> None:
        self.tracker, puppet, writer = tracker, tracker.puppet, Writer()
        writer.count(len(puppet.parents))
        writer.row(puppet.parents)
        writer.array(puppet.offsets, "<f4")
        self._tree = stream.read_stream_skeleton(Reader(bytes(writer.data)))
        self._coder = SurfaceCoder(tracker.body, self._placement()[1], first, level)
        self.model = bytes(writer.data) + self._coder.model
        self.notes: list[str] = []

    def code(self, frame: int, cloud: Cloud | None) -> bytes:
        data, placement = self._placement()
        return data + self._coder.code(frame, placement, cloud)

    def _placement(self) -> tuple[bytes, LinkPlacement]:
        puppet, pose, writer = self.tracker.puppet, self.tracker.pose, Writer()
        writer.array(pose.root - puppet.first.root, "<f4")
        steps = np.rint(joints.turn_vectors(pose.turns) * (stream.TURN_STEPS / np.pi))
        writer.row(steps.astype(np.int64).ravel())
        return bytes(writer.data), self._tree.read_placement(Reader(bytes(writer.data)))


class CloudEncoder:
    """Send what `push` and `finish` return, in order.

    `skeleton` is posed to fit the first cloud; without one, the built-in human is fitted.
    `residuals` is a level from 0 to 1. With a `tolerance` instead, nothing is tracked and no point
    moves farther than that. `fps` and `scale`, in metres per unit, are by default the skeleton's,
    or 30 and 1.
    """

    def __init__(
        self,
        skeleton: Clip | None = None,
        *,
        residuals: float | None = None,
        tolerance: str | float | None = None,
        fps: float | None = None,
        scale: float | None = None,
        keep_room: bool = False,
    ) -> None:
        self._detail = Detail.of(residuals, tolerance)
        if self._detail.tolerance and skeleton is not None:
            raise SettingsError("with a tolerance nothing is tracked, so give no skeleton")
        for name, value in (("fps", fps), ("scale", scale)):
            if value is not None and not 0 < value < math.inf:
                raise SettingsError(f"{name} must be above zero, not {value:g}")
        if skeleton is not None:
            scale, fps = scale or skeleton.metres_per_unit, fps or skeleton.fps
            skeleton = replace(skeleton, metres_per_unit=scale, fps=fps)
        self._skeleton = skeleton
        self._options = TrackOptions(keep_room, None, fps or TrackOptions.fps, scale or 1.0)
        self._chunks = ChunkSender(stream.MAGIC, stream.VERSION)
        self._frames: _TrackedFrames | VoxelCoder | None = None
        self._room, self._notes = Room(), list[str]()
        self._frame, self._last_whole, self._finished = 0, 0, False
        self.lost = False

    @property
    def notes(self) -> list[str]:
        return self._notes + (self._frames.notes if self._frames else [])

    @property
    def pose(self) -> Clip | None:
        """The skeleton on the latest frame, as a clip of one frame."""
        if not isinstance(self._frames, _TrackedFrames):
            return None
        tracker = self._frames.tracker
        return replace(tracker.puppet.as_still(tracker.pose), times=np.array([float(self._frame)]))

    def push(self, cloud: Cloud) -> bytes:
        """All the bytes of this frame. A cloud with too few points shows the last one again."""
        if self._finished:
            raise KinepackError("the stream is finished")
        cloud, data = _usable(cloud), b""
        if self._frames is None:
            self._frames, kind = self._start(cloud)
            data = self._chunks.send(bytes([kind]) + self._frames.model)
        cloud = self._room.cleared(cloud)
        whole = len(cloud) >= FEWEST_POINTS
        self.lost = not whole
        if isinstance(self._frames, VoxelCoder):
            payload = self._frames.code(self._frame, None, cloud if whole else None)
        else:
            if whole and self._frame:
                self.lost = not self._frames.tracker.follow(cloud, self._frame - self._last_whole)
            payload = self._frames.code(self._frame, cloud if whole else None)
        if whole:
            self._last_whole = self._frame
        self._frame += 1
        return data + self._chunks.send(payload)

    def finish(self) -> bytes:
        """The mark of the end."""
        if self._finished:
            return b""
        self._finished = True
        return self._chunks.send(b"")

    def _start(self, cloud: Cloud) -> tuple[_TrackedFrames | VoxelCoder, int]:
        if tolerance := self._detail.tolerance:
            self._room, cloud, self._notes = room_of(cloud, None, self._options)
            units = tolerance.in_units(size_of(cloud.points), self._options.metres_per_unit)
            coder = VoxelCoder(units)
            coder.code(0, None, cloud)  # So that a refusal comes before anything is sent.
            return coder, stream.VOXEL_STREAM
        start = run(start_on(cloud, self._skeleton, self._options))
        self._room, self._notes = start.room, start.notes
        frames = _TrackedFrames(start.tracker, start.cloud, self._detail.residuals)
        return frames, stream.SURFACE_STREAM


def _usable(cloud: Cloud) -> Cloud:
    """As floats, and without the points that are NaN."""
    if not isinstance(cloud, Cloud):
        raise KinepackError(f"expected a Cloud, not {type(cloud).__name__}")
    arrays: dict[str, np.ndarray] = {}
    for name in ("points", "normals", "colours"):
        if name == "points" or getattr(cloud, name) is not None:
            try:
                arrays[name] = np.asarray(getattr(cloud, name), float)
            except (TypeError, ValueError):
                raise KinepackError(f"a cloud's {name} must be an array of numbers") from None
            if arrays[name].shape != (*arrays["points"].shape[:1], 3) or arrays[name].ndim != 2:
                raise KinepackError(
                    f"a cloud's {name} must have a row of 3 for each point, "
                    f"not the shape {arrays[name].shape}"
                )
    return Cloud(**arrays).finite()
