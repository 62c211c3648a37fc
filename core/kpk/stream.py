"""Decodes the stream that carries `wavelet-perceptual` for live motion, a slice at a time."""

from dataclasses import replace

import numpy as np

from ..motion.clip import MAX_VALUE, Clip
from .binary import Reader, require
from .header import read_header
from .layout import MAX_BLOCK_SAMPLES, MAX_BLOCK_VALUES, MAX_TIME
from .live_chunks import ChunkReceiver
from .perceptual_slice import decode_slice

MAGIC = b"\x89KPS"
VERSION = 1


class StreamDecoder:
    """Takes bytes in pieces of any size."""

    def __init__(self) -> None:
        self._chunks = ChunkReceiver(MAGIC, "Kinepack stream", VERSION)
        self._latest: Clip | None = None

    @property
    def ended(self) -> bool:
        return self._chunks.ended

    def feed(self, data: bytes) -> list[Clip]:
        """Returns a clip for each slice that is now whole."""
        clips = []
        for payload in self._chunks.feed(data):
            if self._latest is None:
                self._latest = self._read_start(Reader(payload))
            else:
                self._latest = self._read_slice(Reader(payload), self._latest)
                clips.append(self._latest)
        return clips

    def close(self) -> None:
        """Refuses a stream that stopped before its end."""
        self._chunks.close()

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
