"""Smoothness and noise, for any motion."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from ..arrays import Floats, norms
from .sampled import SampledMotion

# Balasubramanian and others, "On the analysis of movement smoothness".
ARC_HERTZ, ARC_FLOOR, ARC_PADDING = 20.0, 0.05, 8
# Both measures are for one movement. Over a whole take, jitter would even shorten the arc.
MOVEMENT_SECONDS = 1.0
# Noise is told from differences of this order, between samples that are about this far apart.
# Bodies hardly move at the 15 Hz to which those respond most.
NOISE_ORDER, NOISE_LAG_SECONDS = 6, 1 / 30
FEWEST_FRAMES = 16
MEDIAN_DEVIATE = 0.6745  # The median size of a normal deviate.
# The noisiest points decide, and their largest excursion is about this many times their mean one.
NOISY_QUANTILE, PEAK = 0.9, 2.5
LEAST_TOLERANCE = 1e-4  # Of the rig's size.


def smoothness(path: Floats, fps: float) -> tuple[float, float] | None:
    """Spectral arc length and log dimensionless jerk of a path (3, frames). More is smoother."""
    if path.shape[1] < 5:
        return None
    gaps = path.shape[1] - 1
    length = gaps // max(gaps // max(round(MOVEMENT_SECONDS * fps), 4), 1)
    pieces = sliding_window_view(path, length + 1, axis=1)[:, ::length]  # (3, pieces, frames)
    speeds = norms(np.diff(pieces))
    moves = speeds.max(axis=1) > 1e-9 * np.abs(path).max()
    if not moves.any():
        return None
    speeds, padded = speeds[moves], fft.next_fast_len(ARC_PADDING * length, real=True)
    spectra = np.abs(fft.rfft(speeds, padded))[:, : int(ARC_HERTZ / fps * padded) + 2]
    spectra /= spectra[:, :1]
    bins = np.arange(1, spectra.shape[1])
    ends = np.where(spectra[:, 1:] >= ARC_FLOOR, bins, 1).max(axis=1, keepdims=True)
    arcs = (np.hypot(1 / ends, np.diff(spectra)) * (bins <= ends)).sum(axis=1)
    squares = (np.diff(pieces[:, moves], 3) ** 2).sum(axis=(0, 2))
    jerks = length**3 / speeds.max(axis=1) ** 2 * squares
    return -float(arcs.mean()), -float(np.log(np.maximum(jerks, 1e-30)).mean())


def noise_levels(take: SampledMotion) -> Floats | None:
    """(points,): the noise of each measured point."""
    body, columns, count = take.body, take.columns, len(take.body.owners)
    if columns.shape[-1] < FEWEST_FRAMES:
        return None
    batches = np.array_split(np.arange(count), count // 32 + 1)
    paths = (body.only(np.isin(np.arange(count), points)).carried(columns) for points in batches)
    return np.concatenate([noise_of(own, take.clip.fps) for own in paths])


def noise_mm(take: SampledMotion) -> float | None:
    """Of all the points together."""
    levels = noise_levels(take)
    return None if levels is None else root_mean_square(levels) * 1000 * take.clip.metres_per_unit


def root_mean_square(values: Floats) -> float:
    return float(np.sqrt((values**2).mean()))


def noise_of(paths: Floats, fps: float, lag_seconds: float = NOISE_LAG_SECONDS) -> Floats:
    """(paths,): the root mean square noise of paths (components, paths, frames).

    This is the usual difference-based estimate. A difference of a high order cancels smooth
    motion, and the median over time keeps glitches and impacts out. Frames on which a value rests
    exactly, as a face's weight does at zero, say nothing of its noise and are not counted.
    """
    frames = paths.shape[-1]
    lag = int(np.clip(round(lag_seconds * fps), 1, max(frames // (2 * NOISE_ORDER), 1)))
    differences = paths
    for _ in range(NOISE_ORDER):
        differences = differences[..., lag:] - differences[..., :-lag]
    sizes = np.abs(differences) / math.sqrt(math.comb(2 * NOISE_ORDER, NOISE_ORDER))

    rests = paths[..., 2 * lag :] == paths[..., : -2 * lag]
    reach = frames - 2 * lag - sizes.shape[-1] + 1
    counted = ~sliding_window_view(rests, reach, axis=-1).any(axis=-1)
    counts = counted.sum(axis=-1, keepdims=True)
    ordered = np.sort(np.where(counted, sizes, np.inf), axis=-1)
    medians = np.take_along_axis(ordered, counts // 2, axis=-1)
    deviations = np.where(counts >= NOISE_ORDER, medians, 0)[..., 0] / MEDIAN_DEVIATE
    return np.sqrt((deviations**2).sum(axis=0))


def suggested_tolerance(levels: Floats, size: float) -> float:
    return max(PEAK * float(np.quantile(levels, NOISY_QUANTILE)), LEAST_TOLERANCE * size)
