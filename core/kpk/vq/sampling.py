"""Which frames are I-frames, how that is stored, and how B-frames are interpolated from them."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...arrays import Floats, Ints
from ..binary import Reader, Writer, require
from ..lists import read_lists, write_lists

FIXED, GAPS, DYADIC = range(3)  # How the frames are stored.
STORED_AS = {"fixed": FIXED, "adaptive": GAPS, "hybrid": GAPS, "dyadic": DYADIC}
HYBRID_SECONDS = 2.0
EDGE_SHARE = 8  # An adaptive cut stays this part of its interval from the ends, to bound the work.
SAMPLE_PULL = 0.02  # Draws a fitted I-frame to its own sample, so that a short gap cannot swing it.


def priorities(samples: Floats, sampling: str, rate: float) -> Floats:
    """(samples,): the squared error, summed over its interval, below which a frame is an I-frame.

    Intervals are split until none is left: `dyadic` in the middle, the others at the worst frame.
    """
    samples, count = np.ascontiguousarray(samples.T, np.float32), samples.shape[1]
    frames = np.unique([0, count - 1])
    if sampling == "hybrid":
        frames = np.union1d(frames, np.arange(0, count, max(round(HYBRID_SECONDS * rate), 1)))
    found, every = np.full(count, np.inf), np.arange(count)
    starts, ends = frames[:-1], frames[1:]
    while (wide := ends - starts > 1).any():
        starts, ends = starts[wide], ends[wide]
        inner = ends - starts - 1
        firsts, owners = np.cumsum(inner) - inner, np.repeat(every[: len(inner)], inner)
        offsets = every[: inner.sum()] - firsts[owners] + 1
        shares = (offsets / (inner + 1)[owners]).astype(np.float32)[:, None]
        off = samples[starts[owners] + offsets] - samples[starts][owners]
        off -= shares * (samples[ends] - samples[starts])[owners]
        errors = np.einsum("sc,sc->s", off, off).astype(float)
        cuts = (starts + ends) // 2
        if sampling != "dyadic":
            edge = (inner // EDGE_SHARE)[owners]
            allowed = (offsets > edge) & (offsets <= inner[owners] - edge)
            cuts = starts + offsets[np.lexsort((-errors, ~allowed, owners))[firsts]]
        found[cuts] = np.minimum(
            np.add.reduceat(errors, firsts), np.minimum(found[starts], found[ends])
        )
        starts, ends = np.append(starts, cuts), np.append(cuts, ends)
    return found


def evenly(count: int, length: int) -> Ints:
    return np.arange(count) * (length - 1) // max(count - 1, 1)


def write_frames(writer: Writer, frames: Ints, kind: int) -> None:
    writer.count(kind, len(frames))
    if kind == GAPS:
        write_lists(writer, [np.diff(frames) - 1], [False])
    elif kind == DYADIC:  # Level by level, whether each interval with a middle is split.
        starts, ends, splits = frames[:1], frames[-1:], [frames[:0]]
        while (wide := ends - starts > 1).any():
            splits.append(np.isin((starts + ends)[wide] // 2, frames).astype(np.int64))
            starts, ends = _halves(starts[wide][splits[-1] > 0], ends[wide][splits[-1] > 0])
        writer.count(sum(map(len, splits)))
        write_lists(writer, [np.concatenate(splits)], [False])


def read_frames(reader: Reader, length: int) -> Ints:
    kind = reader.count("a sampling", DYADIC)
    count = reader.count("the number of I-frames", length, min(length, 2))
    frames = evenly(count, length)
    if kind == GAPS:
        frames = np.append(0, np.cumsum(read_lists(reader, [count - 1], [False])[0] + 1))
    elif kind == DYADIC:
        splits = read_lists(reader, [reader.count("a tree's size", length)], [False])[0]
        starts, ends, found = frames[:1], frames[-1:], [frames[[0, -1]]]
        while (wide := ends - starts > 1).any():
            require(wide.sum() <= len(splits), "a tree ends too early")
            split, splits = splits[: wide.sum()] > 0, splits[wide.sum() :]
            starts, ends = _halves(starts[wide][split], ends[wide][split])
            found.append(starts)
        frames = np.unique(np.concatenate(found))
    require(len(frames) == count and frames[-1] == length - 1, "its I-frames do not add up")
    return frames


def _halves(starts: Ints, ends: Ints) -> tuple[Ints, Ints]:
    middles = (starts + ends) // 2
    return np.stack([starts, middles], 1).ravel(), np.stack([middles, ends], 1).ravel()


def basis(frames: Ints, spline: bool) -> tuple[Ints, Floats]:
    """(terms, samples): the I-frames that make each sample, and their weights.

    The spline is Catmull and Rom's: a frame's slope is that from the one before to the one after.
    """
    last, samples = len(frames) - 1, np.arange(frames[-1] + 1)
    start = np.clip(np.searchsorted(frames, samples, "right") - 1, 0, max(last - 1, 0))
    before, end, after = (np.clip(start + shift, 0, last) for shift in (-1, 1, 2))
    gap = np.maximum(frames[end] - frames[start], 1)
    u = (samples - frames[start]) / gap
    if not spline:
        return np.array([start, end]), np.array([1 - u, u])
    rise = u * u * (3 - 2 * u)
    out = u * (1 - u) * (1 - u) * gap / np.maximum(frames[end] - frames[before], 1)
    back = u * u * (1 - u) * gap / np.maximum(frames[after] - frames[start], 1)
    return np.array([before, start, end, after]), np.array(
        [-out, 1 - rise + back, rise + out, -back]
    )


def interpolate(values: Floats, frames: Ints, spline: bool) -> Floats:
    """(I-frames, channels) to (samples, channels). Term by term, alike on every platform."""
    samples = np.zeros((frames[-1] + 1, values.shape[1]))
    for chosen, weights in zip(*basis(frames, spline), strict=True):
        samples += values[chosen] * weights[:, None]
    return samples


def fit(samples: Floats, frames: Ints, spline: bool) -> tuple[Floats, float]:
    """The I-frames' values that come nearest to (samples, channels), and the squared error left."""
    chosen, weights = basis(frames, spline)
    rows = np.tile(np.arange(len(samples)), len(chosen))
    matrix = sparse.csr_matrix(
        (weights.ravel(), (rows, chosen.ravel())), (len(samples), len(frames))
    )
    normal = (matrix.T @ matrix + SAMPLE_PULL * sparse.identity(len(frames))).tocsc()
    values = splu(normal).solve(matrix.T @ samples + SAMPLE_PULL * samples[frames])
    return values, float(((matrix @ values - samples) ** 2).sum())
