"""The weighted error of all channels together, near the present pose, and its minimisation."""

import numpy as np

from ..arrays import Floats, Ints
from ..measure.body import Body
from ..measure.sensitivity import Jacobian, rigid_channels
from ..motion.kinematics import Poses
from .spline import LeastSquares

# A lever is the reach of a node's farthest point; this is the mean square over all of them.
LEVER_SPREAD = 0.5
REDUNDANCY_SAMPLES = 6
REDUNDANCY_CHANNELS = 600  # Above this, inverting the matrices is no longer quick.


class Quadratic:
    """Rigid channels act together, so that a child can take up its parent's error.

    Every other channel is drawn to its own source as hard as it moves the points.
    """

    def __init__(
        self,
        body: Body,
        channels: Ints,
        levers: Floats,
        poses: Poses | None,
        points: Floats,
        weights: Floats,
        pull: Floats,
    ) -> None:
        self._rigid = rigid = rigid_channels(body, channels)
        self._own = pull.astype(float)
        if not rigid.all():
            self._own[~rigid] += LEVER_SPREAD * levers[~rigid] ** 2 @ (body.by_owner @ weights)
        self.stiffness = self._own.copy()  # (channels, samples)
        self._jacobian = None
        if poses is not None and rigid.any():
            self._jacobian = Jacobian(body, channels[rigid], poses, points, weights)
            self.stiffness[rigid] += self._jacobian.stiffness()

    def gradient(self, forces: Floats, offsets: Floats) -> Floats:
        gradient = self._own * offsets
        if self._jacobian:
            gradient[self._rigid] += self._jacobian.gradient(forces)
        return gradient

    def times(self, change: Floats) -> Floats:
        product = self._own * change
        if self._jacobian and self._rigid.all():
            product += self._jacobian.times(change)
        elif self._jacobian:
            product[self._rigid] += self._jacobian.times(change[self._rigid])
        return product

    def redundancy(self) -> Floats:
        """(channels,): how many times cheaper a channel's error is once the others make up for it."""
        redundancy = np.ones(len(self._own))
        if self._jacobian and self._rigid.sum() <= REDUNDANCY_CHANNELS:
            last = self._own.shape[1] - 1
            samples = np.linspace(min(1, last), last, REDUNDANCY_SAMPLES).astype(int)
            matrices = self._jacobian.matrices(samples)
            diagonal = np.einsum("sii->si", matrices)
            diagonal += self._own[self._rigid][:, samples].T + 1e-5 * np.abs(diagonal)
            factors = diagonal * np.einsum("sii->si", np.linalg.inv(matrices))
            redundancy[self._rigid] = np.exp(np.log(np.clip(factors, 1, 1e4)).mean(axis=0))
        return redundancy

    def minimise(
        self, system: LeastSquares, keys: Floats, gradient: Floats, steps: int
    ) -> tuple[Floats, Floats]:
        """Conjugate gradients, preconditioned by each channel's own banded system.

        Returns the better keys, and the gradient (channels, samples) there.
        """
        knots = system.knots
        pull = system.pull * knots.free
        residual = -(knots.gather(gradient) + pull * (keys - knots.prior)) * knots.free
        direction, previous = np.zeros_like(keys), np.inf
        for _ in range(steps):
            preconditioned = system.solve(residual) * knots.free
            size = float((residual * preconditioned).sum())
            direction = preconditioned + size / previous * direction
            response = self.times(knots.spread(direction))
            stiff = (knots.gather(response) + pull * direction) * knots.free
            curvature = float((direction * stiff).sum())
            if not (size > 1e-12 and curvature > 0):
                break
            step, previous = size / curvature, size
            keys, gradient = keys + step * direction, gradient + step * response
            residual -= step * stiff
        return keys, gradient
