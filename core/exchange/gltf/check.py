"""The check that a result keeps the bound of its animation in any engine.

Engines differ in two ways. Some blend rotations by slerp and others by components, so a result is
measured against its source in both ways. And some use a quaternion as it is stored, so that one
which rounding has made longer or shorter stretches all that hangs from it.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...arrays import Floats, Ints, Mask, norms
from ...formats.gltf.tracks import LINEAR, Track
from ...jobs import Job
from ...measure.bound import Bound
from ...measure.meter import ErrorMeter, Measurement
from ...motion.kinematics import forward
from .sampled import SampledAnimation

UNSEEN = 0.01  # The share by which an error may be larger between two samples than on them.
PROBES = 32  # Poses on which the lengths of limbs are taken.
# A quaternion's squared length is off by more than the first of these only in 16 bits, and by more
# than the second only in a file that counts on engines to mend it.
ROUNDED_LENGTHS = (1e-6, 1e-4)
# Between keys that are an angle apart, the two blends differ by up to this times its cube.
BLEND_CUBE = 1 / 230
MAX_BLEND_SHARE = 0.4  # Of a limit. A gap between keys with more is called wide.


def stretch_of(quaternions: Floats) -> Floats:
    """Return the most that each one's length moves a point, as a share of the point's distance."""
    return 2 * np.abs(np.square(norms(quaternions)) - 1) * norms(quaternions[:3])


@dataclass(frozen=True, eq=False)
class PlaybackCheck:
    """Measures tracks against their source, and tells the searches how errors spread."""

    sampled: SampledAnimation
    bound: Bound
    # (channels, samples): the source, in an engine that blends so. All engines play splines alike,
    # so those are held to the source as the specification plays it, and this is None.
    by_components: Floats | None

    @classmethod
    def of(cls, sampled: SampledAnimation, bound: Bound, splines: bool) -> Job["PlaybackCheck"]:
        """Make the check for a result of `splines`, or else of lines."""
        if splines:
            return cls(sampled, bound, None)
        return cls(sampled, bound, (yield from sampled.played(sampled.tracks, by_components=True)))

    def within(self, window: slice) -> "PlaybackCheck":
        """Return the same check on some of the samples."""
        sampled, clip = self.sampled, self.sampled.clip
        if len(clip.times[window]) == len(clip.times):
            return self
        clip = replace(clip, times=clip.times[window], values=clip.values[:, window])
        seconds, between = sampled.seconds[window], sampled.between[window]
        sampled = replace(sampled, clip=clip, seconds=seconds, between=between)
        by_components = None if self.by_components is None else self.by_components[:, window]
        return PlaybackCheck(sampled, self.bound, by_components)

    def limits(self, kinds: Ints, nodes: Ints, samples: Mask | slice) -> Floats:
        """Return the limits (points, samples) of points of these kinds on these nodes."""
        times = self.sampled.clip.times[samples]
        between = self.sampled.between[samples]
        limits = self.bound.node_limits(kinds, nodes, times, None)
        limits[:, between] = self._plain_bound.node_limits(kinds, nodes, times[between], None)
        return limits

    @cached_property
    def _plain_bound(self) -> Bound:
        """Contacts count on frames alone."""
        return replace(self.bound, contacts=None)

    @cached_property
    def _meters(self) -> list[ErrorMeter]:
        """One meter for slerp, and one for blending by components."""
        clip = self.sampled.clip
        sources = [each for each in (clip.values, self.by_components) if each is not None]
        return [ErrorMeter.at(self._plain_bound, clip.times, values) for values in sources]

    @cached_property
    def scales(self) -> Floats:
        """(nodes,): the most that each one's own space is enlarged in the world."""
        return np.maximum(norms(self._world[:, :, :3]).max(axis=(1, 2)), self.sampled.scene.scales)

    @cached_property
    def _world(self) -> Floats:
        """(3, nodes, 4, a few samples): world matrices."""
        clip = self.sampled.clip
        return forward(clip, clip.values[:, :: len(clip.times) // PROBES + 1]).world

    @cached_property
    def rigid_points(self) -> tuple[Ints, Floats]:
        """The node (points,) and the place in it (points, 3) of points that stand for the body.

        They are the body's own points around the joints, and the hull of each node's vertices.
        """
        body = self.bound.body
        hulls = self.sampled.scene.meshes.hulls
        owners = [np.full(len(hull), node) for node, hull in hulls.items()]
        owners.insert(0, body.owners[: len(body.joint_points)])
        return np.concatenate(owners), np.vstack([body.joint_points, *hulls.values()])

    @cached_property
    def reaches(self) -> Floats:
        """(nodes, nodes): about the farthest that the row's points get from the column's joint.

        It is 0 where the column's node does not move them.
        """
        skeleton = self.sampled.scene.skeleton
        places = self._world[:, :, 3]
        lengths = norms(places - places[:, skeleton.parents]).max(axis=1)
        from_root = skeleton.moved_by[:, 1:] @ lengths[1:]
        owners, local = self.rigid_points
        radii = np.zeros(len(skeleton))
        np.maximum.at(radii, owners, norms(local.T))
        return skeleton.moved_by * ((from_root + radii * self.scales)[:, None] - from_root)

    def gains(self, track: Track) -> Floats:
        """Return about how many tolerances (nodes,) a unit of the track's values moves each by."""
        skeleton = self.sampled.scene.skeleton
        node = self.sampled.scene.numbers[track.node]
        if track.path == "translation":
            moves = skeleton.moved_by[:, node] * self.scales[skeleton.parents[node]]
        elif track.path == "rotation":
            moves = 2 * self.reaches[:, node]
        else:
            moves = self.reaches[:, node] / max(np.abs(track.values).min(), 1e-9)
        return moves / self.bound.node_tolerances

    def widest_turn(self, track: Track) -> float:
        """Return the angle between two keys of a rotation from which their gap is wide."""
        gain = max(float(self.gains(track).max()), 1e-9)
        return float(np.cbrt(2 * MAX_BLEND_SHARE / BLEND_CUBE / gain))

    def wide_gaps(self, track: Track) -> Floats:
        """Return (gaps, 2): the seconds at which a source track's wide gaps start and end.

        A key inside one would change how it is blended by components.
        """
        if track.path != "rotation" or track.interpolation != LINEAR or self.by_components is None:
            return np.zeros((0, 2))
        gaps = np.stack([track.times[:-1], track.times[1:]], axis=1)
        return gaps[track.turns > self.widest_turn(track)]

    def takes_any_key(self, track: Track) -> bool:
        """Return whether no frame lies inside a wide gap of this source track."""
        frames = self.sampled.seconds[~self.sampled.between]
        return bool((np.diff(np.searchsorted(frames, self.wide_gaps(track))) <= 1).all())

    def stretches(self, tracks: list[Track]) -> Job[Floats]:
        """Return (nodes, samples): what the lengths of quaternions may add to each one's error.

        The source's count too where a track has changed, as an engine shows them in its place.
        """
        seconds = self.sampled.seconds
        shares = np.zeros((len(self.reaches), len(seconds)))
        for track, source in zip(tracks, self.sampled.tracks, strict=True):
            if track.path == "rotation" and track is not source:
                for each in (track, source):
                    off = np.abs(np.square(norms(each.values)) - 1).max()
                    if ROUNDED_LENGTHS[0] < off < ROUNDED_LENGTHS[1]:
                        node = self.sampled.scene.numbers[track.node]
                        shares[node] += np.interp(seconds, each.times, stretch_of(each.values))
                yield None
        return self.reaches @ shares if shares.any() else shares

    def measure(self, tracks: list[Track]) -> Job[Measurement]:
        """Measure the worst that any engine makes of tracks that stand for the source's."""
        by_slerp = yield from self.sampled.played(tracks)
        readings = [(yield from self._meters[0].read(by_slerp))]
        if self.by_components is not None:
            values = yield from self.sampled.played(tracks, by_components=True, start=by_slerp)
            readings.append((yield from self._meters[1].read(values)))
        distances, errors, point_errors = (
            np.max([getattr(reading, name) for reading in readings], axis=0)
            for name in ("distances", "relative_errors", "point_errors")
        )
        if self._contact_meter:
            frames = ~self.sampled.between
            planted = yield from self._contact_meter.read(by_slerp[:, frames])
            errors[:, frames] = np.maximum(errors[:, frames], planted.relative_errors)
        stretches = yield from self.stretches(tracks)
        errors = errors + stretches / self.bound.node_tolerances[:, None]
        return replace(
            readings[0],
            distances=(distances + stretches) * (1 + UNSEEN),
            relative_errors=errors * (1 + UNSEEN),
            point_errors=point_errors,
        )

    @cached_property
    def _contact_meter(self) -> ErrorMeter | None:
        if self.bound.contacts is None or not self.bound.contacts.any():
            return None
        clip = self.sampled.clip
        frames = ~self.sampled.between
        return ErrorMeter.at(self.bound, clip.times[frames], clip.values[:, frames])
