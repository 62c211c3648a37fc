"""The one measure of error: each point's distance from its source, over its limit.

A dense skin is measured exactly wherever it matters: near its limit, and at the largest error of
all. Elsewhere an upper bound from `clusters.py` stands in, so no figure is ever too small.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints, Mask, norms
from ..jobs import Job, run
from ..motion.clip import Clip, merge_times, nearest
from ..motion.kinematics import forward
from .body import VERTEX
from .bound import POINT_SAMPLES_AT_ONCE, Bound
from .clusters import VertexClusters

# The source's points are kept between readings up to this many points x samples.
KEPT_POINT_SAMPLES = 12_000_000
STRETCH_SAMPLES = 2000
CLUSTERS_AT_ONCE = 32  # Measured exactly between two pauses.
# A cluster is measured exactly if its bound is over this share of its limit, on a frame and on a
# half frame, unless its bone is known to be so far over that it makes no difference.
NEAR_LIMIT, NEAR_HALF_LIMIT, FAR_OVER = 0.9, 0.5, 2
# A vertex within its limit is worth watching only if its error is this many times the outline's.
CLEAR_LEAD = 1.08
LOST = 1e3  # The relative error of a point that is nowhere, as after a quaternion of no length.


def relative_errors_of(offsets: Floats, limits: Floats) -> Floats:
    """(points, samples), from the points' offsets from their sources (3, points, samples).

    Searches steer by this on the few points that they watch. An `ErrorMeter` has the last word.
    """
    errors = norms(offsets) / limits
    if not np.isfinite(errors.max(initial=0)):
        errors[~np.isfinite(errors)] = LOST
    return errors


@dataclass(frozen=True, eq=False)
class Measurement:
    """Distances are in the clip's units. A relative error is a distance over its limit."""

    times: Floats  # (samples,)
    between: Mask  # (samples,): the half frames
    distances: Floats  # (nodes, samples): each node's largest; zero on half frames
    relative_errors: Floats  # (nodes, samples)
    # (points,): each point's largest where it is the worst of its node, which is the one to watch
    point_errors: Floats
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
class _SourcePiece:
    """The source on some samples, as columns (3, columns, samples) that the points are linear in.

    Where Blender has to pose a character, the columns are the points themselves.
    """

    columns: Floats
    whole: Ints  # Which of the samples are whole frames,
    before: Ints  # and for each sample, which of those is the last up to it.
    between: Mask
    limits: Floats  # (points that are always measured, samples)
    bends: Floats  # (those points, half frames): what the source's own curvature leaves open

    def from_chords(self, result: Floats, samples: Ints) -> Floats:
        """On half frames: the result, less the middle of the frames on either side."""
        first, second = self.whole[self.before[samples]], self.whole[self.before[samples] + 1]
        return result[..., samples] - (self.columns[..., first] + self.columns[..., second]) / 2

    def quarter_bends(self, frames: Ints) -> Floats:
        """A quarter of the second difference on these of the whole frames. The ends have none."""
        inner = (frames > 0) & (frames < len(self.whole) - 1)
        last, this, following = (
            self.columns[..., self.whole[frames + k * inner]] for k in (-1, 0, 1)
        )
        return (last - 2 * this + following) / 4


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
        self._clusters = bound.body.clusters
        self._exact = (
            bound.body.outline if self._clusters else np.ones(len(bound.body.owners), bool)
        )
        self._body = bound.body.only(self._exact)
        count = len(self._body.owners)
        step = max(POINT_SAMPLES_AT_ONCE // (2 * count), 8)
        cuts = [0, *np.flatnonzero(whole)[step:-2:step].tolist(), len(times) - 1]
        self._pieces = [slice(a, b + 1) for a, b in itertools.pairwise(cuts)]
        self._keeps = count * len(times) <= KEPT_POINT_SAMPLES
        self._sources: dict[int, _SourcePiece] = {}

    @classmethod
    def on_frames(cls, bound: Bound, start: float = -np.inf, end: float = np.inf) -> "ErrorMeter":
        """For Blender: every whole frame, source key time and half frame from `start` to `end`."""
        clip = bound.clip
        samples = clip.times[(clip.times >= start) & (clip.times <= end)]
        frames = np.arange(np.ceil(samples[0]), np.floor(samples[-1]) + 1)
        times = merge_times(samples, frames[:-1] + 0.5)
        whole = np.zeros(len(times), bool)
        whole[nearest(times, frames)] = True
        return cls(bound, times, bound.original.at(times), whole, ~np.isin(times, samples))

    @classmethod
    def on_samples(cls, bound: Bound, samples: slice = slice(None)) -> "ErrorMeter":
        """For an engine, which may play any time: each of the clip's samples has the full limit."""
        return cls.at(bound, bound.clip.times[samples], bound.clip.values[:, samples])

    @classmethod
    def at(cls, bound: Bound, times: Floats, values: Floats | None = None) -> "ErrorMeter":
        """At any times, each with the full limit."""
        values = bound.original.at(times) if values is None else values
        return cls(bound, times, values, np.ones(len(times), bool), np.zeros(len(times), bool))

    def read(self, values: Floats) -> Job[Measurement]:
        """`values` (channels, samples) are the result's, at `self.times`."""
        measurements, largest = [], 0.0
        for piece in self._pieces:
            source = self._sources.get(piece.start)
            if source is None:
                source = self._source(piece, (yield from self._columns(self.source_values, piece)))
            if self._keeps:
                self._sources[piece.start] = source
            result = yield from self._columns(values, piece)
            yield None
            measurements.append((yield from self._read_piece(piece, source, result, largest)))
            largest = max(largest, float(measurements[-1].distances.max()))
            yield None
        return join_measurements(measurements)

    def read_poses(self, source_world: Floats, result_world: Floats) -> Measurement:
        """From the nodes' world matrices at `self.times`, for two files that share no channels."""
        measurements = []
        for piece in self._pieces:
            values, times = self.source_values[:, piece], self.times[piece]
            source, result = (
                self._body.columns(world[..., piece], values, times)
                for world in (source_world, result_world)
            )
            job = self._read_piece(piece, self._source(piece, source), result, 0)
            measurements.append(run(job))
        return join_measurements(measurements)

    def _columns(self, values: Floats, piece: slice) -> Job[Floats]:
        body, times, values = (
            self._body,
            self.times[piece],
            values[:, piece].astype(self.bound.dtype),
        )
        if body.character.evaluate:
            return (yield from body.points(values, times))
        return body.columns(forward(body.clip, values).world, values, times)

    def _points(self, columns: Floats) -> Floats:
        return columns if self._body.character.evaluate else self._body.carried(columns)

    def _source(self, piece: slice, columns: Floats) -> _SourcePiece:
        whole, between = self.whole[piece], self.between[piece]
        before = np.cumsum(whole) - 1
        bends: Floats = np.zeros(0)
        if between.any():
            bends = bend_allowance(self._points(columns[:, :, whole]), before[between])
        limits = self.bound.limits(self._body, self.times[piece], between)
        return _SourcePiece(columns, np.flatnonzero(whole), before, between, limits, bends)

    def _read_piece(
        self, piece: slice, source: _SourcePiece, result: Floats, largest: float
    ) -> Job[Measurement]:
        """`largest` is the largest distance that other pieces have."""
        body, between = self._body, source.between
        distances = norms(self._points(result - source.columns))
        if between.any():
            to_chord = norms(self._points(source.from_chords(result, np.flatnonzero(between))))
            distances[:, between] = np.minimum(distances[:, between], to_chord) - source.bends
        distances[np.isnan(distances)] = np.inf
        errors = distances / source.limits
        per_node = body.largest_per_node(errors)
        point_errors = np.zeros(len(self._exact), errors.dtype)
        point_errors[self._exact] = (errors * (errors == per_node[body.owners])).max(axis=1)
        measurement = Measurement(
            self.times[piece],
            between,
            np.where(between, 0, body.largest_per_node(distances)),
            per_node,
            point_errors,
            distances[body.kinds != VERTEX][:, source.whole].mean(axis=0, dtype=float),
        )
        if self._clusters:
            yield from self._add_clusters(self._clusters, measurement, source, result, largest)
        return measurement

    def _add_clusters(
        self,
        clusters: VertexClusters,
        known: Measurement,
        source: _SourcePiece,
        result: Floats,
        largest: float,
    ) -> Job[None]:
        """Raises what is `known` from the outline to cover all the other vertices."""
        owners, between = clusters.owners, source.between
        limits = self.bound.node_limits(np.full(len(owners), VERTEX), owners, known.times, between)
        change: Floats = result - source.columns
        distances = np.nan_to_num(clusters.bounds(change), nan=np.inf)
        errors, so_far = distances / limits, known.relative_errors[owners]
        exact = (errors > np.where(between, NEAR_HALF_LIMIT, NEAR_LIMIT)) & (so_far < FAR_OVER)
        exact |= (distances > max(largest, float(known.distances.max()))) & ~between
        exact &= errors > so_far

        worst = np.zeros(
            exact.shape, np.int64
        )  # Where a cluster is measured exactly: which vertex.
        halves = np.flatnonzero(between & exact.any(axis=0))
        change = _by_column(change)
        # Three samples for each half frame: from the chord, and the bends on either side.
        bends = [source.quarter_bends(source.before[halves] + k) for k in (0, 1)]
        on_halves = _by_column(np.concatenate([source.from_chords(result, halves), *bends], axis=2))
        thirds = len(halves) * np.arange(3)[:, None]
        for done, number in enumerate(np.flatnonzero(exact.any(axis=1))):
            if done % CLUSTERS_AT_ONCE == 0:
                yield None
            cluster, samples = clusters.clusters[number], np.flatnonzero(exact[number])
            own, limit = cluster.distances(change, samples), limits[number, samples]
            near = between[samples] & (own.max(axis=0) > NEAR_HALF_LIMIT * limit)
            if near.any():
                at = thirds + halves.searchsorted(samples[near])
                found = cluster.distances(on_halves, at.ravel()).reshape(-1, *at.shape)
                to_chord, before, after = found.swapaxes(0, 1)
                own[:, near] = np.minimum(own[:, near], to_chord) - np.maximum(before, after)
            distances[number, samples] = own.max(axis=0)
            worst[number, samples] = cluster.vertices[own.argmax(axis=0)]

        nodes, starts = np.unique(owners, return_index=True)
        per_node = np.maximum.reduceat(np.nan_to_num(distances, nan=np.inf), starts)
        known.distances[nodes] = np.maximum(known.distances[nodes], np.where(between, 0, per_node))
        known.relative_errors[nodes] = np.maximum(
            known.relative_errors[nodes], per_node / limits[starts]
        )
        errors = distances / limits
        leads = exact & (errors >= known.relative_errors[owners])
        leads &= errors > np.minimum(CLEAR_LEAD * so_far, np.maximum(so_far, 1))
        vertex_errors = known.point_errors[-len(self.bound.body.vertices) :]
        np.maximum.at(vertex_errors, worst[leads], errors[leads])


def _by_column(columns: Floats) -> Floats:
    """(columns, 3, samples), as a cluster takes them."""
    return np.ascontiguousarray(columns.transpose(1, 0, 2), np.float32)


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
