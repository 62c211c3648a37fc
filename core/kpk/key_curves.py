"""Reduced keys, stored exactly: times as run lengths, handles as what a guess misses."""

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..motion.clip import MAX_SAMPLES, MAX_VALUE, nearest
from ..motion.curve import BEZIER, Curve
from ..motion.handles import handles
from .binary import Reader, Writer, require
from .lists import read_lists, write_lists

ALIGNED, STRICT, APPROXIMATE, ON_KEYS = range(4)  # How a curve's handles are guessed.
# By curve: keys, style, extrapolation. By key: run, interpolation, and six 32-bit floats.
_SIGNED = (False,) * 5 + (True,) * 6


def _ranks(values: Floats) -> Ints:
    """32-bit floats as whole numbers in the same order."""
    bits = values.astype(np.float32).view(np.int32).astype(np.int64)
    return np.where(bits < 0, -(bits & 0x7FFFFFFF), bits)


def _floats(ranks: Ints) -> Floats:
    require((np.abs(ranks) < _ranks(np.array(MAX_VALUE))).all(), "a key is out of range")
    return np.abs(ranks).astype(np.int32).view(np.float32).astype(float) * np.where(
        ranks < 0, -1, 1
    )


def _guesses(keys: Floats, firsts: Mask, styles: Ints) -> Floats:
    """(4, keys): the right handles' frames and values, then the left ones'."""
    back, out = np.where(
        styles == STRICT, handles(keys, firsts, True), handles(keys, firsts, False)
    )
    out[1] *= styles != ALIGNED
    guesses = np.vstack([keys + out * (styles != ON_KEYS), keys - back * (styles != ON_KEYS)])
    return np.clip(guesses, -MAX_VALUE, MAX_VALUE)


def _mirrored(keys: Floats, found: Floats) -> Floats:
    """The left handles' values that are in line with the right handles."""
    slopes = (found[1] - keys[1]) / np.maximum(found[0] - keys[0], 1e-9)
    return np.clip(keys[1] + slopes * (found[2] - keys[0]), -MAX_VALUE, MAX_VALUE)


def write_curves(curves: list[Curve], times: Floats) -> bytes:
    counts = np.array([len(curve) for curve in curves])
    starts = np.cumsum(counts) - counts
    firsts = np.isin(np.arange(counts.sum()), starts)
    ranks = _ranks(np.hstack([np.hstack([c.keys, c.right, c.left]).T for c in curves]))
    keys, found = np.split(_floats(ranks), [2])
    tries = []
    for style in range(ON_KEYS + 1):
        guesses = _guesses(keys, firsts, np.full(len(firsts), style))
        guesses[3] = _mirrored(keys, found) if style == ALIGNED else guesses[3]
        tries.append(ranks[2:] - _ranks(guesses))
    bits = np.log2(1 + np.abs(np.array(tries))).sum(axis=1)
    styles = np.add.reduceat(bits, starts, axis=1).argmin(axis=0)
    samples, writer = nearest(times, keys[0]), Writer()
    lists = [counts - 1, styles, np.array([curve.extrapolates for curve in curves])]
    lists += [np.where(firsts, samples, np.diff(samples, prepend=0))]
    lists += [np.concatenate([curve.interpolation for curve in curves])]
    lists += [ranks[0] - _ranks(times[samples]), np.diff(ranks[1], prepend=0)]
    writer.count(len(firsts))
    write_lists(writer, [*lists, *np.choose(np.repeat(styles, counts), tries)], _SIGNED)
    return bytes(writer.data)


def read_curves(data: bytes, times: Floats, channels: int) -> list[Curve]:
    reader = Reader(data)
    most = min(2 * channels * (len(times) + 8), MAX_SAMPLES)
    total = reader.count("the number of keys", most, channels)
    lists = read_lists(reader, [channels] * 3 + [total] * 8, _SIGNED)
    reader.finish()
    counts, styles, extrapolates, runs, kinds, *misses = lists
    counts = counts + 1
    require(counts.sum() == total and styles.max() <= ON_KEYS, "its keys do not add up")
    require(kinds.max() <= BEZIER and runs.max() < len(times), "a key is out of range")
    starts, styles = np.cumsum(counts) - counts, np.repeat(styles, counts)
    firsts = np.isin(np.arange(total), starts)
    samples = np.cumsum(runs) - np.repeat((np.cumsum(runs) - runs)[starts], counts)
    require(samples.max() < len(times), "a key lies past the end")
    keys = _floats(np.array([_ranks(times[samples]) + misses[0], np.cumsum(misses[1])]))
    require((firsts[1:] | (np.diff(keys[0]) > 0)).all(), "its keys are out of order")
    guesses = _guesses(keys, firsts, styles)
    found = _floats(_ranks(guesses[:3]) + misses[2:5])
    last = np.where(styles == ALIGNED, _mirrored(keys, found), guesses[3])
    rows = np.vstack([keys, found, _floats(_ranks(last) + misses[5])]).T
    parts = zip(np.split(rows, starts[1:]), np.split(kinds, starts[1:]), extrapolates, strict=True)
    return [Curve(r[:, :2], r[:, 4:], r[:, 2:4], k.astype(np.uint8), bool(e)) for r, k, e in parts]
