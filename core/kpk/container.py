"""The .kpk file: a magic, a version, and checked chunks. docs/format.md defines it."""

import zlib
from dataclasses import dataclass

from ..errors import KinepackError
from ..motion.clip import MAX_FRAMES, MAX_SAMPLES
from .binary import DamagedError, Reader, Writer, require
from .compact_header import read_compact_header, write_compact_header
from .header import ClipHeader, read_header
from .layout import CLOUDS, Layout, read_layout, write_layout

MAGIC = b"\x89KPK"
VERSION = 2
MAX_FILE_SAMPLES = 2**25


@dataclass(frozen=True, eq=False)
class StoredClip:
    """One clip as a file holds it."""

    names: ClipHeader
    layout: Layout
    blocks: list[bytes]
    clouds: tuple[memoryview, ...] = ()  # A volumetric take's model, and then each frame.

    @property
    def motion_bytes(self) -> int:
        """All of a file with this clip alone, but for the skeleton and the names."""
        return len(join_chunks(MAGIC, [b"", write_layout(self.layout)[0], *self.blocks]))

    @property
    def raw_bytes(self) -> int:
        """Every channel on every frame, as 32-bit floats."""
        times = self.layout.times
        return 4 * len(self.names.channels) * (round(times[-1]) - round(times[0]) + 1)


def chunk(payload: bytes, checksum: int) -> tuple[bytes, int]:
    """Each checksum goes on from the one before, so that chunks cannot be dropped or swapped."""
    writer = Writer()
    writer.blob(payload)
    checksum = zlib.crc32(writer.data, checksum)
    writer.pack("I", checksum)
    return bytes(writer.data), checksum


def join_chunks(magic: bytes, payloads: list[bytes], version: int = VERSION) -> bytes:
    parts = [magic + bytes([version])]
    checksum = zlib.crc32(parts[0])
    for payload in payloads:
        data, checksum = chunk(payload, checksum)
        parts.append(data)
    return b"".join(parts)


def check_start(data: bytes, magic: bytes, kind: str, version: int = VERSION) -> None:
    """`version` is the newest of this kind of file."""
    if not data.startswith(magic) and not (data and magic.startswith(data)):
        raise DamagedError(f"this is not a {kind}")
    if len(data) <= len(magic):
        raise DamagedError("the file is cut short")
    if data[len(magic)] > version:
        raise DamagedError(
            f"it is in format version {data[len(magic)]}, and this Kinepack reads up to "
            f"{version}; update Kinepack"
        )
    require(data[len(magic)], "its format version is 0")


class Chunks:
    def __init__(self, data: bytes | memoryview) -> None:
        self._data, self.reader = memoryview(data), Reader(data)
        self._checksum = zlib.crc32(self.reader.take(len(MAGIC) + 1))

    def take(self) -> bytes:
        return bytes(self.view())

    def view(self) -> memoryview:
        start = self.reader.place
        try:
            payload = self.reader.blob()
            self._checksum = zlib.crc32(self._data[start : self.reader.place], self._checksum)
            stated = int.from_bytes(self.reader.take(4), "little")
        except DamagedError:
            raise DamagedError("the file is cut short, or a length in it is damaged") from None
        require(stated == self._checksum, f"the checksum of the part at byte {start:,} is wrong")
        return payload


def write_file(clips: list[StoredClip]) -> bytes:
    return join_chunks(MAGIC, payloads_of(clips))


def payloads_of(clips: list[StoredClip]) -> list[bytes]:
    if not clips:
        raise KinepackError("a .kpk file needs at least one clip")
    payloads, earlier = [write_compact_header([clip.names for clip in clips])], b""
    for clip in clips:
        layout, earlier = write_layout(clip.layout, earlier)
        payloads += [layout, *clip.blocks, *map(bytes, clip.clouds)]
    return payloads


def read_file(data: bytes | memoryview) -> list[StoredClip]:
    """Checks all of the file, and decodes no block."""
    check_start(bytes(data[:8]), MAGIC, ".kpk file")
    chunks, clips, samples = Chunks(data), [], 0
    version, earlier = data[len(MAGIC)], b""
    for names in (read_header if version == 1 else read_compact_header)(chunks.take()):
        layout, earlier = read_layout(chunks.take(), len(names.channels), version, earlier)
        samples += len(layout.times)
        require(samples <= MAX_FILE_SAMPLES, "it has too many frames in all")
        blocks, clouds = (
            [chunks.take() for _ in layout.blocks],
            int.from_bytes(layout.parts.get(CLOUDS, b"")[:8], "little"),
        )
        require(
            clouds <= min(MAX_FRAMES, MAX_SAMPLES // len(names.channels)), "it has too many clouds"
        )
        clips.append(
            StoredClip(
                names, layout, blocks, tuple(chunks.view() for _ in range(clouds + bool(clouds)))
            )
        )
    if chunks.reader.left:
        raise DamagedError(f"the file has {chunks.reader.left:,} extra bytes after its end")
    return clips
