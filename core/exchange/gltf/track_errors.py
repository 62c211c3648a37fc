"""How the points below a joint move when one track plays other values than its source.

A change is a shift, a small turn or a growth, in the space in which the track's values act. The
points' errors are taken as linear in it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Floats, norms
from ...formats.gltf.tracks import Track, aligned, unit
from .check import stretch_of

# Radians, or a share of a scale. Errors are linear only in small changes.
LARGEST_CHANGE = 0.1
# The share of any limit below a rotation that may go to how engines differ in playing it.
MAX_SPREAD = 0.3
SPARE = 0.1  # Of a limit: allowed beyond the aim's own error, where even that is near the limit.
_GENERATORS = {
    "rotation": np.array([np.cross(np.eye(3), axis) for axis in np.eye(3)]),
    "scale": np.array([np.diag(axis) for axis in np.eye(3)]),
}


@dataclass(frozen=True, eq=False)
class JointSpace:
    """Where a track's values act, on each sample."""

    path: str
    axes: Floats  # (samples, 3, 3): from that space to the world
    joint: Floats  # (samples, 3, 1)

    @cached_property
    def _inverse(self) -> Floats:
        """Zero where a scale of zero hides the node."""
        x, y, z = self.axes.transpose(2, 0, 1)
        rows = np.cross([y, z, x], [z, x, y]).transpose(1, 0, 2)
        volumes = np.einsum("si,si->s", x, rows[:, 0])
        return rows / np.where(np.abs(volumes) > 1e-30, volumes, np.inf)[:, None, None]

    def jacobian(self, arms: Floats) -> Floats:
        """Return (samples, 3 changes, 3, points), given the points' arms (samples, 3, points)."""
        if self.path == "translation":
            return self.axes.transpose(0, 2, 1)[..., None].repeat(arms.shape[2], 3).astype("f4")
        spins = self.axes[:, None] @ _GENERATORS[self.path] @ self._inverse[:, None]
        return (spins.reshape(-1, 9, 3).astype("f4") @ arms).reshape(len(arms), 3, 3, -1)

    def motion(self, change: Floats) -> Floats:
        """Return the exact motion (samples, 3, 4) of all below, for a change (samples, 3)."""
        motion = np.tile(np.eye(3, 4), (len(change), 1, 1))
        if self.path == "translation":
            motion[..., 3:] = self.axes @ change[..., None]
            return motion
        local = (change @ _GENERATORS[self.path].reshape(3, 9)).reshape(-1, 3, 3)
        if self.path == "rotation":  # Rodrigues' formula: a change is 2 sin(angle / 2) long.
            cosines = np.sqrt(np.maximum(1 - np.square(change).sum(axis=1) / 4, 0))
            local = cosines[:, None, None] * local + local @ local / 2
        spin = self.axes @ local @ self._inverse
        motion[..., :3] += spin
        motion[..., 3:] = -spin @ self.joint
        return motion


@dataclass(frozen=True, eq=False)
class HeldPoints:
    """What a track must keep within limits."""

    arms: Floats  # (samples, 3, points): from its joint
    errors: Floats  # (samples, 3, points): if the track stayed as it is
    limits: Floats  # (samples, points)
    weights: Floats  # (points,): in the aim
    sensitivity: Floats  # (samples,): the most limits that a radian moves anything below


