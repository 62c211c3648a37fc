"""Trains the entropy model of `wavelet` on a folder of AMC takes, and prints it as a module.

    python scripts/train_tables.py FOLDER > trained.py

The model in core/kpk/trained.py is part of format version 2 and is never replaced. A new one needs
a new version of the blocks.

Objective: the fewest bits for the classes of the numbers that the encoder makes.
Method: Adam on the likelihood of a logistic output for "not zero" and an exponential family for
the size. The weights are then rounded, and the tables counted on what the rounded network chooses.
"""

import sys
import tempfile
import textwrap
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from kinepack.core import Clip, compress, read, write
from kinepack.core.arrays import Floats, Ints
from kinepack.core.kpk import contexts, entropy
from kinepack.core.kpk.container import read_file
from kinepack.core.kpk.wavelet_block import Block, read_block

# Takes are varied so that the model also suits game clips: short, and at 30 frames a second.
FRAMES, STRIDES, MILLIMETRES = (900, 80, 1200, 400), (1, 1, 4, 1, 2), (1, 2, 5, 0.5, 1, 12, 3)
HIDDEN, CLASSES, STEPS, BATCH, RATE = 20, 24, 8000, 1024, 0.01
FEATURE_UNIT, HIDDEN_UNIT = 16, 1024
LOG_ODDS = (-8.0, 3.5)  # The range that the steps of the odds cover.
HEADING = '''\
"""The entropy model of version 2 `wavelet` blocks. It is part of the format: never change it.

Made by scripts/train_tables.py from the CMU Graphics Lab Motion Capture Database
(mocap.cs.cmu.edu), which was created with funding from NSF EIA-0196217.
"""

# fmt: off'''


def varied_clips(paths: list[Path]) -> Iterator[Clip]:
    """Most go through a BVH file, which gives each joint three channels as most rigs have."""
    for number, path in enumerate(paths):
        clip, stride = read(path), STRIDES[number % len(STRIDES)]
        values = clip.values[:, ::stride][:, : FRAMES[number % len(FRAMES)]]
        clip = replace(
            clip, values=values, times=clip.times[: len(values[0])], fps=clip.fps / stride
        )
        if number % 6:
            with tempfile.TemporaryDirectory() as folder:
                write(Path(folder, "take.bvh"), clip)
                clip = read(Path(folder, "take.bvh"), scale=clip.metres_per_unit)
        yield clip


def blocks_of(clips: Iterator[Clip]) -> Iterator[Block]:
    for number, clip in enumerate(clips):
        tolerance = f"{MILLIMETRES[number % len(MILLIMETRES)]}mm"
        data = compress(clip, method="wavelet", tolerance=tolerance, contacts=number % 3 == 0).data
        stored = read_file(data or b"")[0]
        for (start, end), block in zip(stored.layout.blocks, stored.blocks, strict=True):
            yield read_block(block, len(stored.layout.coded), end - start)


def examples(blocks: list[Block]) -> tuple[Floats, Ints, Ints]:
    """The features (FEATURES, n) and the classes of all details, and the classes of all means."""
    features, details, means = [], [], []
    for block in blocks:
        classes, bands = entropy.classes_of(block.numbers), block.pyramid.bands
        means.append(classes[:, bands[0]].ravel())
        for place, found in contexts.features(classes, bands):
            features.append(found.reshape(contexts.FEATURES, -1))
            details.append(classes[place].ravel())
    return np.hstack(features), np.concatenate(details), np.concatenate(means)


