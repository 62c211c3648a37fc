"""The attribute codec of EXT_meshopt_compression, written from its specification.

Each byte of an element is stored as its difference from the element before. Elements come in
blocks. A block holds one plane for each byte, and a plane holds groups of 16 differences, each
group in 0, 2, 4 or 8 bits. A difference too large for its bits follows the group as a whole byte.

Version 1, of KHR_meshopt_compression, is read but not written, since fewer engines load it.
"""

import zlib

import numpy as np
from numpy.typing import NDArray

from ...arrays import Floats, Ints, Mask
from ...jobs import Job

Bytes = NDArray[np.uint8]

MAGIC = 0xA0  # The first byte, plus the version.
GROUP = 16
LONGEST_GROUP = 24  # Bytes: 16 differences of 4 bits, all too large for them.
MIN_TAILS = (32, 24)  # Bytes, by version.
WIDTHS = (0, 2, 4, 8)  # The bits of a difference, by the two bits that head its group.
# Version 1 chooses among these for each plane, or else stores it as all zero or byte for byte.
NEWER_WIDTHS = ((0, 1, 2, 4), (1, 2, 4, 8))
ALL_ZERO, VERBATIM = 2, 3
BYTES_AT_ONCE = 100_000  # Between two pauses.
PRICING_ROUNDS = 3


