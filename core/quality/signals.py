"""Smoothness and noise, for any motion."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from ..arrays import Floats, norms
from .sampled import SampledMotion

# Balasubramanian and others, "On the analysis of movement smoothness".
ARC_HERTZ, ARC_FLOOR, ARC_PADDING = 20.0, 0.05, 8
# Both measures are for one movement. Over a whole take, jitter would even shorten the arc.
MOVEMENT_SECONDS = 1.0
# Bodies hardly move faster than this, nor is anything slower than this share of the rate noise.
MOTION_HERTZ, MOTION_SHARE = 15.0, 0.3
BAND = 1.5  # The noise under the motion is taken to be as dense as from there up to this multiple.
STEEPNESS = 16
BLOCK_FRAMES, FEWEST_FRAMES = 40, 16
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
    body, world, count = take.body, take.played.world, len(take.body.owners)
    if world.shape[-1] < FEWEST_FRAMES:
        return None
    batches = np.array_split(np.arange(count), count // 32 + 1)
    paths = (body.only(np.isin(np.arange(count), points)).carried(world) for points in batches)
    return np.concatenate([noise_of(own, take.clip.fps) for own in paths])


def noise_mm(take: SampledMotion) -> float | None:
    """Of all the points together."""
    levels = noise_levels(take)
    return None if levels is None else root_mean_square(levels) * 1000 * take.clip.metres_per_unit


def root_mean_square(values: Floats) -> float:
    return float(np.sqrt((values**2).mean()))


def noise_of(paths: Floats, fps: float) -> Floats:
    """(paths,): the root mean square noise of paths (components, paths, frames).

    Medians over time keep glitches and impacts out.
    """
    frames = paths.shape[-1]
    cutoff = 2 * min(MOTION_HERTZ / fps, MOTION_SHARE)
    pitch = np.arange(frames) / frames / cutoff
    high = 1 - 1 / (1 + pitch**STEEPNESS)
    band = high / (1 + (pitch / BAND) ** STEEPNESS)
    blocks, spectrum, powers = max(frames // BLOCK_FRAMES, 3), fft.dct(paths, norm="ortho"), []
    for response in (high, band):
        squares = (fft.idct(spectrum * response, norm="ortho") ** 2).sum(axis=0)
        means = (
            squares[:, : frames - frames % blocks].reshape(len(squares), blocks, -1).mean(axis=2)
        )
        powers.append(np.median(means, axis=1))
    return np.sqrt(powers[0] + powers[1] * (1 - (high**2).mean()) / (band**2).mean())


def suggested_tolerance(levels: Floats, size: float) -> float:
    return max(PEAK * float(np.quantile(levels, NOISY_QUANTILE)), LEAST_TOLERANCE * size)
