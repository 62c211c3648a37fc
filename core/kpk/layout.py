"""What a stored clip says before its blocks: timing, the channels that need no block, and joins."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints
from ..motion.clip import MAX_FRAMES, MAX_SAMPLES, MAX_VALUE
from ..motion.curve import BEZIER, Curve
from .binary import DamagedError, Reader, Writer, deflate, inflate, require

CODED, ZERO, ONE, CONSTANT, KEYS = range(5)  # How a channel is stored.
MAX_BLOCK_SAMPLES = 4096
MAX_BLOCK_VALUES = 2**23
MAX_DETAIL_BYTES = 2**29
WINDOW = 2**15  # As far back as deflate looks.
MAX_TIME = 2.0**24
MAX_PART_BYTES = 2**24
# The optional parts of a layout.
SHARED, CONTACTS, KEY_CURVES, CLOUDS, VOXELS, FORMS, CORRECTIONS, FLATS = range(1, 9)
BLOCK_VERSION = 2


@dataclass(frozen=True, eq=False)
class Loop:
    """The coded samples go on past the end by `overlap`, to be faded into the start."""

    overlap: int
    signs: Floats  # (coded channels,): one cycle on, a channel is sign * value + travel
    travels: Floats


@dataclass(frozen=True, eq=False)
class Layout:
    method: int
    fps: float
    metres_per_unit: float
    times: Floats  # (samples,)
    fixed: dict[int, float | Curve]  # The channels that are in no block.
    coded: Ints
    # (n, 2): from each first sample on, so many more repeat it and are left out of the blocks.
    holds: Ints = field(default_factory=lambda: np.zeros((0, 2), np.int64))
    loop: Loop | None = None
    blocks: tuple[tuple[int, int], ...] = ()  # Start and end in the sequence. They may overlap.
    max_error_mm: float = 0.0
    mean_error_mm: float = 0.0
    tolerance_mm: float = 0.0  # Zero where the aim was a size.
    # SHARED: what all of a method's blocks need. CONTACTS: contacts. KEY_CURVES: reduced keys.
    # CLOUDS: how many point clouds follow the blocks. VOXELS: they are stored as voxels.
    # FORMS: rotations that are coded in another form. CORRECTIONS, FLATS: local repairs.
    parts: dict[int, bytes] = field(default_factory=dict)
    # Frames that the capture dropped: each repeats the sample before, yet has a place of its own
    # in the sequence, so that what is coded stays smooth.
    dropped: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    block_version: int = BLOCK_VERSION  # The version of the format that its blocks are written in.

    @cached_property
    def places(self) -> Ints:
        """(samples,): where each sample is in the coded sequence."""
        advances = np.ones(len(self.times), np.int64)
        for start, count in self.holds.tolist():
            advances[start + 1 : start + 1 + count] = 0
        places = np.cumsum(advances) - 1
        places[self.dropped] = 0
        return np.maximum.accumulate(places)

    @property
    def samples_per_second(self) -> float:
        return self.fps * max(len(self.times) - 1, 1) / (float(np.ptp(self.times)) or 1)

    @property
    def sequence_length(self) -> int:
        return int(self.places[-1]) + (self.loop.overlap if self.loop else 1)


def regular_times(start: float, step: float, count: int) -> Floats:
    return start + step * np.arange(count)


def write_layout(layout: Layout, earlier: bytes = b"") -> tuple[bytes, bytes]:
    """Deflate starts out knowing the `earlier` clips' details, so what clips share is stored once.

    Returns the chunk's payload, and what is `earlier` for the next clip.
    """
    writer, details = Writer(), _details(layout)
    writer.count(layout.method, len(layout.times))
    writer.pack("f", layout.max_error_mm, layout.mean_error_mm, layout.tolerance_mm)
    return bytes(writer.data) + deflate(details, earlier), (earlier + details)[-WINDOW:]


def _details(layout: Layout) -> bytes:
    details, times = Writer(), layout.times
    step = float(times[-1] - times[0]) / max(len(times) - 1, 1) or 1.0
    regular = np.allclose(regular_times(times[0], step, len(times)), times, rtol=0, atol=1e-9)
    details.pack("d", layout.fps, layout.metres_per_unit, times[0], step if regular else 0)
    if not regular:
        details.array(np.diff(times.astype(float).view(np.int64), prepend=0), "<i8")
    kinds = np.full(len(layout.fixed) + len(layout.coded), CODED)
    for channel, value in layout.fixed.items():
        kinds[channel] = (
            KEYS if isinstance(value, Curve) else {0.0: ZERO, 1.0: ONE}.get(value, CONSTANT)
        )
    details.array(kinds, "u1")
    details.array(
        [layout.fixed[channel] for channel in np.flatnonzero(kinds == CONSTANT).tolist()], "<f4"
    )
    for _, curve in sorted(layout.fixed.items()):
        if isinstance(curve, Curve):
            _write_curve(details, curve)
    details.count(len(layout.holds))
    reached = 0
    for first, repeats in layout.holds.tolist():
        details.count(first - reached, repeats)
        reached = first + repeats
    details.count(layout.loop.overlap if layout.loop else 0)
    if layout.loop:
        details.array(layout.loop.signs < 0, "u1")
        details.array(layout.loop.travels, "<f4")
    details.count(len(layout.blocks))
    reached = 0
    for start, end in layout.blocks:
        details.count(reached - start, end - start)
        reached = end
    details.count(layout.block_version, len(layout.dropped), *np.diff(layout.dropped, prepend=0))
    for kind, data in sorted(layout.parts.items()):
        details.count(kind)
        details.blob(data)
    return bytes(details.data)


def read_layout(
    data: bytes | memoryview, channel_count: int, version: int, earlier: bytes
) -> tuple[Layout, bytes]:
    """The inverse of `write_layout`, for a file of either version."""
    reader = Reader(data)
    method = reader.count("the method", 2**20)
    count = reader.count("the number of samples", min(MAX_FRAMES, MAX_SAMPLES // channel_count), 1)
    errors = [reader.real("f", "an error", 0, np.inf) for _ in range(3)]
    most = min(MAX_DETAIL_BYTES, MAX_PART_BYTES + 64 * count * (channel_count + 1))
    details = inflate(reader.take(reader.left), most, earlier)
    reader = Reader(details)

    fps = reader.real("d", "the frame rate", 1e-6, 1e6)
    unit = reader.real("d", "the unit", 1e-12, 1e12)
    start = reader.real("d", "the first frame", -MAX_TIME, MAX_TIME)
    step = reader.real("d", "the step between samples", 0, MAX_TIME)
    if step:
        times = regular_times(start, step, count)
    elif version == 1:
        times = reader.array("<f8", count).copy()
    else:
        times = np.cumsum(reader.array("<i8", count), dtype=np.int64).view(float)
        require(np.isfinite(times).all(), "a frame is not a number")
    _require_times(times)
    frames = times[-1] - times[0]
    require(frames < MAX_FRAMES and frames * channel_count < MAX_SAMPLES, "it has too many frames")

    kinds = reader.array("u1", channel_count)
    require(kinds.max() <= KEYS, "a channel is stored in an unknown way")
    values = (kinds == ONE).astype(float)
    values[kinds == CONSTANT] = _reals(reader, int((kinds == CONSTANT).sum()))
    fixed = {
        channel: _read_curve(reader) if kinds[channel] == KEYS else float(values[channel])
        for channel in np.flatnonzero(kinds).tolist()
    }
    coded = np.flatnonzero(kinds == CODED)

    holds, reached = [], 0
    for _ in range(reader.count("the number of holds", count)):
        since = 0 if version == 1 else reached
        first = since + reader.count("a hold's start", count - 2 - since, reached - since)
        holds.append((first, reader.count("a hold's length", count - 1 - first, 1)))
        reached = sum(holds[-1])
    cycle = count - 1 - sum(length for _, length in holds)
    loop, overlap = None, reader.count("the loop's overlap", cycle)
    if overlap:
        loop = Loop(
            overlap, np.where(reader.array("u1", len(coded)), -1.0, 1.0), _reals(reader, len(coded))
        )

    blocks: list[tuple[int, int]] = []
    length, reached, before = (cycle + max(overlap, 1)) * bool(len(coded)), 0, 0
    longest = min(MAX_BLOCK_SAMPLES, MAX_BLOCK_VALUES // max(len(coded), 1))
    for _ in range(reader.count("the number of blocks", length)):
        first = reached - reader.count("an overlap", reached - before)
        size = reader.count("a block's length", longest, reached - first + 1)
        before, reached = reached, first + size
        blocks.append((first, reached))
    require(reached == length, "its blocks do not add up to its length")
    held = np.array(holds, np.int64).reshape(-1, 2)
    layout = Layout(method, fps, unit, times, fixed, coded, held, loop, tuple(blocks))
    layout = replace(
        layout, max_error_mm=errors[0], mean_error_mm=errors[1], tolerance_mm=errors[2]
    )
    if version == 1:
        return replace(layout, block_version=1, parts=_read_parts(reader, VOXELS)), b""
    block_version = reader.count("the version of its blocks", BLOCK_VERSION, 1)
    dropped = [0]
    for _ in range(reader.count("the number of dropped frames", count)):
        dropped.append(dropped[-1] + reader.count("a dropped frame", count - 2 - dropped[-1], 1))
    parts = _read_parts(reader, FLATS)
    require(len(dropped) == 1 or CONTACTS not in parts, "it has both contacts and dropped frames")
    layout = replace(
        layout, block_version=block_version, dropped=np.array(dropped[1:], np.int64), parts=parts
    )
    return layout, (earlier + details[-WINDOW:])[-WINDOW:]


def _read_parts(reader: Reader, last_kind: int) -> dict[int, bytes]:
    parts: dict[int, bytes] = {}
    while reader.left:
        kind = reader.count("a part's kind", 2**20, max(parts, default=0) + 1)
        if kind > last_kind:
            raise DamagedError(
                f"it has a part of kind {kind}, which this Kinepack lacks; update it"
            )
        parts[kind] = bytes(reader.blob())
    return parts


def _require_times(times: Floats) -> None:
    require(
        (np.abs(times) <= MAX_TIME).all() and (np.diff(times) > 0).all(),
        "its frames are out of order",
    )


def _reals(reader: Reader, count: int) -> Floats:
    values = reader.array("<f4", count)
    require((np.abs(values) < MAX_VALUE).all(), "a value is not a number")
    return values.astype(float)


def _write_curve(writer: Writer, curve: Curve) -> None:
    writer.count(len(curve), curve.extrapolates)
    writer.array(curve.interpolation, "u1")
    writer.array(curve.keys.T, "<f4")
    if (curve.interpolation == BEZIER).any():
        writer.array([curve.left.T, curve.right.T], "<f4")


def _read_curve(reader: Reader) -> Curve:
    count = reader.count("the number of keys", MAX_FRAMES, 1)
    extrapolates = bool(reader.count("an extrapolation", 1))
    interpolation = reader.array("u1", count).copy()
    require(interpolation.max() <= BEZIER, "a key has an unknown interpolation")
    left = right = keys = _reals(reader, 2 * count).reshape(2, count).T
    _require_times(keys[:, 0])
    if (interpolation == BEZIER).any():
        left, right = _reals(reader, 4 * count).reshape(2, 2, count).transpose(0, 2, 1)
    return Curve(keys, left, right, interpolation, extrapolates)
