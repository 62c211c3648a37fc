"""Plays a .kpk as three.js does with the player's tracks, beside the glTF animation that it is of.

The player makes a key of each sample, at a time of 32 bits. three.js joins the keys by slerp and by
straight lines, and may show any moment between them.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Floats, Mask, norms
from ...encoders.digits import coarsest_header
from ...formats.gltf.tracks import CUBIC, Track, aligned, single, slerp
from ...jobs import Job
from ...measure.bound import Bound
from ...measure.meter import ErrorMeter, Measurement, join_measurements
from ...motion.clip import Clip, nearest
from ...motion.curve import CONSTANT, ON_KEY
from ...motion.kinematics import forward
from ...pipeline.attempt import Attempt, Finding
from ..gltf.check import ROUNDED_LENGTHS, stretch_of
from .rig import Rig
from .timing import key_seconds, step_seconds

PARTS = 6  # Where bones turn quickly, each gap between two samples is measured in so many parts.
# Between two samples an error bulges in proportion to the angle that bones turn. Up to this change
# in a quaternion it stays under 1%, and a gap in n parts takes n² times as much.
SLIGHT_TURN = 0.005
UNSEEN = 0.005  # The share by which an error may be larger beside the times that are measured.
NEAR_KEY = 2e-3  # In frames. A sample this near to a key of the source is measured on that key.
SAMPLES_AT_ONCE = 2000
PROBES = 32  # Poses on which the lengths of limbs are taken.
MAX_STRETCH_SHARE = 0.5  # Of the tolerance. A source that is further off than that is left to it.


@dataclass(frozen=True, eq=False)
class Source:
    """A glTF animation, with its tracks in the order of the clip's channels."""

    rig: Rig
    tracks: list[Track]

    @property
    def is_curved(self) -> bool:
        """Whether it has a spline, which straight lines between samples can only come near to."""
        return any(track.interpolation == CUBIC and not track.constant for track in self.tracks)

    def at(self, seconds: Floats) -> Floats:
        """Give the values (channels, seconds). A track that only rounding moves is constant."""
        rows = []
        for track in self.tracks:
            values = self.rig.channel_values(
                track, track.at(seconds[: 1 if track.constant else None])
            )
            if track.path == "rotation":
                values = aligned(values)
            rows.append(np.broadcast_to(values, (len(values), len(seconds))))
        return np.vstack(rows)


class ThreePlayer:
    """The pipeline's last word on a clip whose request has a `Source`."""

    def play(
        self, attempts: Sequence[Attempt], fresh: Collection[Attempt]
    ) -> Job[Mapping[Attempt, Finding]]:
        """Measure each new result, whose clip is what its bytes decode to."""
        findings = {}
        for attempt in attempts:
            if attempt not in fresh:
                continue
            request = attempt.request
            bound = yield from attempt.bound()
            result = attempt.result.clip
            shift = coarsest_header(bound)[1] if request.makes_bytes and request.is_bounded else 0.0
            shift += _stretch(bound, request.source)
            measurement = yield from measure_playback(bound, request.source, result, shift)
            findings[attempt] = Finding.of(bound, measurement)
        return findings


