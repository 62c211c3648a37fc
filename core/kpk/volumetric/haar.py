"""A Haar transform over an octree, for the colours of voxels.

After de Queiroz and Chou, "Compression of 3D Point Clouds Using a Region-Adaptive Hierarchical
Transform". Two halves of a box are merged by a rotation that weighs each by its voxels.
"""

from itertools import pairwise

import numpy as np

from ...arrays import Floats, Ints


class HaarTree:
    """`keys` are the voxels' Morton keys, rising. Values and coefficients are (planes, voxels)."""

    def __init__(self, keys: Ints) -> None:
        # A box is known by its first voxel, which holds its mean until it is merged into the box
        # before it. That voxel then holds their difference.
        self._merges: list[tuple[Ints, Ints, Floats, Floats]] = []
        boxes, levels = np.arange(len(keys)), np.full(len(keys), 64)
        for bit in range(1, int(keys[-1]).bit_length() + 1):
            weights, merged = np.diff(boxes, append=len(keys)), keys[boxes] >> bit
            first = np.flatnonzero(merged[1:] == merged[:-1])
            total = weights[first] + weights[first + 1]
            cosines, sines = np.sqrt(weights[first] / total), np.sqrt(weights[first + 1] / total)
            self._merges.append((boxes[first], boxes[first + 1], cosines, sines))
            levels[boxes[first + 1]] = (bit - 1) // 3
            boxes = np.delete(boxes, first + 1)
        self._order = np.argsort(-levels, kind="stable")
        starts = np.flatnonzero(np.diff(levels[self._order])) + 1
        self.bands = [slice(*ends) for ends in pairwise([0, *starts.tolist(), len(keys)])]

    def analyse(self, values: Floats) -> Floats:
        values = values.copy()
        for first, second, cosines, sines in self._merges:
            left, right = values[:, first], values[:, second]
            values[:, first] = cosines * left + sines * right
            values[:, second] = cosines * right - sines * left
        return values[:, self._order]

    def synthesise(self, coefficients: Floats) -> Floats:
        values = np.empty_like(coefficients)
        values[:, self._order] = coefficients
        for first, second, cosines, sines in reversed(self._merges):
            mean, difference = values[:, first], values[:, second]
            values[:, first] = cosines * mean - sines * difference
            values[:, second] = sines * mean + cosines * difference
        return values