def fit(features: Floats, classes: Ints) -> tuple[Floats, Floats, Floats]:
    """The hidden weights, the output weights and the output biases, in floats."""
    rng, sizes = np.random.default_rng(0), np.arange(CLASSES, dtype=np.float32)
    rows = np.ascontiguousarray(features.T / FEATURE_UNIT)
    weights = [
        rng.normal(0, 0.15, (contexts.FEATURES, HIDDEN)).astype(np.float32),
        rng.normal(0, 0.05, (HIDDEN, 2)).astype(np.float32),
        np.zeros(2, np.float32),
        -0.1 * sizes**2,
    ]
    means, squares = ([np.zeros_like(each) for each in weights] for _ in range(2))
    for step in range(1, STEPS + 1):
        batch = rng.integers(len(classes), size=BATCH)
        inputs, own = rows[batch], np.minimum(classes[batch], CLASSES)
        hidden = np.maximum(inputs @ weights[0], 0)
        odds, size = (hidden @ weights[1] + weights[2]).T
        logits = weights[3] + size[:, None] * sizes
        misses = np.exp(logits - logits.max(axis=1, keepdims=True))
        misses /= misses.sum(axis=1, keepdims=True)
        misses[np.arange(BATCH), own - 1] -= 1
        misses *= (own > 0)[:, None]
        outer = np.stack([(1 + np.tanh(odds / 2)) / 2 - (own > 0), misses @ sizes], axis=1)
        inner = outer @ weights[1].T * (hidden > 0)
        slopes = inputs.T @ inner, hidden.T @ outer, outer.sum(axis=0), misses.sum(axis=0)
        rate = RATE * min(1, 1.5 * (1 - step / STEPS) + 0.01)
        for each, slope, mean, square in zip(weights, slopes, means, squares, strict=True):
            mean += 0.1 * (slope - mean)
            square += 0.01 * (slope**2 - square)
            each -= rate * mean / (np.sqrt(square / (1 - 0.99**step)) + 1e-6)
    return weights[0].T, weights[1].T, weights[2][:, None]


def in_whole_numbers(features: Floats, classes: Ints) -> list[Floats]:
    """The network, scaled so that each output counts its steps."""
    hidden, outputs, biases = fit(features, classes)
    sizes = outputs[1] @ np.maximum(hidden @ features[:, classes > 0] / FEATURE_UNIT, 0) + biases[1]
    low, high = np.array([LOG_ODDS, np.quantile(sizes, (0.005, 0.998))]).T[:, :, None]
    scales = contexts.OUTPUT_UNIT * np.array([[contexts.ODDS], [contexts.SIZES]]) / (high - low)
    hidden, outputs = hidden * HIDDEN_UNIT / FEATURE_UNIT, outputs * scales / HIDDEN_UNIT
    network = [
        np.rint(each).astype(np.float32) for each in (hidden, outputs, (biases - low) * scales)
    ]
    for sign in (1, -1):
        most = contexts.MOST_HIDDEN * np.maximum(sign * network[1], 0).sum(axis=1, keepdims=True)
        assert (most + np.abs(network[2]) < 2**24).all(), "a sum would not be exact in 32 bits"
    return network


def size_counts(classes: Ints) -> tuple[int, ...]:
    """The first class that is listed, and counts from it on that add up to under 4096."""
    counts = np.convolve(np.bincount(classes), [0.01, 1, 0.01])[1:]
    counts[0] *= (classes == 0).any()
    shares = (4090 * counts / counts.sum()).astype(int)
    used = np.flatnonzero(shares)
    return int(used[0]), *shares[used[0] : used[-1] + 1].tolist()


def module(blocks: list[Block]) -> str:
    features, classes, means = examples(blocks)
    network = in_whole_numbers(features, classes)
    odds, sizes = np.divmod(contexts.tables_for(features, *network), contexts.SIZES)
    not_zero = [int(65000 * (classes[odds == n] > 0).mean()) + 1 for n in range(contexts.ODDS)]
    counts = [size_counts(classes[(sizes == n) & (classes > 0)]) for n in range(contexts.SIZES)]
    tables = dict(zip(("HIDDEN", "OUTPUTS", "BIASES"), network, strict=True))
    listed = {name: [tuple(map(int, row)) for row in rows] for name, rows in tables.items()}
    listed["SIZE_COUNTS"] = [*counts, size_counts(means)]
    lines = [HEADING, "NOT_ZERO = (", _wrapped(str(not_zero)[1:-1]), ")"]
    for name, rows in listed.items():
        lines += [f"{name} = (", *(_wrapped(str(row)) for row in rows), ")"]
    return "\n".join(lines)


def _wrapped(text: str) -> str:
    return textwrap.fill(f"{text},", 100, initial_indent=" " * 4, subsequent_indent=" " * 5)


if __name__ == "__main__":
    takes = sorted(Path(sys.argv[1]).rglob("*.amc"))
    print(module(list(blocks_of(varied_clips(takes)))))