def _stretch(bound: Bound, source: Source) -> float:
    """Give about the most that three.js moves a point by using 16-bit quaternions as they are.

    It does that to the source, whose quaternions are then not quite of unit length.
    """
    clip = bound.clip
    shares = np.zeros(len(clip.skeleton))
    for track in source.tracks:
        off = np.abs(np.square(norms(track.values)) - 1).max()
        if track.path == "rotation" and ROUNDED_LENGTHS[0] < off < ROUNDED_LENGTHS[1]:
            shares[source.rig.posed[track.node]] = stretch_of(track.values).max()
    if not shares.any():
        return 0.0
    outline = bound.body.only(bound.body.outline)
    world = forward(clip, clip.values[:, :: len(clip.times) // PROBES + 1]).world
    points = outline.carried(world)
    moves = np.zeros(points.shape[1:])
    for node in np.flatnonzero(shares):
        moved = clip.skeleton.moved_by[outline.owners, node, None]
        moves += shares[node] * moved * norms(points - world[:, node, None, 3])
    return min(float(moves.max()), MAX_STRETCH_SHARE * float(bound.node_tolerances.min()))


def measure_playback(
    bound: Bound, source: Source, result: Clip, shift: float = 0.0
) -> Job[Measurement]:
    """Measure a result at all times. `shift` is what rounding outside the clip may add."""
    # Contacts count on frames alone, where the method has held them.
    bound = replace(bound, contacts=None, rounding=bound.rounding + shift)
    result = replace(result, values=result.at(result.times))
    seconds, between = _measured_seconds(source, result)
    steps = _steps(result)
    measurements = []
    for start in range(0, max(len(seconds) - 1, 1), SAMPLES_AT_ONCE):
        own = seconds[start : start + SAMPLES_AT_ONCE + 1]
        meter = ErrorMeter.at(bound, own * result.fps, source.at(own))
        measurements.append((yield from meter.read(_played(result, steps, own))))
    measurement = join_measurements(measurements)
    margin = 1 + UNSEEN * between
    return replace(
        measurement,
        distances=measurement.distances * margin + shift,
        relative_errors=measurement.relative_errors * margin,
    )


def _measured_seconds(source: Source, result: Clip) -> tuple[Floats, Mask]:
    """List the keys of both, the last moment before each step, and moments between all those."""
    keys = key_seconds(source.tracks)
    near = NEAR_KEY / result.fps + keys[-1] * 2**-21
    samples = result.times / result.fps
    samples = samples[np.abs(keys[nearest(keys, samples)] - samples) > near]
    corners = np.union1d(np.union1d(keys, samples), step_seconds(source.tracks) - near)

    turning = np.isin(result.props, ("rotation", "scale"))
    changes = np.abs(np.diff(result.values[turning], append=result.values[turning, -1:]))
    gaps = np.searchsorted(result.times, (corners[:-1] + corners[1:]) / 2 * result.fps) - 1
    turns = changes.max(axis=0, initial=0)[gaps.clip(0)]
    parts = np.clip(np.ceil(np.sqrt(turns / SLIGHT_TURN)), 1, PARTS)
    if source.is_curved:
        parts[:] = PARTS
    parts[np.diff(corners) < 2 * near] = 1
    ends = np.append(0, np.cumsum(parts))
    seconds = np.interp(np.arange(ends[-1] + 1), ends, corners)
    return seconds, ~np.isin(np.arange(len(seconds)), ends)


def _steps(clip: Clip) -> Mask:
    """Mark (channels, samples) the values that last until the very next sample."""
    steps = np.zeros(clip.values.shape, bool)
    for channel, curve in enumerate(clip.curves or ()):
        keys = np.searchsorted(curve.times, clip.times + ON_KEY, "right") - 1
        steps[channel] = (curve.interpolation[keys] == CONSTANT) & (keys >= 0)
    return steps


def _played(clip: Clip, steps: Mask, seconds: Floats) -> Floats:
    """Give the values (channels, seconds) that three.js shows."""
    times = single(clip.times / clip.fps)
    before = np.clip(np.searchsorted(times, seconds, "right") - 1, 0, len(times) - 1)
    after = np.minimum(before + 1, len(times) - 1)
    gaps = times[after] - times[before]
    shares = np.clip((seconds - times[before]) / np.where(gaps > 0, gaps, np.inf), 0, 1)
    first = clip.values[:, before]
    second = np.where(steps[:, before], first, clip.values[:, after])
    values = first + (second - first) * shares
    for components in clip.rotation_channels.values():
        rows = [components[index] for index in range(4)]
        values[rows] = slerp(first[rows], second[rows], shares)
    return values
