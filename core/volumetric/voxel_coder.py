"""Codes each cloud by itself, so that no point moves farther than a tolerance.

A point goes to the middle of its voxel, whose half diagonal is the tolerance. Points that share a
voxel become one, with their mean colour. The skeleton plays no part.
"""

from typing import Any

import constriction
import numpy as np

from ..arrays import Floats, Ints
from ..errors import SettingsError
from ..kpk import contexts_v1, entropy
from ..kpk.binary import Writer
from ..kpk.steps import nearest_exponents, step_sizes
from ..kpk.volumetric import octree
from ..kpk.volumetric.haar import HaarTree
from ..kpk.volumetric.placement import LinkPlacement
from ..kpk.volumetric.voxels import MOST_CORNER, MOST_VOXELS
from ..motion.cloud import Cloud
from .projection import TO_YCC

COLOUR_STEP = 6.0  # Of 255. It leaves errors of about 2 in each of red, green and blue.
ROUNDING = 0.35  # Under a half, since a zero costs far less than a one.
SPARE = 0.995  # Leaves room for the 32-bit floats of a PLY file or a mesh.


class VoxelCoder:
    def __init__(self, tolerance: float) -> None:
        self._tolerance, self._side = tolerance, SPARE * 2 * tolerance / np.sqrt(3)
        writer = Writer()
        writer.pack("d", self._side)
        self.model = bytes(writer.data)
        self.max_error, self._had_normals = 0.0, False

    @property
    def notes(self) -> list[str]:
        notes = []
        if self._had_normals:
            notes.append("The clouds' normals were not stored")
        if self.max_error > self._tolerance:
            notes.append("The tolerance was missed: 32-bit floats are too coarse so far from 0")
        return notes

    def code(self, frame: int, pose: LinkPlacement | None, cloud: Cloud | None) -> bytes:
        """Without a cloud, the last one is shown again."""
        writer = Writer()
        if cloud is None:
            writer.count(0)
            return bytes(writer.data)
        steps = np.floor(cloud.points / self._side)
        corner, depth = steps.min(axis=0), max(int(np.ptp(steps, axis=0).max()).bit_length(), 1)
        if depth > octree.MOST_DEPTH or np.abs(corner).max() > MOST_CORNER:
            raise SettingsError("the tolerance is too small for clouds so wide; check the scale")
        keys, owners = np.unique(
            octree.morton_keys((steps - corner).astype(np.int64), depth), return_inverse=True
        )
        if len(keys) > MOST_VOXELS:
            raise SettingsError(f"a cloud needs over {MOST_VOXELS:,} voxels; raise the tolerance")
        middles = ((steps + 0.5) * self._side).astype(np.float32)
        error = float(np.linalg.norm(middles - cloud.points, axis=1).max())
        self.max_error = max(self.max_error, error)
        self._had_normals |= cloud.normals is not None

        writer.count(len(keys), depth, cloud.colours is not None)
        for step in corner:
            writer.signed(int(step))
        _write_octree(writer, keys, depth)
        if cloud.colours is not None:
            sums = np.array([np.bincount(owners, row) for row in TO_YCC @ cloud.colours.T])
            _write_colours(writer, HaarTree(keys), sums / np.bincount(owners))
        return bytes(writer.data)


def _write_octree(writer: Writer, keys: Ints, depth: int) -> None:
    filled = []
    for _ in range(depth):
        parents, rows = np.unique(keys >> 3, return_inverse=True)
        filled.append(np.zeros((8, len(parents)), np.int32))
        filled[-1][keys & 7, rows] = 1
        keys = parents
    passes = (row for level in reversed(filled) for row in level)
    groups: list[tuple[Ints, Any]] = []

    def bits_of(tables: Ints) -> Ints:
        bits = next(passes)
        groups.extend((bits[places], model) for model, places in octree.by_table(tables))
        return bits

    octree.grow(depth, MOST_VOXELS, bits_of)
    coder = constriction.stream.stack.AnsCoder()
    for bits, model in reversed(groups):
        coder.encode_reverse(bits, model)
    entropy.write_words(writer, coder)


def _write_colours(writer: Writer, tree: HaarTree, colours: Floats) -> None:
    exponent = int(nearest_exponents(COLOUR_STEP))
    sizes = tree.analyse(colours) / step_sizes(exponent)
    writer.signed(exponent)
    numbers = np.trunc(sizes + ROUNDING * np.sign(sizes)).astype(np.int64)
    entropy.write_numbers(writer, numbers, tree.bands, contexts_v1.context_model())
