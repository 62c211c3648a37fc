"""Decodes a cloud that was stored as voxels: an octree, and then the voxels' colours."""

import numpy as np

from ...arrays import Ints
from ...motion.cloud import Cloud
from .. import contexts_v1, entropy
from ..binary import Reader, require
from ..steps import MOST_EXPONENT, step_sizes
from . import octree
from .grids import TO_RGB
from .haar import HaarTree

MOST_VOXELS = 2**22
MOST_CORNER = 2**40


def read_side(data: bytes | memoryview) -> float:
    """The model of such a take is only the side of its voxels."""
    reader = Reader(data)
    side = reader.real("d", "a voxel's size", 1e-12, 1e12)
    reader.finish()
    return side


def read_voxels(data: bytes | memoryview, side: float) -> Cloud | None:
    """Nothing for a frame that shows the last cloud again."""
    reader = Reader(data)
    count = reader.count("the number of voxels", MOST_VOXELS)
    if not count:
        reader.finish()
        return None
    depth = reader.count("an octree's depth", octree.MOST_DEPTH, 1)
    coloured = reader.count("a switch", 1)
    corner = np.array([reader.signed("a corner", MOST_CORNER) for _ in range(3)], np.int64)
    coder = entropy.read_words(reader)

    def bits_of(tables: Ints) -> Ints:
        bits = np.empty(len(tables), np.int32)
        for model, places in octree.by_table(tables):
            bits[places] = coder.decode(model, len(places))
        return bits

    voxels, colours = octree.grow(depth, count, bits_of), None
    require(len(voxels) == count and coder.is_empty(), "its voxels do not add up")
    if coloured:
        tree = HaarTree(octree.morton_keys(voxels, depth))
        step = step_sizes(reader.signed("a step", MOST_EXPONENT))
        planes = tree.synthesise(
            entropy.read_numbers(reader, 3, tree.bands, contexts_v1.context_model()) * step
        )
        colours = np.clip(TO_RGB @ planes, 0, 255).T
    reader.finish()
    return Cloud((voxels + corner + 0.5) * side, None, colours)
