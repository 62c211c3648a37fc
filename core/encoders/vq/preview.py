"""The `vq-preview` method, the thesis's chapter 6: a very small likeness, with no bound.

Objective: few segments, each one of a fixed set of shapes stretched between two levels.
Constraint: a segment's root mean square misfit is under `MISFIT`, where the grid allows.
Method: cuts at prominent extrema, nearest-shape vector quantization, and greedy splitting.
"""

import numpy as np
from scipy import ndimage

from ...arrays import Floats, Ints, Mask
from ...jobs import Job
from ...kpk.container import StoredClip
from ...kpk.decoding import PREVIEW
from ...kpk.steps import nearest_exponents, step_sizes
from ...kpk.vq.preview_block import (
    MOST_RANGE,
    SHAPE_UNIT,
    Segments,
    grid_points,
    shape_values,
    write_block,
)
from ...kpk.vq.shapes import SHAPES
from ...measure.bound import Bound
from ...motion.clip import nearest
from ...report import Result
from ...settings import Settings
from ..prepare import PreparedClip, prepare
from ..sized import at_size

GRID_SECONDS = 1 / 8
FILTER_SECONDS = 0.02
# Lengths are in a channel's units, of which one moves the body by about 0.1% of its size.
SWING = 10.0  # The thesis's delta: an extremum that stands out less is no boundary.
BRIEF_SWING = 1.5  # Times that, for one that is over within a grid interval.
STEP = 5.0
MISFIT = 8.0  # A segment that no shape fits within this, as a root mean square, is split.
FIT_POINTS = 16


def compress_preview(bound: Bound, settings: Settings) -> Job[Result]:
    prepared = yield from prepare(bound, settings, PREVIEW, bounded=False, end_at_jumps=True)

    def encode(_: float) -> Job[StoredClip]:
        blocks = []
        for start, end in prepared.blocks:
            blocks.append(_code_block(prepared, start, end))
            yield len(blocks) / len(prepared.blocks) * 0.9
        return prepared.stored(blocks)

    return (yield from at_size(bound, settings, encode))


def segmented(prepared: PreparedClip, start: int, end: int) -> tuple[Floats, Ints, Mask]:
    """The filtered curves in their units, the grid, and the boundaries (channels, grid points)."""
    from scipy.signal import find_peaks  # Half a second to import, which nothing else needs.

    rate = prepared.coded_samples.layout.samples_per_second
    curves = prepared.samples(start, end) / prepared.units()[:, None]
    curves = ndimage.gaussian_filter1d(curves, max(FILTER_SECONDS * rate, 0.1), mode="nearest")
    spacing, last = max(GRID_SECONDS * rate, 1), end - start - 1
    grid = grid_points(end - start, min(max(round(last / spacing), 1), last))
    marks = np.zeros((len(curves), len(grid)), bool)
    marks[:, [0, -1]] = True
    for curve, own in zip(curves, marks, strict=True):
        for sign in (1, -1):
            peaks, found = find_peaks(sign * curve, prominence=SWING, width=0)
            clear = (found["widths"] > spacing) | (found["prominences"] > BRIEF_SWING * SWING)
            own[nearest(grid.astype(float), peaks[clear].astype(float))] = True
    return curves, grid, marks


def segments_of(grid: Ints, marks: Mask) -> Segments:
    channels, points = np.nonzero(marks)
    inner = np.flatnonzero(points > 0)
    return Segments(channels[inner], grid[points[inner - 1]], grid[points[inner]])


def resampled(curves: Floats, segments: Segments, shares: Floats) -> Floats:
    """(segments, shares)."""
    places = segments.starts[:, None] + (segments.ends - segments.starts)[:, None] * shares
    return shape_values(curves, segments.channels[:, None], places / (curves.shape[1] - 1))


def _code_block(prepared: PreparedClip, start: int, end: int) -> bytes:
    curves, grid, marks = segmented(prepared, start, end)
    units, chosen = prepared.units()[:, None], np.zeros(0, np.int64)
    exponents = nearest_exponents(
        np.maximum(STEP, np.abs(curves).max(axis=1) / 2**30) * units[:, 0]
    )
    if len(grid) > 1:  # One grid interval, which cannot be split, must fit the eight bits.
        widest = np.abs(np.diff(curves[:, grid])).max(axis=1) * units[:, 0]
        exponents = np.maximum(exponents, nearest_exponents(widest / (MOST_RANGE - 1)) + 1)
    steps = step_sizes(exponents)[:, None] / units
    # Levels are rounded as they stand, not as differences, so that the curve cannot drift.
    levels = np.rint(curves[:, grid] / steps).astype(np.int64)

    shares = (np.arange(FIT_POINTS) + 0.5) / FIT_POINTS
    shapes = shape_values(np.array(SHAPES) / SHAPE_UNIT, np.arange(len(SHAPES))[:, None], shares)
    while len(grid) > 1:
        segments = segments_of(grid, marks)
        rows, (first, last) = (
            segments.channels,
            np.searchsorted(grid, (segments.starts, segments.ends)),
        )
        ranges = levels[rows, last] - levels[rows, first]
        wanted = resampled(curves, segments, shares) - levels[rows, first, None] * steps[rows]
        rises = ranges[:, None] * steps[rows]
        chosen = (rises**2 * (shapes**2).sum(axis=1) - 2 * rises * (wanted @ shapes.T)).argmin(
            axis=1
        )
        off = wanted - rises * shapes[chosen]
        # The corners of a level stretch are boundaries too: a shape misses most where they are.
        poor = (off**2).mean(axis=1) > MISFIT**2
        split = (poor | (np.abs(ranges) > MOST_RANGE)) & (last - first > 1)
        if not split.any():
            break
        worst = np.clip(shares[np.abs(off).argmax(axis=1)], 0.15, 0.85)
        cuts = first + (last - first) * np.where(poor, worst, 0.5)
        marks[rows[split], np.clip(np.rint(cuts).astype(np.int64), first + 1, last - 1)[split]] = (
            True
        )
    return write_block(exponents, marks, levels[marks], chosen)
