"""Chooses each track's keys and bits together, for the smallest download.

Objective: the fewest bytes after meshopt and gzip, counting the JSON of each new list of times.
Constraint: every point stays within its limit as decoded, however an engine blends rotations.
Method: closed-loop quantization, greedily from the root outward. A track aims at the values that
best take up the error of all above it. Of some lists of key times, each on some grids, it gets the
cheapest that holds the points which no later track can move, and leaves room at the joints which
one can. It looks at some of the samples and points, and a `PlaybackCheck` has the last word.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Floats, Ints, Mask
from ...formats.gltf.tracks import Track
from ...jobs import Job
from ...measure.body import SHELL, TAIL, VERTEX
from ...measure.meter import Measurement
from ...motion.kinematics import forward
from .check import PlaybackCheck
from .track_errors import HeldPoints, JointSpace, TrackErrors
from .track_search import TrackChoice, TrackSearch, shared_lists

HEADROOM = 0.03  # Of each limit: for vertices that stand out of their bone's hull, and the like.
# The share of the limit that a joint may use if the bone there can turn to take up some of the
# error: at the root, and at the end of a limb.
JOINT_SHARES = (0.5, 0.8)
JOINT_WEIGHT = 2.0  # Of such a joint in a track's aim, since all that hangs from it counts on it.
# Taking up an error costs a child bits, so the tips of limbs may be only so many limits off before.
TIP_LIMITS, MAX_TIPS = 3, 4
SHARED_POINTS = 0.7  # Of the limit, on points that a later location or scale must hold too.
NODE_SAMPLES_AT_ONCE, POINT_SAMPLES_AT_ONCE = 50_000, 30_000
_ORDER = ("translation", "rotation", "scale")  # Among one node's tracks.


@dataclass(frozen=True, eq=False)
class _Points:
    nodes: Ints  # (points,)
    local: Floats  # (points, 4), each in its node's space
    limits: Floats  # (points, samples)
    weights: Floats  # (points,)


class WebFit:
    """Each run starts from the choices of the one before, and keeps those that still hold."""

    def __init__(self, check: PlaybackCheck, free: list[int]) -> None:
        scene, tracks = check.sampled.scene, check.sampled.tracks
        self._check = check
        self._tracks = tracks
        self._skeleton = skeleton = scene.skeleton
        self._nodes = {number: int(scene.numbers[tracks[number].node]) for number in free}
        self._free = sorted(free, key=lambda n: (self._nodes[n], _ORDER.index(tracks[n].path)))
        self._owners, local = check.rigid_points
        self._local = np.hstack([local, np.ones((len(local), 1))])
        self._choices: dict[int, TrackChoice] = {}
        self._shared: list[Mask] = []
        self._watched = check.sampled.frames_and_middles()

        rotations = (n for n in free if tracks[n].path == "rotation")
        turning = [self._nodes[n] for n in rotations if check.takes_any_key(tracks[n])]
        self._turning = np.isin(np.arange(len(skeleton)), turning)
        depths = skeleton.moved_by @ self._turning.astype(np.int64)
        deepest = (skeleton.moved_by * depths[:, None]).max(axis=0)
        self._joint_shares = np.interp(depths / np.maximum(deepest, 1), (0, 1), JOINT_SHARES)

    def run(self, tracks: list[Track], shares: Floats) -> Job[tuple[list[Track], Measurement]]:
        """Fit the free `tracks` to `shares` (nodes, samples) of the limits, and no others."""
        check, sampled, watched = self._check, self._check.sampled, self._watched
        if not self._shared:
            free = [tracks[number] for number in self._free]
            gains = [float(check.gains(track).max()) for track in free]
            self._shared = yield from shared_lists(free, gains, sampled.seconds[~sampled.between])
        # The stretch that the source's own rounding causes counts once a track is changed.
        copies = [replace(t) if n in self._nodes else t for n, t in enumerate(tracks)]
        self._slack = (yield from check.stretches(copies))[:, watched]
        self._limits = (self._node_limits() * shares * (1 - HEADROOM))[:, watched]
        self._seconds = sampled.seconds[watched]
        self._source = yield from self._posed(sampled.clip.values[:, watched])
        self._start = yield from self._posed((yield from sampled.played(tracks))[:, watched])

        search = TrackSearch(self._seconds, np.flatnonzero(~sampled.between[watched]), self._shared)
        yield from self._choose_all(search)
        fitted = {number: choice.track for number, choice in self._choices.items()}
        tracks = [fitted.get(number, track) for number, track in enumerate(tracks)]
        measurement = yield from check.measure(tracks)
        self._watched = watched | (measurement.relative_errors > 1).any(axis=0)
        return tracks, measurement

    def _posed(self, values: Floats) -> Job[Floats]:
        """Return the world matrices (nodes, samples, 3, 4)."""
        world = np.empty((len(self._skeleton), values.shape[1], 3, 4))
        for samples in _slices(values.shape[1], NODE_SAMPLES_AT_ONCE // len(world)):
            poses = forward(self._check.sampled.clip, values[:, samples])
            world[:, samples] = poses.world.transpose(1, 3, 0, 2)
            yield None
        return world

    def _node_limits(self) -> Floats:
        """Return the tightest limit (nodes, samples) of each node's points."""
        nodes = np.arange(len(self._skeleton))
        kinds = [np.full(len(nodes), kind) for kind in (SHELL, TAIL, VERTEX)]
        return np.array([self._check.limits(kind, nodes, slice(None)) for kind in kinds]).min(0)

    def _choose_all(self, search: TrackSearch) -> Job[None]:
        """Choose for each track in turn, from the root outward."""
        choices = self._choices
        # For each node (samples, 3, 4): what the choices so far do to it, in the world.
        unmoved = np.tile(np.eye(3, 4), (len(self._seconds), 1, 1))
        motions: list[Floats] = [unmoved] * len(self._skeleton)
        for done, number in enumerate(self._free):
            node, track = self._nodes[number], self._tracks[number]
            points = self._points(done)
            below = np.flatnonzero(self._skeleton.moved_by[:, node])
            motion = motions[node]
            reaches = self._check.reaches[below, node, None]
            # A scale acts in the node's own space, and the others in its parent's.
            holder = node if track.path == "scale" else self._skeleton.parents[node]
            axes = motion[..., :3] @ self._start[holder, :, :, :3]
            joint = _moved(motion, self._start[node, :, :, 3:])
            sensitivity = (reaches / self._limits[below]).max(axis=0)
            pieces = []
            for at in _slices(len(sensitivity), POINT_SAMPLES_AT_ONCE // (len(points.nodes) + 20)):
                places = _moved(motion[at], _carried(self._start[:, at], points))
                errors = places - _carried(self._source[:, at], points)
                limits = points.limits.T[at]
                held = HeldPoints(
                    places - joint[at], errors, limits, points.weights, sensitivity[at]
                )
                space = JointSpace(track.path, axes[at], joint[at])
                pieces.append((at, TrackErrors(track, self._seconds[at], space, held)))
                yield None
            choices[number], changes, spreads = yield from search.choose(
                track, pieces, choices.get(number)
            )
            motion = _after(JointSpace(track.path, axes, joint).motion(changes), motion)
            for other in below:
                motions[other] = motion
            self._slack[below] += reaches * spreads
            yield (done + 1) / len(self._free)

    def _points(self, position: int) -> _Points:
        """Return the points that the track at this position in the order must hold."""
        skeleton = self._skeleton
        number = self._free[position]
        node = self._nodes[number]
        path = self._tracks[number].path
        later = np.zeros(len(skeleton), bool)
        later[[self._nodes[n] for n in self._free[position + 1 :]]] = True
        below = skeleton.moved_by[:, node]
        turning = self._turning & later & below
        if path != "translation":
            turning[node] = False
        beyond = skeleton.moved_by[:, turning].any(axis=1)
        limits = np.maximum(self._limits - self._slack, self._limits / 4)

        own = (below & ~beyond)[self._owners]
        shared = skeleton.moved_by[:, later & below].any(axis=1)[self._owners[own], None]
        own_limits = limits[self._owners[own]] * np.where(shared, SHARED_POINTS, 1)
        joints = np.flatnonzero(turning & ~beyond[skeleton.parents])
        joint_limits = [
            limits[skeleton.moved_by[:, joint]].min(axis=0) * self._joint_shares[joint]
            for joint in joints
        ]
        tips = np.flatnonzero(beyond & ~np.isin(np.arange(len(skeleton)), skeleton.parents))
        tips = tips[:: len(tips) // MAX_TIPS + 1] if path != "translation" else tips[:0]
        return _Points(
            np.concatenate([self._owners[own], joints, tips]),
            np.vstack([self._local[own], np.tile([0, 0, 0, 1], (len(joints) + len(tips), 1))]),
            np.vstack([own_limits, *joint_limits, TIP_LIMITS * limits[tips]]),
            np.repeat([1, JOINT_WEIGHT, 1], [int(own.sum()), len(joints), len(tips)]),
        )


def _slices(count: int, length: int) -> list[slice]:
    length = max(length, 1)
    return [slice(start, start + length) for start in range(0, count, length)]


def _moved(motion: Floats, places: Floats) -> Floats:
    """Move places (samples, 3, points) by a motion (samples, 3, 4)."""
    return motion[..., :3] @ places + motion[..., 3:]


def _after(second: Floats, first: Floats) -> Floats:
    """Multiply two affine matrices (samples, 3, 4)."""
    product = second[..., :3] @ first
    product[..., 3] += second[..., 3]
    return product


def _carried(world: Floats, points: _Points) -> Floats:
    """Return where the world matrices put the points, as (samples, 3, points)."""
    found = np.empty((world.shape[1], 3, len(points.nodes)))
    for node in np.unique(points.nodes):
        own = points.nodes == node
        rows = world[node].reshape(-1, 4) @ points.local[own].T
        found[:, :, own] = rows.reshape(world.shape[1], 3, -1)
    return found