def encode_attributes(elements: Bytes) -> Job[bytes]:
    """`elements` are (count, stride). Of the valid streams, this seeks the smallest after gzip.

    The first try gives each group its shortest width. Each later one prices a byte by how rare it
    was in the try before, as gzip's Huffman code will, and gives each group its cheapest width.
    """
    count, stride = elements.shape
    steps = np.diff(elements, axis=0, prepend=elements[:1]).view(np.int8)
    differences = ((steps << 1) ^ (steps >> 7)).view(np.uint8)
    block = _block_size(stride)
    stretch = max(BYTES_AT_ONCE // (block * stride), 1) * block
    tail = elements[0].tobytes().rjust(MIN_TAILS[0], b"\0")

    tries, prices = [], np.ones(256)
    for _ in range(PRICING_ROUNDS):
        stream, zipper, zipped = bytearray([MAGIC]), zlib.compressobj(), 0
        for start in range(0, count, stretch):
            piece = _encode_blocks(differences[start : start + stretch], prices)
            stream += piece
            zipped += len(zipper.compress(piece))
            yield None
        tries.append((zipped + len(zipper.flush()), bytes(stream) + tail))
        prices = -np.log2(np.bincount(np.frombuffer(stream, np.uint8), minlength=256) + 1.0)
        prices += np.log2(len(stream) + 256)
    return min(tries)[1]


def _block_size(stride: int) -> int:
    return min(8192 // stride // GROUP * GROUP, 256)


def _encode_blocks(differences: Bytes, prices: Floats) -> bytes:
    """Lays out every plane at its longest, and then picks the bytes that are used."""
    count, stride = differences.shape
    block = _block_size(stride)
    padded = np.pad(differences, ((0, -count % block), (0, 0)))
    groups = padded.reshape(-1, block, stride).transpose(0, 2, 1).reshape(-1, GROUP)

    layouts = [_lay_out(groups, width) for width in WIDTHS]
    costs = np.array([(prices[data] * used).sum(axis=1) for data, used in layouts])
    costs[0, groups.any(axis=1)] = np.inf
    choices, each = costs.argmin(axis=0), np.arange(len(groups))
    data, used = (np.array(arrays)[choices, each] for arrays in zip(*layouts, strict=True))

    by_plane = choices.reshape(-1, block // GROUP)
    by_plane = np.pad(by_plane, ((0, 0), (0, -by_plane.shape[1] % 4)))
    headers = (by_plane.reshape(len(by_plane), -1, 4) << np.arange(0, 8, 2)).sum(axis=2)
    remaining = np.repeat(count - np.arange(0, count, block), stride)
    headers_used = np.arange(headers.shape[1]) * 4 * GROUP < remaining[:, None]
    planes = np.hstack([headers.astype(np.uint8), data.reshape(len(headers), -1)])
    return planes[np.hstack([headers_used, used.reshape(len(headers), -1)])].tobytes()


def _lay_out(groups: Bytes, width: int) -> tuple[Bytes, Mask]:
    """(groups, LONGEST_GROUP): the bytes of each group in this width, and which of them count."""
    data = np.zeros((len(groups), LONGEST_GROUP), np.uint8)
    used = np.zeros(data.shape, bool)
    if width == 8:
        data[:, :GROUP], used[:, :GROUP] = groups, True
    elif width:
        escape, size = 2**width - 1, GROUP * width // 8
        fields = np.minimum(groups, escape).reshape(len(groups), size, -1)
        data[:, :size], used[:, :size] = (fields << _shifts(width)).sum(axis=2), True
        data[:, size : size + GROUP], used[:, size : size + GROUP] = groups, groups >= escape
    return data, used


def _shifts(width: int) -> Bytes:
    """Where a byte's fields lie, in their order. Only single bits start from the low end."""
    shifts = np.arange(0, 8, width, dtype=np.uint8)
    return shifts if width == 1 else shifts[::-1]


def _fields(data: Bytes, width: int) -> Bytes:
    """(..., bytes) to (..., bytes, fields)."""
    return (data[..., None] >> _shifts(width)) & np.uint8(2**width - 1)


# By width: how many of a byte's fields say that the true difference follows the group.
_ESCAPES = {
    width: bytes((_fields(np.arange(256, dtype=np.uint8), width) == 2**width - 1).sum(1).tolist())
    for width in (1, 2, 4)
}


def decode_attributes(stream: bytes, count: int, stride: int) -> Job[Bytes]:
    """(count, stride). Raises a ValueError that says what is wrong with a bad stream."""
    if stride % 4 or not 0 < stride <= 256:
        raise ValueError(f"its elements cannot be {stride} bytes long")
    version = stream[0] - MAGIC if stream else -1
    if version not in (0, 1):
        raise ValueError("it starts with no known version")
    tail_size = stride + version * stride // 4
    end = len(stream) - max(tail_size, MIN_TAILS[version])
    block, position, pieces = _block_size(stride), 1, []
    for start in range(0, count, block):
        piece, position = _read_block(stream, position, end, min(block, count - start), stride)
        pieces.append(piece)
        yield None
    if position != end:
        raise ValueError("its length does not fit its number of elements")
    differences = np.vstack([np.zeros((0, stride), np.uint8), *pieces])
    tail = np.frombuffer(stream[-tail_size:], np.uint8)
    schemes = tail[stride:].tolist() or [0] * (stride // 4)
    words = []
    for word, scheme in enumerate(schemes):
        own = slice(4 * word, 4 * word + 4)
        words.append(_add_up(differences[:, own].copy(), tail[own].copy(), scheme))
    return np.hstack(words)


def _read_block(stream: bytes, at: int, end: int, count: int, stride: int) -> tuple[Bytes, int]:
    """The differences (count, stride) of the block that starts `at`, and where the next starts."""
    group_count, controls = -(-count // GROUP), b""
    if stream[0] > MAGIC:
        controls, at = stream[at : at + stride // 4], at + stride // 4
    starts, widths = list[int](), list[int]()
    for plane in range(stride):
        if at > end:
            break
        control = controls[plane // 4] >> 2 * (plane % 4) & 3 if controls else 0
        if control in (ALL_ZERO, VERBATIM):
            starts += range(at, at + GROUP * group_count, GROUP)
            widths += [8 if control == VERBATIM else 0] * group_count
            at += count if control == VERBATIM else 0
            continue
        choices = NEWER_WIDTHS[control] if controls else WIDTHS
        header_size = -(-group_count // 4)
        header, at = int.from_bytes(stream[at : at + header_size], "little"), at + header_size
        for group in range(group_count):
            width = choices[header >> 2 * group & 3]
            starts.append(at)
            widths.append(width)
            size = GROUP * width // 8
            if width in _ESCAPES:
                size += sum(stream[at : at + size].translate(_ESCAPES[width]))
            at += size
    if at > end:
        raise ValueError("it is cut short")
    groups = _read_groups(np.frombuffer(stream, np.uint8), np.array(starts), np.array(widths))
    return groups.reshape(stride, -1)[:, :count].T, at


def _read_groups(data: Bytes, starts: Ints, widths: Ints) -> Bytes:
    """(groups, GROUP)."""
    groups = np.zeros((len(starts), GROUP), np.uint8)
    for width in set(widths.tolist()) - {0}:
        own, size = starts[widths == width, None], GROUP * width // 8
        fields = _fields(data[own + np.arange(size)], width).reshape(-1, GROUP)
        if width < 8:
            escapes = fields == 2**width - 1
            fields = np.where(escapes, data[own + size - 1 + escapes.cumsum(axis=1)], fields)
        groups[widths == width] = fields
    return groups


def _add_up(differences: Bytes, first: Bytes, scheme: int) -> Bytes:
    """Four bytes of every element, stored as differences of bytes, of pairs, or of their bits."""
    kind, rotation = scheme & 3, scheme >> 4
    if kind == 3:
        raise ValueError("it uses an unknown kind of difference")
    if kind == 2:
        wide = differences.view("<u4").astype(np.uint64)
        changes = (wide >> np.uint64(rotation) | wide << np.uint64(32 - rotation)).astype("<u4")
        return (np.bitwise_xor.accumulate(changes) ^ first.view("<u4")).view(np.uint8)
    number = np.dtype("<u2" if kind else "u1")
    zigzags = differences.view(number)
    steps = np.where(zigzags & 1, ~(zigzags >> 1), zigzags >> 1)
    return (np.cumsum(steps, axis=0, dtype=number) + first.view(number)).view(np.uint8)
