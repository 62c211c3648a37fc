"""A codebook: its trees, and the file that holds one for a library."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

from ...arrays import Ints
from ..binary import DamagedError, Reader, Writer, require
from ..container import Chunks, check_start, join_chunks
from .tree import MOST_DEPTH, WIDTH, depth_of

MAGIC = b"\x89KPB"
VERSION = 1
MOST_TREES = 1024
HASH_BYTES, KEY_BYTES = 12, 8
I_RESIDUALS, B_RESIDUALS = 0, 1  # The first two trees. The others are those of sub-poses.


@dataclass(frozen=True, eq=False)
class Codebook:
    trees: tuple[Ints, ...]  # Each (2 ** depth, WIDTH).
    keys: tuple[bytes, ...] = ()  # In a file: which sub-pose and coder each tree is for.

    @cached_property
    def data(self) -> bytes:
        writer = Writer()
        write_trees(writer, self.trees)
        return join_chunks(MAGIC, [bytes(writer.data) + b"".join(self.keys)], VERSION)

    @cached_property
    def hash(self) -> bytes:
        return hashlib.sha256(self.data).digest()[:HASH_BYTES]


def write_trees(writer: Writer, trees: tuple[Ints, ...]) -> None:
    writer.count(len(trees))
    for tree in trees:
        writer.count(depth_of(tree))
        writer.row(tree.ravel())


def read_trees(reader: Reader) -> tuple[Ints, ...]:
    trees = []
    for _ in range(reader.count("the number of trees", MOST_TREES, 2)):
        entries = WIDTH << reader.count("a tree's depth", MOST_DEPTH)
        trees.append(reader.row("a codeword", entries, -127, 127).reshape(-1, WIDTH))
    return tuple(trees)


def parse_codebook(data: bytes) -> Codebook:
    check_start(data, MAGIC, "Kinepack codebook", VERSION)
    chunks = Chunks(data)
    reader = Reader(chunks.take())
    if chunks.reader.left:
        raise DamagedError(f"the file has {chunks.reader.left:,} extra bytes after its end")
    trees = read_trees(reader)
    codebook = Codebook(trees, tuple(bytes(reader.take(KEY_BYTES)) for _ in trees))
    reader.finish()
    require(codebook.data == data, "its trees are not written in the shortest way")
    return codebook
