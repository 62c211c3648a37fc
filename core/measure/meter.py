"""The one measure of error: each point's distance from its source, over its limit."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints, Mask, norms
from ..jobs import Job
from ..motion.clip import Clip, merge_times, nearest
from .body import VERTEX
from .bound import POINT_SAMPLES_AT_ONCE, Bound

# The source's points are kept between readings up to this many points x samples.
KEPT_POINT_SAMPLES = 12_000_000
STRETCH_SAMPLES = 2000
LOST = 1e3  # The relative error of a point that is nowhere, as after a quaternion of no length.


def relative_errors_of(offsets: Floats, limits: Floats) -> Floats:
    """(points, samples), from the points' offsets from their sources (3, points, samples).

    Searches steer by this on the few points that they watch. An `ErrorMeter` has the last word.
    """
    return np.nan_to_num(norms(offsets) / limits, copy=False, nan=LOST, posinf=LOST)


@dataclass(frozen=True, eq=False)
class Measurement:
    """Distances are in the clip's units. A relative error is a distance over its limit."""

    times: Floats  # (samples,)
    between: Mask  # (samples,): the half frames
    distances: Floats  # (nodes, samples): each node's largest; zero on half frames
    relative_errors: Floats  # (nodes, samples)
    point_errors: Floats  # (points,): each point's largest
    frame_means: Floats  # (whole frames,): over the joints' points

    @property
    def holds(self) -> bool:
        return bool(self.relative_errors.max() <= 1)

    @property
    def shares_of_worst(self) -> Floats:
        """Stands in for relative errors where the aim was a size, so that nothing is a limit."""
        return self.distances / (float(self.distances.max()) or 1.0)


def join_measurements(measurements: Sequence[Measurement]) -> Measurement:
    """One reading from those of consecutive stretches, each starting on the last one's end."""

    def joined(name: str) -> np.ndarray:
        parts = [getattr(measurement, name) for measurement in measurements]
        return np.concatenate([parts[0], *(part[..., 1:] for part in parts[1:])], axis=-1)

    point_errors = np.array([measurement.point_errors for measurement in measurements]).max(axis=0)
    times, between, means = joined("times"), joined("between"), joined("frame_means")
    return Measurement(
        times, between, joined("distances"), joined("relative_errors"), point_errors, means
    )


@dataclass(frozen=True, eq=False)
class _SourcePoints:
    points: Floats  # (3, points, samples)
    chords: Floats  # (3, points, half frames): midway between the frames on either side
    bends: Floats  # (points, half frames): what the source's own curvature leaves open


