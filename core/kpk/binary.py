"""Numbers and blobs as bytes. The reader checks every size before it allocates."""

import math
import struct
import zlib

import numpy as np

from ..arrays import Ints
from ..errors import KinepackError


class DamagedError(KinepackError):
    """Bytes that no encoder wrote. Whoever knows the file's name adds it."""


def require(condition: object, cause: str) -> None:
    if not condition:
        raise DamagedError(f"the file is damaged: {cause}")


class Writer:
    def __init__(self) -> None:
        self.data = bytearray()

    def count(self, *values: int) -> None:
        """Whole numbers from zero up, seven bits to a byte, lowest first."""
        for value in map(int, values):
            while value > 0x7F:
                self.data.append(value & 0x7F | 0x80)
                value >>= 7
            self.data.append(value)

    def signed(self, value: int) -> None:
        self.count(2 * value if value >= 0 else -2 * value - 1)

    def pack(self, code: str, *values: float) -> None:
        self.data += struct.pack(f"<{len(values)}{code}", *values)

    def array(self, values: object, dtype: str) -> None:
        self.data += np.asarray(values).astype(dtype).tobytes()

    def blob(self, data: bytes | bytearray) -> None:
        self.count(len(data))
        self.data += data

    def row(self, values: Ints) -> None:
        """The least, and each value's excess over it in as few bits as the largest needs."""
        least = int(values.min())
        width = int(values.max() - least).bit_length()
        self.signed(least)
        self.count(width)
        self.data += pack_bits(values - least, np.full(len(values), width))


class Reader:
    def __init__(self, data: bytes | memoryview) -> None:
        self._data, self.place = memoryview(data), 0

    @property
    def left(self) -> int:
        return len(self._data) - self.place

    def take(self, size: int) -> memoryview:
        require(size <= self.left, "a part of it ends too early")
        self.place += size
        return self._data[self.place - size : self.place]

    def count(self, what: str, most: int, least: int = 0) -> int:
        value = 0
        for shift in range(0, 63, 7):
            byte = self.take(1)[0]
            value |= (byte & 0x7F) << shift
            if byte < 0x80:
                break
        require(least <= value <= most, f"{what} is {value:,}, not from {least:,} to {most:,}")
        return value

    def signed(self, what: str, most: int) -> int:
        value = self.count(what, 2 * most)
        return -(value + 1) // 2 if value & 1 else value // 2

    def real(self, code: str, what: str, least: float, most: float) -> float:
        value: float = struct.unpack(f"<{code}", self.take(struct.calcsize(code)))[0]
        require(least <= value <= most and math.isfinite(value), f"{what} is {value:g}")
        return value

    def array(self, dtype: str, length: int) -> np.ndarray:
        values = np.frombuffer(self.take(length * np.dtype(dtype).itemsize), dtype)
        require(values.dtype.kind != "f" or not np.isnan(values).any(), "a value is not a number")
        return values

    def blob(self) -> memoryview:
        return self.take(self.count("a length", 2**40))

    def row(self, what: str, length: int, least: int, most: int) -> Ints:
        base, width = self.signed(what, 2**20), self.count(f"the width of {what}", 20)
        values = base + unpack_bits(self.take((length * width + 7) // 8), np.full(length, width))
        require(least <= values.min() and values.max() <= most, f"{what} is out of range")
        return values

    def finish(self) -> None:
        require(not self.left, "a part of it has bytes left over")


def deflate(data: bytes | bytearray, dictionary: bytes = b"") -> bytes:
    packer = zlib.compressobj(9, wbits=-15, memLevel=9, zdict=dictionary)
    return packer.compress(data) + packer.flush()


def inflate(data: bytes | memoryview, most: int, dictionary: bytes = b"") -> bytes:
    unpacker = zlib.decompressobj(wbits=-15, zdict=dictionary)
    try:
        plain = unpacker.decompress(data, most + 1)
    except zlib.error:
        plain = b""
    require(len(plain) <= most, f"a part of it unpacks to more than {most:,} bytes")
    require(unpacker.eof and not unpacker.unused_data, "a part of it cannot be unpacked")
    return plain


def pack_bits(values: Ints, widths: Ints) -> bytes:
    """Each value in its width, lowest bit first."""
    places = np.arange(widths.sum()) - np.repeat(np.cumsum(widths) - widths, widths)
    bits = np.repeat(values.astype(np.int64), widths) >> places & 1
    return np.packbits(bits.astype(np.uint8), bitorder="little").tobytes()


def unpack_bits(data: bytes | memoryview, widths: Ints) -> Ints:
    """The inverse of `pack_bits`, for widths up to 56."""
    widths = widths.astype(np.int64)
    require(len(data) == (widths.sum() + 7) // 8, "its raw bits do not match its symbols")
    starts = np.cumsum(widths) - widths
    padded = bytes(data) + bytes(8)
    words = np.ndarray(len(data) + 1, "<i8", padded, strides=(1,))
    return words[starts >> 3] >> (starts & 7) & ((1 << widths) - 1)
