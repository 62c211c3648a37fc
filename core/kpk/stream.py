"""Decodes the stream that carries `wavelet-perceptual` for live motion, a slice at a time."""

import zlib
from dataclasses import replace

import numpy as np

from ..motion.clip import MAX_VALUE, Clip
from . import container
from .binary import DamagedError, Reader, require
from .header import MAX_HEADER_BYTES, read_header
from .layout import MAX_BLOCK_SAMPLES, MAX_BLOCK_VALUES, MAX_TIME
from .perceptual_slice import decode_slice

MAGIC = b"\x89KPS"
VERSION = 1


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
            container.check_start(self._waiting, MAGIC, "Kinepack stream", VERSION)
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
