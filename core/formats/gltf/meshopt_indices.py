"""Decodes the two index codecs of EXT_meshopt_compression, to unpack a file's meshes.

A bad stream raises a ValueError that says what is wrong with it.
"""

from collections import deque

import numpy as np

from ...jobs import Job

TRIANGLES_MAGIC, SEQUENCE_MAGIC = 0xE1, 0xD1
TABLE_SIZE, SEQUENCE_TAIL = 16, 4  # Bytes at the end of each kind of stream.
RECENT = 16  # Edges and vertices that a triangle may refer back to.
EXPLICIT = 15  # In place of a recent vertex: the index is in the data.
PAUSE_EVERY = 10_000


class _Data:
    """The bytes that codes draw on."""

    def __init__(self, data: bytes) -> None:
        self._bytes = iter(data)

    def byte(self) -> int:
        byte = next(self._bytes, None)
        if byte is None:
            raise ValueError("it is cut short")
        return byte

    def number(self) -> int:
        """Unsigned LEB128."""
        number = 0
        for shift in range(0, 35, 7):
            byte = self.byte()
            number |= (byte & 127) << shift
            if byte < 128:
                break
        return number

    def check_used_up(self) -> None:
        if next(self._bytes, None) is not None:
            raise ValueError("its length does not fit its number of elements")


def _signed(zigzag: int) -> int:
    return ~(zigzag >> 1) if zigzag & 1 else zigzag >> 1


def _as_bytes(indices: list[int], stride: int) -> bytes:
    if stride not in (2, 4):
        raise ValueError(f"its indices cannot be {stride} bytes long")
    return np.array(indices, np.int64).astype(f"<u{stride}").tobytes()


def decode_sequence(stream: bytes, count: int, stride: int) -> Job[bytes]:
    """Each index is a step from one of two earlier ones."""
    if stream[:1] != bytes([SEQUENCE_MAGIC]):
        raise ValueError("it starts with no known version")
    data, baselines, indices = _Data(stream[1:-SEQUENCE_TAIL]), [0, 0], []
    for done in range(count):
        step, which = divmod(data.number(), 2)
        baselines[which] += _signed(step)
        indices.append(baselines[which])
        if done % PAUSE_EVERY == 0:
            yield None
    data.check_used_up()
    return _as_bytes(indices, stride)


class _TriangleReader:
    """A triangle's code names a recent edge and a third vertex, or else all three vertices."""

    def __init__(self, data: _Data, table: bytes) -> None:
        self._data, self._table = data, table
        self._edges = deque([(0, 0)] * RECENT, RECENT)
        self._vertices = deque([0] * RECENT, RECENT)
        self._unused = self._last = 0  # The next new index, and the last explicit one.

    def read(self, code: int) -> tuple[int, int, int]:
        edge, vertex = divmod(code, 16)
        if edge < 15:
            a, b = self._edges[edge]
            c = self._third(vertex)
        else:
            a, b, c = self._all_three(vertex)
            self._edges.appendleft((b, a))
        self._edges.extendleft([(c, b), (a, c)])
        return a, b, c

    def _third(self, code: int) -> int:
        if 0 < code < 13:
            return self._vertices[code]
        if code in (13, 14):
            self._last += 1 if code == 14 else -1
            index = self._last
        else:
            index = self._vertex(code)
        self._vertices.appendleft(index)
        return index

    def _all_three(self, code: int) -> list[int]:
        others = self._table[code] if code < 14 else self._data.byte()
        if code >= 14 and others == 0:
            self._unused = 0
        codes = (EXPLICIT if code == 15 else 0, *divmod(others, 16))
        indices = [self._vertex(each) for each in codes]
        for each, index in zip(codes, indices, strict=True):
            if each in (0, EXPLICIT):
                self._vertices.appendleft(index)
        return indices

    def _vertex(self, code: int) -> int:
        if code == 0:
            self._unused += 1
            return self._unused - 1
        if code == EXPLICIT:
            self._last += _signed(self._data.number())
            return self._last
        return self._vertices[code - 1]


def decode_triangles(stream: bytes, count: int, stride: int) -> Job[bytes]:
    if stream[:1] != bytes([TRIANGLES_MAGIC]):
        raise ValueError("it starts with no known version")
    data_start = 1 + count // 3
    if count % 3 or len(stream) < data_start + TABLE_SIZE:
        raise ValueError("its length does not fit its number of elements")
    data, indices = _Data(stream[data_start:-TABLE_SIZE]), list[int]()
    reader = _TriangleReader(data, stream[-TABLE_SIZE:])
    for done, code in enumerate(stream[1:data_start]):
        indices += reader.read(code)
        if done % PAUSE_EVERY == 0:
            yield None
    data.check_used_up()
    return _as_bytes(indices, stride)
