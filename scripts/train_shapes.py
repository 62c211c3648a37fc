"""Trains the sixteen shapes of `vq-preview`, and prints core/kpk/vq/shapes.py.

    python scripts/train_shapes.py FOLDER_OF_AMC_FILES

The shapes in the project are part of the format. New ones need a new method number.
"""

import sys
from pathlib import Path

import numpy as np
from scipy.cluster.vq import kmeans2

from kinepack.core import Settings, read
from kinepack.core.encoders.prepare import prepare
from kinepack.core.encoders.vq.preview import SWING, resampled, segmented, segments_of
from kinepack.core.jobs import run
from kinepack.core.kpk.decoding import PREVIEW
from kinepack.core.kpk.vq.preview_block import SHAPE_UNIT
from kinepack.core.measure.bound import make_bound
from kinepack.core.measure.character import Character

WORDS, POINTS = 16, 17
MOST_OVERSHOOT = 0.5  # A segment that strays farther is split by the encoder, not fitted.
HEAD = '''"""The shapes of `vq-preview`. They are part of the format: never change them.

Made by scripts/train_shapes.py from the CMU Graphics Lab Motion Capture Database
(mocap.cs.cmu.edu), which was created with funding from NSF EIA-0196217.
"""

SHAPES = ('''


def normalised_segments(path: Path) -> np.ndarray:
    settings = Settings(method="vq-preview", contacts=False)
    bound = run(make_bound(read(path), settings, Character()))
    work = run(prepare(bound, settings, PREVIEW, bounded=False, end_at_jumps=True))
    found = []
    for block in work.blocks:
        curves, grid, marks = segmented(work, *block)
        if len(grid) > 1:
            found.append(resampled(curves, segments_of(grid, marks), np.linspace(0, 1, POINTS)))
    rises = np.vstack(found) - np.vstack(found)[:, :1]
    rises = rises[np.abs(rises[:, -1]) > 2 * SWING]
    shapes = rises / rises[:, -1:]
    return shapes[np.abs(shapes - 0.5).max(axis=1) < 0.5 + MOST_OVERSHOOT]


def main(folder: str) -> None:
    shapes = np.vstack([normalised_segments(path) for path in sorted(Path(folder).rglob("*.amc"))])
    words, cells = kmeans2(shapes, WORDS, iter=60, minit="++", seed=0)
    print(HEAD)
    for word in words[np.argsort(-np.bincount(cells), kind="stable")]:
        print(f"    {tuple(np.rint(word * SHAPE_UNIT).astype(int).tolist())},")
    print(")")


if __name__ == "__main__":
    main(*sys.argv[1:])