class ErrorMeter:
    """Measures all of a body's points, on given samples.

    On a half frame the distance is to the source or to its chord, whichever is nearer, less a
    quarter of the source's second difference there: a smooth curve through the same frames leaves
    the chord by half of that.
    """

    def __init__(
        self, bound: Bound, times: Floats, source_values: Floats, whole: Mask, between: Mask
    ) -> None:
        """`whole` marks the whole frames among the `times`, and `between` the half frames."""
        self.bound, self.times, self.source_values = bound, times, source_values
        self.whole, self.between = whole, between
        count = len(bound.body.owners)
        step = max(POINT_SAMPLES_AT_ONCE // (2 * count), 8)
        cuts = [0, *np.flatnonzero(whole)[step:-2:step].tolist(), len(times) - 1]
        self._pieces = [slice(a, b + 1) for a, b in itertools.pairwise(cuts)]
        self._keeps = count * len(times) <= KEPT_POINT_SAMPLES
        self._sources: dict[int, _SourcePoints] = {}

    @classmethod
    def on_frames(cls, bound: Bound, start: float = -np.inf, end: float = np.inf) -> "ErrorMeter":
        """For Blender: every whole frame, source key time and half frame from `start` to `end`."""
        clip = bound.clip
        samples = clip.times[(clip.times >= start) & (clip.times <= end)]
        frames = np.arange(np.ceil(samples[0]), np.floor(samples[-1]) + 1)
        times = merge_times(samples, frames[:-1] + 0.5)
        whole = np.zeros(len(times), bool)
        whole[nearest(times, frames)] = True
        return cls(bound, times, clip.at(times), whole, ~np.isin(times, samples))

    @classmethod
    def on_samples(cls, bound: Bound, samples: slice = slice(None)) -> "ErrorMeter":
        """For an engine, which may play any time: each of the clip's samples has the full limit."""
        times, values = bound.clip.times[samples], bound.clip.values[:, samples]
        return cls(bound, times, values, np.ones(len(times), bool), np.zeros(len(times), bool))

    def read(self, values: Floats) -> Job[Measurement]:
        """`values` (channels, samples) are the result's, at `self.times`."""
        measurements = []
        for piece in self._pieces:
            source = self._sources.get(piece.start) or (yield from self._source(piece))
            if self._keeps:
                self._sources[piece.start] = source
            measurements.append((yield from self._read_piece(piece, source, values[:, piece])))
            yield None
        return join_measurements(measurements)

    def _source(self, piece: slice) -> Job[_SourcePoints]:
        times, values = self.times[piece], self.source_values[:, piece].astype(self.bound.dtype)
        points = yield from self.bound.body.points(values, times)
        frames = points[:, :, self.whole[piece]]
        before = np.cumsum(self.whole[piece])[self.between[piece]] - 1
        chords = (frames[:, :, before] + frames[:, :, before + 1]) / 2
        return _SourcePoints(points, chords, bend_allowance(frames, before))

    def _read_piece(self, piece: slice, source: _SourcePoints, values: Floats) -> Job[Measurement]:
        body, times, between = self.bound.body, self.times[piece], self.between[piece]
        points = yield from body.points(values.astype(self.bound.dtype), times)
        distances = norms(points - source.points)
        to_chord = norms(points[:, :, between] - source.chords)
        distances[:, between] = np.minimum(distances[:, between], to_chord) - source.bends
        distances = np.nan_to_num(distances, copy=False, nan=np.inf)
        relative_errors = distances / self.bound.limits(body, times, between)
        joints = body.kinds != VERTEX
        means = distances[joints][:, self.whole[piece]].mean(axis=0, dtype=float)
        largest = np.where(between, 0, body.largest_per_node(distances))
        return Measurement(
            times,
            between,
            largest,
            body.largest_per_node(relative_errors),
            relative_errors.max(1),
            means,
        )


def bend_allowance(frames: Floats, before: Ints) -> Floats:
    """(points, n): for the half frames after frames `before`, of points (3, points, frames)."""
    bend = np.zeros(frames.shape[1:], frames.dtype)
    if frames.shape[2] > 2:
        bend[:, 1:-1] = norms(np.diff(frames, 2, axis=2)) / 4
    return np.maximum(bend[:, before], bend[:, before + 1])


def split_times(bound: Bound, longest: int) -> list[tuple[float, float]]:
    """Equal stretches of at most about `longest` samples, which meet on whole frames."""
    times = bound.clip.times
    count = -(-len(times) // longest)
    inner = np.unique(np.round(times[np.arange(1, count) * len(times) // count]))
    cuts = [times[0], *inner[(inner > times[0]) & (inner < times[-1])], times[-1]]
    return [(float(a), float(b)) for a, b in itertools.pairwise(cuts)]


def measure_clip(bound: Bound, result: Clip) -> Job[Measurement]:
    """Read a whole result, a stretch at a time so that memory stays flat."""
    stretches, measurements = split_times(bound, STRETCH_SAMPLES), []
    for start, end in stretches:
        meter = ErrorMeter.on_frames(bound, start, end)
        measurements.append((yield from meter.read(result.at(meter.times))))
        yield len(measurements) / len(stretches)
    return join_measurements(measurements)
