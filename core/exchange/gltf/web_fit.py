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
from scipy import ndimage

from ...arrays import Floats, Ints, norms
from ...formats.gltf.tracks import Track
from ...jobs import Job, part
from ...measure.body import SHELL, VERTEX
from ...measure.meter import Measurement
from ...motion.kinematics import forward
from .check import PlaybackCheck
from .track_errors import HeldPoints, JointSpace, TrackErrors
from .track_search import TrackChoice, TrackSearch, shared_lists

PASSES = 8
HEADROOM = 0.03  # Of each limit: for vertices that stand out of their bone's hull, and the like.
# The share of the limit that a joint may use if the bone there can turn to take up some of the
# error: at the root, and at the end of a limb.
JOINT_SHARES = (0.5, 0.8)
JOINT_WEIGHT = 2.0  # Of such a joint in a track's aim, since all that hangs from it counts on it.
# Taking up an error costs a child bits, so the tips of limbs may be only so many limits off before.
TIP_LIMITS, MOST_TIPS = 3, 4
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
    def __init__(self, check: PlaybackCheck, tracks: list[Track], free: list[int]) -> None:
        """The `free` tracks are still the source's, and the others are as they will be stored."""
        scene = check.sampled.scene
        self._check, self._tracks, self._skeleton = check, list(tracks), scene.skeleton
        self._nodes = {number: int(scene.numbers[tracks[number].node]) for number in free}
        self._free = sorted(free, key=lambda n: (self._nodes[n], _ORDER.index(tracks[n].path)))

        shell = np.vstack([np.eye(3), -np.eye(3)])
        own = [
            np.vstack([shell * radius, scene.meshes.hulls.get(node, np.zeros((0, 3)))])
            for node, radius in enumerate(check.radii)
        ]
        self._owners = np.repeat(np.arange(len(own)), [len(points) for points in own])
        self._local = np.hstack([np.vstack(own), np.ones((len(self._owners), 1))])

        rotations = (n for n in free if tracks[n].path == "rotation")
        turning = [self._nodes[n] for n in rotations if check.takes_any_key(tracks[n])]
        self._turning = np.isin(np.arange(len(own)), turning)
        depths = self._skeleton.moved_by @ self._turning.astype(int)
        deepest = (self._skeleton.moved_by * depths[:, None]).max(axis=0)
        self._joint_shares = np.interp(depths / np.maximum(deepest, 1), (0, 1), JOINT_SHARES)

    def run(self, spent: Floats) -> Job[tuple[list[Track], Measurement]]:
        """`spent` (nodes, samples) is the share of each limit that morph weights have used."""
        check, sampled = self._check, self._check.sampled
        start_values = yield from sampled.played(self._tracks)
        limits, choices = self._node_limits() * (1 - HEADROOM - spent), dict[int, TrackChoice]()
        # The stretch that the source's own rounding causes counts once a track is changed.
        copies = [replace(t) if n in self._nodes else t for n, t in enumerate(self._tracks)]
        slack = yield from check.stretches(copies)
        free = [self._tracks[number] for number in self._free]
        gains = [float(check.gains(track).max()) for track in free]
        shared = yield from shared_lists(free, gains, sampled.seconds[~sampled.between])
        watched = sampled.frames_and_middles()

        for attempt in range(PASSES):
            self._seconds = sampled.seconds[watched]
            self._source = yield from self._posed(sampled.clip.values[:, watched])
            self._start = yield from self._posed(start_values[:, watched])
            self._slack, self._limits = slack[:, watched], limits[:, watched]
            search = TrackSearch(self._seconds, np.flatnonzero(~sampled.between[watched]), shared)
            yield from part(self._pass(search, choices), 1 - 0.2**attempt, 1 - 0.2 ** (attempt + 1))
            tracks = [choices[n].track if n in choices else t for n, t in enumerate(self._tracks)]
            measurement = yield from check.measure(tracks)
            if measurement.holds:
                break
            failing = (measurement.relative_errors > 1).any(axis=0)
            limits[:, watched] = self._tightened(measurement.relative_errors[:, watched])
            if attempt > 0:  # A vertex may fail through any of its bones.
                limits[:, ndimage.maximum_filter1d(failing, 3)] *= 0.85**attempt
            watched |= failing
        return tracks, measurement

    def _posed(self, values: Floats) -> Job[Floats]:
        """(nodes, samples, 3, 4): world matrices."""
        world = np.empty((len(self._skeleton), values.shape[1], 3, 4))
        for samples in _slices(values.shape[1], NODE_SAMPLES_AT_ONCE // len(world)):
            poses = forward(self._check.sampled.clip, values[:, samples])
            world[:, samples] = poses.world.transpose(1, 3, 0, 2)
            yield None
        return world

    def _node_limits(self) -> Floats:
        """(nodes, samples)."""
        nodes = np.arange(len(self._skeleton))
        kinds = [np.full(len(nodes), kind) for kind in (SHELL, VERTEX)]
        return np.minimum(*(self._check.limits(kind, nodes, slice(None)) for kind in kinds))

    def _pass(self, search: TrackSearch, choices: dict[int, TrackChoice]) -> Job[None]:
        # For each node (samples, 3, 4): what the choices so far do to it, in the world.
        unmoved = np.tile(np.eye(3, 4), (len(self._seconds), 1, 1))
        self._motions: list[Floats] = [unmoved] * len(self._skeleton)
        for done, number in enumerate(self._free):
            node, track = self._nodes[number], self._tracks[number]
            points, below = self._points(done), np.flatnonzero(self._skeleton.moved_by[:, node])
            motion, reaches = self._motions[node], self._check.reaches[below, node, None]
            # A scale acts in the node's own space, and the others in its parent's.
            holder = node if track.path == "scale" else self._skeleton.parents[node]
            axes = motion[..., :3] @ self._start[holder, :, :, :3]
            joint = _moved(motion, self._start[node, :, :, 3:])
            sensitivity, pieces = (reaches / self._limits[below]).max(axis=0), []
            for at in _slices(len(sensitivity), POINT_SAMPLES_AT_ONCE // (len(points.nodes) + 20)):
                places = _moved(motion[at], _carried(self._start[:, at], points))
                errors, limits = places - _carried(self._source[:, at], points), points.limits.T[at]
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
                self._motions[other] = motion
            self._slack[below] += reaches * spreads
            yield (done + 1) / len(self._free)

    def _points(self, position: int) -> _Points:
        """What the track at this position in the order must hold."""
        skeleton, number = self._skeleton, self._free[position]
        node, path = self._nodes[number], self._tracks[number].path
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
        tips = tips[:: len(tips) // MOST_TIPS + 1] if path != "translation" else tips[:0]
        return _Points(
            np.concatenate([self._owners[own], joints, tips]),
            np.vstack([self._local[own], np.tile([0, 0, 0, 1], (len(joints) + len(tips), 1))]),
            np.vstack([own_limits, *joint_limits, TIP_LIMITS * limits[tips]]),
            np.repeat([1, JOINT_WEIGHT, 1], [int(own.sum()), len(joints), len(tips)]),
        )

    def _tightened(self, errors: Floats) -> Floats:
        """Limits that make the next pass do better wherever the check found `errors` over 1."""
        limits = self._limits.copy()
        for node in np.flatnonzero((errors > 1).any(axis=1)):
            at = np.flatnonzero(errors[node] > 1)
            drift = _after(self._motions[node][at], self._start[node, at]) - self._source[node, at]
            offsets = drift @ self._local[self._owners == node].T
            seen = norms(offsets.transpose(1, 0, 2)).max(axis=1) + self._slack[node, at]
            old = limits[node, at]
            limits[node, at] = np.clip(0.95 * seen / errors[node, at], old / 2, old * 0.95)
        return limits


def _slices(count: int, length: int) -> list[slice]:
    length = max(length, 1)
    return [slice(start, start + length) for start in range(0, count, length)]


def _moved(motion: Floats, places: Floats) -> Floats:
    """(samples, 3, points), by a motion (samples, 3, 4)."""
    return motion[..., :3] @ places + motion[..., 3:]


def _after(second: Floats, first: Floats) -> Floats:
    """The product of two affine matrices (samples, 3, 4)."""
    product = second[..., :3] @ first
    product[..., 3] += second[..., 3]
    return product


def _carried(world: Floats, points: _Points) -> Floats:
    """(samples, 3, points)."""
    found = np.empty((world.shape[1], 3, len(points.nodes)))
    for node in np.unique(points.nodes):
        own = points.nodes == node
        rows = world[node].reshape(-1, 4) @ points.local[own].T
        found[:, :, own] = rows.reshape(world.shape[1], 3, -1)
    return found
