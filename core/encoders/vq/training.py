"""Trains a codebook, on one clip to go inside its file, or on a library.

Objective: the least squared error that the nearest word leaves of the training vectors.
Constraint: a tree has no more words than its codes pay for.
Method: tree-structured vector quantization, by two-means splits and Lloyd's iteration.
"""

from collections import defaultdict

import numpy as np

from ...arrays import Floats, Ints
from ...jobs import Job
from ...kpk.vq import sampling
from ...kpk.vq.codebook import KEY_BYTES, MOST_TREES, Codebook
from ...kpk.vq.tree import TRAINING_VECTORS, WIDTH, depth_of, leftover, train_tree, words
from .allocation import Allocator, IFrames

# Inside a file a word costs about 36 bits, which it earns back over this many codes.
CODES_PER_WORD = 30
LIBRARY_CODES_PER_WORD = 8
MOST_DEPTH = 8
MIN_RESIDUAL_DEPTH = 4  # With its variants, that makes the 256 words which residuals use.
VARIANT_WORTH = 10  # A trained residual word gains this many times less, as variants are free.
STAGE_GAIN = 0.45  # About what a stage leaves of a squared length.


class Trainer:
    """Gathers vectors in units of their limit, so that clips at any price mix."""

    def __init__(self) -> None:
        self._poses: dict[bytes, list[Floats]] = defaultdict(list)
        self._between: list[Floats] = [np.zeros((0, WIDTH))]

    def add(self, allocator: Allocator, block: IFrames, price: float) -> None:
        bare = allocator.bare
        targets = block.targets(bare.enhanced) * np.sqrt(block.spans / price)[:, None]
        vectors = bare.vectors(targets).transpose(1, 0, 2)
        for pose, own in zip(allocator.poses[1:], vectors[1:], strict=True):
            _keep(self._poses[pose.key(allocator.coder)], own)
        off = block.scaled - sampling.interpolate(block.values, block.frames, block.spline)
        _keep(self._between, bare.vectors(off / np.sqrt(price / 4)).reshape(-1, WIDTH))

    def codebook(self, embedded: bool) -> Job[Codebook]:
        per_word, largest = (CODES_PER_WORD, 7) if embedded else (LIBRARY_CODES_PER_WORD, 127)

        def depth_for(codes: float, least: int = 0) -> int:
            return int(np.clip(np.log2(max(codes / per_word, 1)), least, MOST_DEPTH))

        def residual_tree(vectors: Floats) -> Ints:
            codes = np.log(np.maximum((vectors**2).sum(axis=1), 1)).sum() / -np.log(STAGE_GAIN)
            depth = depth_for(codes / VARIANT_WORTH, MIN_RESIDUAL_DEPTH) if embedded else MOST_DEPTH
            return train_tree(vectors, depth, largest, spanning=True)

        trees: dict[bytes, Ints] = {}
        residuals: list[Floats] = [np.zeros((0, WIDTH))]
        for key, parts in self._poses.items():
            vectors = np.vstack(parts)
            if len(vectors) >= 2 * per_word and len(trees) < MOST_TREES - 2:
                trees[key] = tree = train_tree(vectors, depth_for(len(vectors)), largest)
                vectors = leftover(vectors, words(tree, depth_of(tree)))
            residuals.append(vectors)
            yield None
        shared = (residual_tree(np.vstack(each)) for each in (residuals, self._between))
        return Codebook((*shared, *trees.values()), (bytes(KEY_BYTES),) * 2 + tuple(trees))


def _keep(parts: list[Floats], vectors: Floats) -> None:
    """Those that need a code. Thinned out once there are plenty, so that memory stays flat."""
    parts.append(vectors[(vectors**2).sum(axis=1) > 1])
    if sum(map(len, parts)) > 4 * TRAINING_VECTORS:
        parts[:] = [np.vstack(parts)[::2]]
