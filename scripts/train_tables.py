"""Trains the entropy tables of `wavelet` on a folder of AMC takes, and prints them as a module.

    python scripts/train_tables.py FOLDER > tables.py

The tables in core/kpk/tables.py are part of format version 1 and are never replaced. New ones
need a new method number.
"""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import minimize

from kinepack.core import compress, read
from kinepack.core.kpk import entropy, tables
from kinepack.core.kpk.container import read_file
from kinepack.core.kpk.wavelet_block import Block, read_block

TAKES, FRAMES, TOLERANCES = 16, 1500, ("1.5mm", "5mm", "25mm")
WEIGHT_UNIT, FEATURE_UNIT = 64, 16
# Each table is for sizes 1.42 times those of the one before.
THRESHOLDS = tuple(round(WEIGHT_UNIT * FEATURE_UNIT * 0.008 * 1.42**i) for i in range(28))
LISTED_CLASSES = 18
HEADING = '''\
"""The entropy tables of `wavelet`. They are part of the format: never change them.

Made by scripts/train_tables.py from the CMU Graphics Lab Motion Capture Database
(mocap.cs.cmu.edu), which was created with funding from NSF EIA-0196217.
"""

# fmt: off'''


def install(weights: Any, counts: Any) -> None:
    shares = counts[:, :LISTED_CLASSES] + 0.3 * 0.8 ** np.arange(LISTED_CLASSES)
    shares = np.maximum(65400 * shares / shares.sum(axis=1, keepdims=True), 1).astype(int)
    vars(tables).update(THRESHOLDS=THRESHOLDS, WEIGHTS=tuple(map(tuple, weights)))
    vars(tables).update(FREQUENCIES=tuple(map(tuple, shares.tolist())))
    for cached in (entropy.frequencies, entropy.bit_costs, entropy.models):
        cached.cache_clear()


def geometric_counts() -> Any:
    means = np.array([5, *THRESHOLDS, 60_000, 300_000])[:, None] / 850
    return -1e6 * np.diff((means / (1 + means)) ** entropy.CLASS_STARTS.astype(float))


def encode(paths: list[Path]) -> list[Block]:
    blocks = []
    for path in paths:
        clip = read(path)
        clip = replace(clip, times=clip.times[:FRAMES], values=clip.values[:, :FRAMES])
        for tolerance in TOLERANCES:
            data = compress(clip, method="wavelet", tolerance=tolerance, contacts=False).data
            stored = read_file(data or b"")[0]
            for (start, end), block in zip(stored.layout.blocks, stored.blocks, strict=True):
                blocks.append(read_block(block, len(stored.layout.coded), end - start))
    return blocks


def fit_weights(blocks: list[Block], wanted: int) -> list[int]:
    """The weights under which sizes are likeliest, as geometric with the weighted sum as mean."""
    rows, sizes = [], []
    for block in blocks:
        classes, bands = entropy.classes_of(block.numbers), block.pyramid.bands
        for number, place, features in entropy.neighbourhoods(classes, bands):
            if number == wanted and place[1].start >= bands[1].stop:
                rows.append(np.stack(np.broadcast_arrays(*features), axis=-1).reshape(-1, 7))
                sizes.append(entropy.SIZES[classes[place]].ravel())
    x, y = np.vstack(rows) / FEATURE_UNIT, np.concatenate(sizes)

    def cost(weights: Any) -> tuple[float, Any]:
        mean = x @ weights + 0.002
        bits = (y + 1) * np.log1p(mean) - y * np.log(mean)
        return bits.mean(), x.T @ ((y + 1) / (1 + mean) - y / mean) / len(y)

    found = minimize(cost, np.full(7, 0.05), jac=True, bounds=[(0, 1)] * 7).x
    return list(np.round(found * WEIGHT_UNIT * x.any(axis=0)).astype(int).tolist())


def main() -> None:
    paths = sorted(Path(sys.argv[1]).rglob("*.amc"))
    paths = [paths[len(paths) * take // TAKES] for take in range(TAKES)]
    counts = geometric_counts()
    install([[12, 4, 2, 0, 0, 0, 0]] * 2 + [[6, 1, 0, 16, 2, 0, 2]] * 2, counts)
    for _ in range(2):  # What the encoder picks depends on the tables.
        blocks = encode(paths)
        weights = [fit_weights(blocks, number) for number in range(len(entropy.PASSES))]
        install(weights, counts)
        counts = np.zeros(counts.shape)
        for block in blocks:
            classes = entropy.classes_of(block.numbers)
            np.add.at(counts, (entropy.chosen_tables(classes, block.pyramid.bands), classes), 1)
        install(weights, counts)
    print(HEADING)
    halves = (str(half)[1:-1] for half in (THRESHOLDS[:16], THRESHOLDS[16:]))
    print("THRESHOLDS = (", *(f"    {half}," for half in halves), ")", sep="\n")
    for name in ("WEIGHTS", "FREQUENCIES"):
        print(f"{name} = (", *(f"    {row}," for row in getattr(tables, name)), ")", sep="\n")


if __name__ == "__main__":
    main()
