"""The pipeline's player for FBX files. It measures the keys as they will be stored."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...arrays import Floats, Mask
from ...formats.fbx.nodes import ROTATION
from ...jobs import Job
from ...measure.body import SHELL, TAIL, VERTEX
from ...measure.bound import Bound
from ...measure.meter import (
    STRETCH_SAMPLES,
    ErrorMeter,
    Measurement,
    join_measurements,
    split_times,
)
from ...measure.sensitivity import deviation_limits, measure_sensitivities
from ...motion.curve import Curve
from ...pipeline.attempt import Attempt, Finding
from .blends import BLENDER, READERS, THREE, RotationBlend, held_between_keys, key_times, on_lines
from .clips import LIMIT_SLACK, Binding, TakeClip
from .delivery import Delivery, deliver

# The shares of a point's limit by which it may be moved by rounding one channel, and by the way in
# which a reader blends one rotation. Several of each add up along a limb.
ROUNDING_SHARE = 0.01
DETOUR_SHARE = 0.18


@dataclass(eq=False)
class FbxPlayer:
    """Each request's source is a `TakeClip`."""

    for_all_readers: bool  # Whether the keys must also hold in readers that ignore tangents.
    deliveries: dict[TakeClip, Delivery] = field(default_factory=dict)  # The latest of each take.
    _sensitivities: dict[TakeClip, Floats] = field(default_factory=dict)

    def play(
        self, attempts: Sequence[Attempt], fresh: Collection[Attempt]
    ) -> Job[Mapping[Attempt, Finding]]:
        """Make the keys of each fresh result, and measure them as each reader plays them."""
        findings = {}
        for attempt in (each for each in attempts if each in fresh):
            source = attempt.request.source
            self.deliveries.pop(source, None)
            pairs = zip(attempt.result.clip.as_curves(), source.clip.as_curves(), strict=True)
            # Before its first fit, an attempt is only played to see what its stored keys leave.
            if attempt.fits and not all(result.same_keys(own) for result, own in pairs):
                bound = yield from attempt.bound()
                self.deliveries[source] = yield from self._deliver(attempt, bound)
                measurement = yield from self._measure(source, bound)
                findings[attempt] = Finding.of(bound, measurement)
        return findings

    def _deliver(self, attempt: Attempt, bound: Bound) -> Job[Delivery]:
        source, clip = attempt.request.source, bound.clip
        if source not in self._sensitivities:
            everything = np.arange(len(clip.channels))
            self._sensitivities[source] = yield from measure_sensitivities(bound, everything)
        sensitivities = np.maximum(self._sensitivities[source], 1e-12)
        steps = (bound.node_tolerances / sensitivities).min(axis=1)
        steps = ROUNDING_SHARE * np.minimum(steps, deviation_limits(bound, sensitivities))
        # Nothing may change outside a frame range, not even by rounding.
        if not attempt.request.is_bounded or attempt.request.settings.frame_range:
            steps[:] = 0

        max_detours: dict[Binding, Floats] = {}
        if self.for_all_readers:
            limits = _node_limits(attempt, bound)
            for binding in source.bindings:
                levers = sensitivities[binding.rows].max(axis=0)
                moved = np.flatnonzero(levers >= 1e-3 * levers.max())
                max_detours[binding] = DETOUR_SHARE * (limits[moved] / levers[moved, None]).min(
                    axis=0
                )
        return deliver(source, attempt.result.clip, steps, max_detours)

    def _measure(self, source: TakeClip, bound: Bound) -> Job[Measurement]:
        """Return the worst of all readers.

        One that ignores tangents is compared with how it plays the source, on the whole frames.
        Between those it does not show the source's own way either.
        """
        before = source.clip.as_curves()
        after = self.deliveries[source].curves
        limits = np.hstack([binding.limits for binding in source.bindings])
        stretches = []
        for start, end in split_times(bound, STRETCH_SAMPLES):
            meter = ErrorMeter.on_frames(bound, start, end)
            values = np.array([curve.at(meter.times) for curve in after])
            worst = yield from meter.read(values)
            limited = np.clip(values, *limits[:, :, None])  # The SDK does this, and ufbx does not.
            if np.abs(limited - values).max() > LIMIT_SLACK:
                _include(worst, (yield from meter.read(limited)), slice(None))
            frames = meter.times[meter.whole]
            for reader in READERS if self.for_all_readers and len(frames) else ():
                own = ErrorMeter.at(bound, frames, _as_played(reader, source, before, frames))
                yield None
                found = yield from own.read(_as_played(reader, source, after, frames))
                _include(worst, found, meter.whole)
            stretches.append(worst)
        return join_measurements(stretches)


def _include(worst: Measurement, other: Measurement, samples: Mask | slice) -> None:
    """Raise the errors in `worst`, on these of its samples, to those of another measurement."""
    worst.distances[:, samples] = np.maximum(worst.distances[:, samples], other.distances)
    errors = worst.relative_errors
    errors[:, samples] = np.maximum(errors[:, samples], other.relative_errors)


def _node_limits(attempt: Attempt, bound: Bound) -> Floats:
    """Return (nodes, samples): the least limit of each node's points, as tight as the fit's."""
    frames = bound.clip.times
    nodes = np.arange(len(bound.clip.skeleton))
    kinds = (np.full(len(nodes), kind) for kind in (SHELL, TAIL, VERTEX))
    limits = np.array([bound.node_limits(each, nodes, frames, None) for each in kinds]).min(axis=0)
    if allowance := attempt.allowance:
        limits = limits * allowance.nodes[:, None] * allowance.local_at(frames)
    return limits


def _as_played(reader: str, source: TakeClip, curves: Sequence[Curve], frames: Floats) -> Floats:
    """Return the values (channels, frames) that give the poses which a reader shows."""
    values = on_lines(curves, frames)
    nodes = source.rig.scene.nodes
    by_target: dict[int, list[Curve]] = {}
    for binding in source.bindings:
        by_target.setdefault(binding.track.target.id, []).extend(curves[binding.rows])
    for binding in source.bindings:
        own = curves[binding.rows]
        if all(curve.is_flat for curve in own):
            continue
        if binding.track.name != ROTATION:
            if reader == THREE:
                values[binding.rows] = held_between_keys(own, frames)
            continue
        # Blender converts a rotation wherever any property of its node has a key.
        times = key_times(by_target[binding.track.target.id] if reader == BLENDER else own)
        first, last = np.searchsorted(times, frames[[0, -1]])
        times = times[max(first - 1, 0) : last + 1]
        blend = RotationBlend.of(nodes, nodes.numbers[binding.track.target.id])
        turns = blend.matrices(reader, times, on_lines(own, times), frames)
        values[binding.rows] = blend.angles(turns)
    return values
