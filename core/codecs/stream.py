"""`wavelet-perceptual` for live motion: frames go in and come out one slice at a time."""

import zlib
from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..errors import KinepackError, SettingsError
from ..motion.clip import MAX_VALUE, Clip
from ..motion.flips import without_flips
from ..settings import Perceptual
from . import container
from .binary import DamagedError, Reader, Writer, require
from .header import MAX_HEADER_BYTES, Names, read_header, write_header
from .layout import MAX_BLOCK_SAMPLES, MAX_BLOCK_VALUES, MAX_TIME
from .perceptual import allocate, bone_weights
from .perceptual_slice import Analysis, decode_slice

MAGIC = b"\x89KPS"


class StreamEncoder:
    """Send what `push` and `finish` return, in order.

    `like` gives the skeleton, channels, frame rate, units and first frame; its motion is not sent.
    `share` is the part of the coefficients to keep. `attention` may be changed between slices.
    """

    def __init__(self, like: Clip, share: float = 0.1, options: Perceptual | None = None) -> None:
        if not 0 < share <= 1:
            raise SettingsError(f"share must be above 0 and at most 1, not {share:g}")
        self._like, self._share, self._options = like, share, options or Perceptual()
        self.attention = self._options.attention
        self._weights, self._waiting = bone_weights(like), np.zeros((len(like.channels), 0))
        self._last = self._waiting
        self._out = MAGIC + bytes([container.VERSION])
        self._checksum = zlib.crc32(self._out)
        timing = Writer()
        timing.pack("d", like.fps, like.metres_per_unit, like.times[0])
        self._send(bytes(timing.data) + write_header([Names.of(like)]))

    def push(self, values: Floats) -> bytes:
        """Add frames (channels, frames). Returns the slices that they complete, if any."""
        values = np.asarray(values, float)
        if values.ndim != 2 or len(values) != len(self._waiting):
            raise KinepackError(
                f"expected {len(self._waiting)} channels by frames, not {values.shape}"
            )
        if not (np.abs(values) < MAX_VALUE).all():
            channel = int(np.argmin((np.abs(values) < MAX_VALUE).all(axis=1)))
            raise KinepackError(f"{self._like.describe(channel)} is not a usable number")
        self._waiting = np.hstack([self._waiting, values])
        while self._waiting.shape[1] >= self._options.window:
            self._send_slice()
        out, self._out = self._out, b""
        return out

    def finish(self) -> bytes:
        """The last, shorter slice, and the mark of the end."""
        if self._waiting.shape[1]:
            self._send_slice()
        self._send(b"")
        return self.push(self._waiting)

    def _send_slice(self) -> None:
        values, self._waiting = np.hsplit(self._waiting, [self._options.window])
        joined = np.hstack([self._last, values])  # So that a flip between two slices is caught.
        clip = replace(
            self._like, times=np.arange(float(joined.shape[1])), values=joined, curves=None
        )
        curves = without_flips(clip, np.ones(len(joined), bool), np.ones(joined.shape[1] - 1, bool))
        values = np.array([curve.values[self._last.shape[1] :] for curve in curves])
        self._last, analysis, writer = values[:, -1:], Analysis.of(values), Writer()
        counts = allocate(analysis, self._weights, self._share * self.attention, self._options)
        writer.count(values.shape[1])
        self._send(bytes(writer.data) + analysis.encode(counts, self._options.bits))

    def _send(self, payload: bytes) -> None:
        data, self._checksum = container.chunk(payload, self._checksum)
        self._out += data


class StreamDecoder:
    """Takes bytes in pieces of any size."""

    def __init__(self) -> None:
        self.ended = False
        self._waiting = b""
        self._checksum: int | None = None
        self._latest: Clip | None = None

    def feed(self, data: bytes) -> list[Clip]:
        """Returns a clip for each slice that is now whole."""
        self._waiting += data
        clips = []
        while (payload := self._next_chunk()) is not None:
            if self._latest is None:
                self._latest = self._read_start(Reader(payload))
            elif payload:
                self._latest = self._read_slice(Reader(payload), self._latest)
                clips.append(self._latest)
            else:
                self.ended = True
        return clips

    def close(self) -> None:
        """Refuses a stream that stopped before its end."""
        if not self.ended:
            raise DamagedError("the stream is cut short")

    def _next_chunk(self) -> bytes | None:
        require(not (self.ended and self._waiting), "it goes on after its end")
        if self._checksum is None:
            if len(self._waiting) <= len(MAGIC):
                return None
            container.check_start(self._waiting, MAGIC, "Kinepack stream")
            start, self._waiting = self._waiting[: len(MAGIC) + 1], self._waiting[len(MAGIC) + 1 :]
            self._checksum = zlib.crc32(start)
        if len(self._waiting) < 5:
            return None
        reader = Reader(self._waiting)
        size = reader.count("a chunk's length", MAX_HEADER_BYTES)
        if reader.left < size + 4:
            return None
        payload = bytes(reader.take(size))
        whole, self._checksum = container.chunk(payload, self._checksum)
        require(self._waiting.startswith(whole), "a checksum is wrong")
        self._waiting = self._waiting[len(whole) :]
        return payload

    def _read_start(self, reader: Reader) -> Clip:
        fps, unit = (
            reader.real("d", "the frame rate", 1e-6, 1e6),
            reader.real("d", "the unit", 1e-12, 1e12),
        )
        before = np.array([reader.real("d", "the first frame", -MAX_TIME, MAX_TIME) - 1])
        names = read_header(reader.take(reader.left))[0]
        values = np.zeros((len(names.channels), 1))
        return Clip(
            names.name,
            names.skeleton,
            names.channels,
            before,
            values,
            fps,
            unit,
            None,
            names.extras,
        )

    def _read_slice(self, reader: Reader, latest: Clip) -> Clip:
        channels = len(latest.channels)
        length = reader.count(
            "a slice's length", min(MAX_BLOCK_SAMPLES, MAX_BLOCK_VALUES // channels), 1
        )
        values = decode_slice(reader.take(reader.left), channels, length)
        require(np.abs(values).max() < MAX_VALUE, "it decodes to values that are out of range")
        return replace(latest, times=latest.times[-1] + 1 + np.arange(length), values=values)