class TrackErrors:
    """The points' errors on a run of samples, in limits."""

    def __init__(
        self, track: Track, seconds: Floats, space: JointSpace, points: HeldPoints
    ) -> None:
        count = len(seconds)
        self._rotation = track.path == "rotation"
        self._sensitivity = points.sensitivity
        self._source = aligned(track.at(seconds)) if self._rotation else track.at(seconds)
        # (samples, components, 3): from a difference in the values to a change.
        self._to_change = np.tile(np.eye(3), (count, 1, 1))
        if self._rotation:
            x, y, z, w = 2 * self._source
            self._to_change = np.array([[w, -z, y, -x], [z, w, -x, -y], [-y, x, w, -z]]).T.copy()
            by_components = track.at(seconds, by_components=True)
            by_components *= np.sign((by_components * self._source).sum(axis=0))
            self._blends_apart = by_components - self._source
        elif track.path == "scale":
            self._to_change /= self._source.T[:, None]

        # One more point stands for the change itself.
        arms = (points.arms / points.limits[:, None]).astype("f4")
        jacobian = np.zeros((count, 3, 3, arms.shape[2] + 1), "f4")
        jacobian[..., :-1] = space.jacobian(arms)
        if track.path == "translation":
            jacobian[..., :-1] /= points.limits[:, None, None]
        else:
            jacobian[..., -1] = np.eye(3) / LARGEST_CHANGE
        errors = np.zeros((count, 3, arms.shape[2] + 1), "f4")
        errors[..., :-1] = points.errors / points.limits[:, None]
        self._reach = np.sqrt(np.einsum("sip,sip->sp", arms, arms).max(axis=1))
        self._jacobian = jacobian.reshape(count, 3, -1)
        self._errors = errors.reshape(count, 1, -1)

        change = self._best_change(np.append(points.weights, 1).astype("f4"))
        sizes = np.square(self._to_change).sum(axis=1, keepdims=True)
        aim = self._source + (self._to_change / sizes * change).sum(axis=2).T
        self.aim = unit(aim) if self._rotation else aim  # (components, samples)
        moves = np.einsum("scip,scip->scp", jacobian, jacobian) * sizes.transpose(0, 2, 1)
        # The most limits that a unit of the values moves a point.
        self.gain = max(float(np.sqrt(moves.max())), 1e-9)

    def _best_change(self, weights: Floats) -> Floats:
        """Return (samples, 1, 3): the change that leaves the least weighted sum of squared errors.

        A point that is near its limit even then gets a wider one.
        """
        weighted = self._jacobian * np.tile(weights, 3)
        normal = (weighted @ self._jacobian.transpose(0, 2, 1)).astype(float)
        normal += np.eye(3) * (1e-6 * np.einsum("sii->s", normal) + 1e-30)[:, None, None]
        slopes = weighted @ self._errors.transpose(0, 2, 1)
        change = -np.linalg.solve(normal, slopes).transpose(0, 2, 1)
        offsets = (change.astype("f4") @ self._jacobian + self._errors).reshape(len(change), 3, -1)
        distances = np.sqrt(np.einsum("sip,sip->sp", offsets, offsets))[:, None]
        widenings = np.tile(np.maximum(distances + SPARE, 1), 3)
        self._jacobian /= widenings
        self._errors /= widenings
        return change

    def _distances(self, changes: Floats) -> Floats:
        """Return the worst error (samples, candidates) after changes (samples, candidates, 3)."""
        offsets = changes.astype("f4") @ self._jacobian
        offsets += self._errors
        offsets = offsets.reshape(*changes.shape, -1)
        return np.sqrt(np.einsum("scip,scip->psc", offsets, offsets, order="C").max(axis=0))

    def play(self, first: Floats, second: Floats, shares: Floats) -> tuple[Floats, Floats]:
        """Return changes (samples, candidates, 3), and spreads (samples, candidates) in radians.

        The arguments are (components, candidates, samples): the keys on either side of each sample.
        A spread is how differently some engine may play the same keys.
        """
        if self._rotation:
            stretches = stretch_of(first) * (1 - shares) + stretch_of(second) * shares
            step = second * np.sign(np.einsum("ics,ics->cs", first, second)) - first
            # Slerp is blending by components with other shares.
            angles = 2 * np.arcsin(np.minimum(norms(step) / 2, 1)) + 1e-12
            ahead = np.sin(shares * angles)
            behind = np.sin((1 - shares) * angles)
            steady = ahead / (ahead + behind)
            played = first + step * steady
            scales = np.sign(np.einsum("ics,is->cs", played, self._source)) / norms(played)
            played *= scales
            apart = step * ((shares - steady) * scales) - self._blends_apart[:, None]
            spreads = 2 * norms(apart) + stretches
        else:
            played = first + (second - first) * shares
            spreads = np.zeros(shares.shape)
        differences = (played - self._source[:, None]).transpose(2, 1, 0)
        return differences @ self._to_change, spreads.T

    def worst(self, changes: Floats, spreads: Floats) -> Floats:
        """Return each candidate's largest error, which holds if it is at most 1."""
        errors = self._distances(changes) + spreads * self._reach[:, None]
        return np.maximum(errors, spreads * self._sensitivity[:, None] / MAX_SPREAD).max(axis=0)
