"""Decodes the stream that carries live point clouds, a frame at a time."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from ...arrays import Floats, Ints
from ...motion.clip import MAX_VALUE
from ...motion.cloud import Cloud
from ...motion.skeleton import MAX_NODES
from ..binary import DamagedError, Reader, require
from ..live_chunks import ChunkReceiver
from .placement import LinkPlacement
from .surface import Surface, read_surface
from .take import checked
from .voxels import read_side, read_voxels

MAGIC, VERSION = b"\x89KPV", 1
SURFACE_STREAM, VOXEL_STREAM = range(2)
TURN_STEPS = 1023  # To half a turn.


@dataclass(frozen=True, eq=False)
class StreamSkeleton:
    """All of a skeleton that a stream needs. Each node comes after its parent."""

    parents: Ints  # (nodes,), -1 for a root
    offsets: Floats  # (nodes, 3): each joint in its parent's axes

    def read_placement(self, reader: Reader) -> LinkPlacement:
        shift = _reals(reader, 3)
        steps = reader.row("a turn", 3 * len(self.parents), -TURN_STEPS, TURN_STEPS)
        turns = Rotation.from_rotvec(steps.reshape(-1, 3) * (np.pi / TURN_STEPS)).as_matrix()
        heads = self.offsets + shift
        for node, parent in enumerate(self.parents.tolist()):
            if parent >= 0:
                heads[node] = heads[parent] + turns[parent] @ self.offsets[node]
        return LinkPlacement(turns, heads)


def read_stream_skeleton(reader: Reader) -> StreamSkeleton:
    count = reader.count("the number of nodes", MAX_NODES, 1)
    parents = reader.row("a parent", count, -1, count)
    require((parents < np.arange(count)).all(), "a node comes before its parent")
    return StreamSkeleton(parents, _reals(reader, 3 * count).reshape(count, 3))


def _reals(reader: Reader, count: int) -> Floats:
    values = reader.array("<f4", count).astype(float)
    require((np.abs(values) < MAX_VALUE).all(), "a value is not a number")
    return values


class CloudDecoder:
    """Takes what a `CloudEncoder` gives, in pieces of any size."""

    def __init__(self) -> None:
        self._chunks = ChunkReceiver(MAGIC, "Kinepack stream of point clouds", VERSION)
        self._side = 0.0
        self._model: tuple[StreamSkeleton, Surface] | None = None
        self._frame = 0
        self._residuals: Floats | None = None
        self._latest: Cloud | None = None

    @property
    def ended(self) -> bool:
        return self._chunks.ended

    def feed(self, data: bytes) -> list[Cloud]:
        """Returns a cloud for each frame that is now whole."""
        clouds = []
        with np.errstate(all="ignore"):
            for payload in self._chunks.feed(data):
                if self._model or self._side:
                    clouds.append(self._read_frame(payload))
                else:
                    self._read_start(Reader(payload))
        return clouds

    def close(self) -> None:
        """Refuses a stream that stopped before its end."""
        self._chunks.close()

    def _read_start(self, reader: Reader) -> None:
        kind = reader.count("a stream's kind", 2**20)
        if kind > VOXEL_STREAM:
            raise DamagedError("the stream is of a kind that this Kinepack lacks; update it")
        if kind == VOXEL_STREAM:
            self._side = read_side(reader.take(reader.left))
        else:
            tree = read_stream_skeleton(reader)
            self._model = tree, read_surface(reader.take(reader.left), len(tree.parents))

    def _read_frame(self, payload: bytes) -> Cloud:
        if self._model:
            (tree, surface), reader = self._model, Reader(payload)
            placement = tree.read_placement(reader)
            self._residuals = surface.next_residuals(
                reader.take(reader.left), self._frame, self._residuals
            )
            self._latest = surface.cloud(placement, self._residuals)
        elif (cloud := read_voxels(payload, self._side)) is not None:
            self._latest = cloud
        if self._latest is None:
            raise DamagedError("the stream is damaged: its first frame has no points")
        self._frame += 1
        return checked(self._latest)
