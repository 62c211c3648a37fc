"""The weighted error of all channels together, near the present pose."""

import numpy as np

from ..arrays import Floats, Ints
from ..motion.kinematics import Poses
from .body import Body
from .jacobian import Jacobian, JointTree
from .linear import MOST_LINEAR_CHANNELS, LinearJacobian, LinearModel
from .sensitivity import rigid_channels

# A sensitivity is that of a node's farthest point; this is the mean square over all of them.
SENSITIVITY_SPREAD = 0.5
# A channel can be idle in one pose and not in the next, as a quaternion's W is near rest.
LEAST_SENSITIVITY = 0.1
REDUNDANCY_SAMPLES = 6
REDUNDANCY_CHANNELS = 600  # Above this, inverting the matrices is no longer quick.
MOST_LINEAR_ENTRIES = 30_000_000  # Slopes x samples. Beyond it, each channel is fitted by itself.


class Quadratic:
    """Rigid channels act together, so that a child can take up its parent's error.

    Every other channel is drawn to its own source as hard as it moves the points.
    """

    def __init__(
        self,
        body: Body,
        channels: Ints,
        sensitivities: Floats,
        poses: Poses | None,
        points: Floats,
        weights: Floats,
        pull: Floats,
        times: Floats | None = None,
        tree: JointTree | None = None,
    ) -> None:
        """With the samples' `times`, a character's linear model serves as the Jacobian."""
        self._own = pull.astype(float)
        self._sensitivities, self._per_node = sensitivities, body.by_owner @ weights
        self.jacobian: Jacobian | None = None  # That of the core's kinematics.
        self._joint: Jacobian | LinearJacobian | None = None
        model = body.character.evaluate
        if (
            isinstance(model, LinearModel)
            and times is not None
            and len(channels) <= MOST_LINEAR_CHANNELS
            and model.entries * len(times) <= MOST_LINEAR_ENTRIES
        ):
            self.rigid = np.ones(len(channels), bool)
            self._joint = LinearJacobian(model, body, channels, times, weights)
            stiffness = self._joint.stiffness()
            self._own += model.doubt * stiffness
            self.stiffness = self._own + stiffness
            return

        self.rigid = rigid = rigid_channels(body, channels)
        # The Jacobian takes a vertex to move with its owner alone.
        # The sensitivities cover its other bones.
        below = body.clip.skeleton.moved_by[:, body.clip.nodes[channels]].T
        beyond = np.where(rigid[:, None] & below, 0, sensitivities)
        if beyond.any():
            self._own += SENSITIVITY_SPREAD * beyond**2 @ self._per_node
        self.stiffness = self._own.copy()  # (channels, samples)
        if poses is not None and rigid.any():
            self.jacobian = Jacobian(body, channels[rigid], poses, points, weights, tree)
            self._joint = self.jacobian
            self.stiffness[rigid] += self.jacobian.stiffness()

    def stiffen(self, shares: Floats) -> None:
        """Count these shares of each channel's stiffness as its own, which no other can offset."""
        more = shares * np.maximum(
            self.stiffness, LEAST_SENSITIVITY * self._sensitivities**2 @ self._per_node
        )
        self._own += more
        self.stiffness += more

    def gradient(self, forces: Floats, offsets: Floats) -> Floats:
        gradient = self._own * offsets
        if self._joint:
            gradient[self.rigid] += self._joint.gradient(forces)
        return gradient

    def times(self, change: Floats) -> Floats:
        product = self._own * change
        if self._joint and self.rigid.all():
            product += self._joint.times(change)
        elif self._joint:
            product[self.rigid] += self._joint.times(change[self.rigid])
        return product

    def redundancy(self) -> Floats:
        """(channels,): how many times cheaper an error is once other channels make up for it."""
        redundancy = np.ones(len(self._own))
        if self._joint and self.rigid.sum() <= REDUNDANCY_CHANNELS:
            last = self._own.shape[1] - 1
            samples = np.linspace(min(1, last), last, REDUNDANCY_SAMPLES).astype(np.int64)
            matrices = self._joint.matrices(samples)
            diagonal = np.einsum("sii->si", matrices)
            diagonal += self._own[self.rigid][:, samples].T + 1e-5 * np.abs(diagonal)
            factors = diagonal * np.einsum("sii->si", np.linalg.inv(matrices))
            redundancy[self.rigid] = np.exp(np.log(np.clip(factors, 1, 1e4)).mean(axis=0))
        return redundancy
