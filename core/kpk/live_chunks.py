"""The checked chunks of a live stream, as they are sent and received. An empty one ends it."""

import zlib

from . import container
from .binary import DamagedError, Reader, require

MAX_CHUNK_BYTES = 2**25


class ChunkSender:
    def __init__(self, magic: bytes, version: int) -> None:
        self._start = magic + bytes([version])
        self._checksum = zlib.crc32(self._start)

    def send(self, payload: bytes) -> bytes:
        """The first chunk brings the magic and the version with it."""
        data, self._checksum = container.chunk(payload, self._checksum)
        data, self._start = self._start + data, b""
        return data


class ChunkReceiver:
    """Takes bytes in pieces of any size. `kind` names the stream in errors, and `version` is
    the newest that can be read.
    """

    def __init__(self, magic: bytes, kind: str, version: int) -> None:
        self.ended, self._started, self._version = False, False, version
        self._magic, self._kind, self._waiting, self._checksum = magic, kind, b"", 0

    def feed(self, data: bytes) -> list[bytes]:
        """The payloads that are now whole."""
        self._waiting += data
        payloads = []
        while (payload := self._next()) is not None:
            if payload:
                payloads.append(payload)
            else:
                self.ended = True
        return payloads

    def close(self) -> None:
        if not self.ended:
            raise DamagedError("the stream is cut short")

    def _next(self) -> bytes | None:
        require(not (self.ended and self._waiting), "it goes on after its end")
        if not self._started:
            length = len(self._magic) + 1
            if len(self._waiting) < length:
                return None
            container.check_start(self._waiting, self._magic, self._kind, self._version)
            start, self._waiting = self._waiting[:length], self._waiting[length:]
            self._started, self._checksum = True, zlib.crc32(start)
        if len(self._waiting) < 5:
            return None
        reader = Reader(self._waiting)
        size = reader.count("a chunk's length", MAX_CHUNK_BYTES)
        if reader.left < size + 4:
            return None
        payload = bytes(reader.take(size))
        whole, self._checksum = container.chunk(payload, self._checksum)
        require(self._waiting.startswith(whole), "a checksum is wrong")
        self._waiting = self._waiting[len(whole) :]
        return payload
