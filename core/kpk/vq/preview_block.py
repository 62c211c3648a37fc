"""One `vq-preview` block: each curve as segments, with a shape from a codebook and a range each."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Ints
from ..binary import Reader, Writer, require
from ..lists import read_lists, write_lists
from ..steps import MOST_EXPONENT, step_sizes
from .shapes import SHAPES

SHAPE_UNIT = 1024
MOST_RANGE = 255  # Steps: the thesis's eight bits.
JOIN_SHARE = 3  # A join is blended over this part of a grid interval on each side: 5 frames of 15.
_SIGNED = (True, False, False, False, False)


def grid_points(length: int, intervals: int) -> Ints:
    return np.arange(intervals + 1) * (length - 1) // max(intervals, 1)


def shape_values(shapes: Floats, chosen: Ints | int, shares: Floats) -> Floats:
    """From 0 to 1, at `shares` of the way through the `chosen` shapes (shapes, points)."""
    places = shares * (shapes.shape[1] - 1)
    before = np.minimum(places.astype(np.int64), shapes.shape[1] - 2)
    entries = chosen * shapes.shape[1] + before
    return shapes.take(entries) + (places - before) * (
        shapes.take(entries + 1) - shapes.take(entries)
    )


@dataclass(frozen=True, eq=False)
class Segments:
    """Channel after channel. Each covers its samples but the last, where the next one starts."""

    channels: Ints
    starts: Ints  # Samples.
    ends: Ints

    def spread(self) -> tuple[Ints, Floats]:
        """For each of (channels, samples - 1), flat: its segment, and how far into it that is."""
        lengths = self.ends - self.starts
        owners = np.repeat(np.arange(len(lengths)), lengths)
        return owners, (np.arange(len(owners)) - (np.cumsum(lengths) - lengths)[owners]) / lengths[
            owners
        ]


def write_block(exponents: Ints, marks: np.ndarray, levels: Ints, shapes: Ints) -> bytes:
    """`marks` (channels, grid points) are the boundaries, and `levels` their values in steps."""
    writer, points = Writer(), np.nonzero(marks)[1]
    inner = np.flatnonzero(points > 0)
    ranges = levels[inner] - levels[inner - 1]
    moving = np.flatnonzero(ranges)
    # Rises and falls mostly take turns, so a direction is coded as whether it repeats the last.
    repeats = np.diff(np.append(False, ranges[moving] > 0).astype(np.int64)) == 0
    writer.count(marks.shape[1] - 1, len(inner), len(moving))
    writer.row(exponents)
    gaps = points[inner] - points[inner - 1] - 1
    lists = [levels[points == 0], gaps, np.abs(ranges), repeats, shapes[moving]]
    write_lists(writer, lists, _SIGNED)
    return bytes(writer.data)


def decode_block(data: bytes, channels: int, length: int) -> Floats:
    reader = Reader(data)
    intervals = reader.count("the grid's size", length - 1, min(length - 1, 1))
    count = reader.count("the number of segments", channels * intervals, channels * bool(intervals))
    moving = reader.count("the number of shapes", count)
    steps = step_sizes(reader.row("a step", channels, -MOST_EXPONENT, MOST_EXPONENT))[:, None]
    lengths = [channels, count, count, moving, moving]
    firsts, gaps, ranges, repeats, chosen = read_lists(reader, lengths, _SIGNED)
    reader.finish()
    if not intervals:
        return firsts[:, None] * steps
    reached = np.cumsum(gaps + 1)
    owners, starts = np.divmod(reached - gaps - 1, intervals)
    whole = reached[-1] == channels * intervals and (starts + gaps < intervals).all()
    require(whole and np.count_nonzero(ranges) == moving, "a block's segments do not add up")
    require(ranges.max() <= MOST_RANGE and chosen.max(initial=0) < len(SHAPES), "a bad segment")

    grid, shapes = grid_points(length, intervals), np.zeros(count, np.int64)
    shapes[ranges > 0] = chosen
    ranges[ranges > 0] *= 2 * (np.cumsum(repeats == 0) % 2) - 1
    before = np.cumsum(ranges) - ranges
    levels = before + (firsts - before[starts == 0])[owners]
    segments = Segments(owners, grid[starts], grid[starts + gaps + 1])
    own, shares = segments.spread()
    values = np.empty((channels, length))
    rises = shape_values(np.array(SHAPES) / SHAPE_UNIT, shapes[own], shares)
    values[:, :-1] = (levels[own] + ranges[own] * rises).reshape(channels, -1)
    values[:, -1] = (levels + ranges)[segments.ends == length - 1]
    reach = ((length - 1) // intervals + 1) // JOIN_SHARE
    if reach > 1:
        _blend(values, owners[starts > 0, None], segments.starts[starts > 0, None], reach)
    return values * steps


def _blend(values: Floats, rows: Ints, joins: Ints, reach: int) -> None:
    """Replace the samples around each join by a Hermite curve, so that no kink shows."""
    first, last = values[rows, joins - reach], values[rows, joins + reach]
    out = (first - values[rows, joins - reach - 1]) * (2 * reach)
    back = (values[rows, joins + reach + 1] - last) * (2 * reach)
    u = np.arange(1, 2 * reach) / (2 * reach)
    curve = (
        first + (last - first) * (u * u * (3 - 2 * u)) + (out * (1 - u) - back * u) * (u * (1 - u))
    )
    values[rows, joins + np.arange(1 - reach, reach)] = curve
