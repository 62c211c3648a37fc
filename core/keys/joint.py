"""Fits the keys of all channels together."""

import numpy as np

from ..arrays import Floats
from ..measure.quadratic import Quadratic
from .spline import LeastSquares


def minimise(
    quadratic: Quadratic, system: LeastSquares, keys: Floats, gradient: Floats, steps: int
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
        response = quadratic.times(knots.spread(direction))
        stiff = (knots.gather(response) + pull * direction) * knots.free
        curvature = float((direction * stiff).sum())
        if not (size > 1e-12 and curvature > 0):
            break
        step, previous = size / curvature, size
        keys, gradient = keys + step * direction, gradient + step * response
        residual -= step * stiff
    return keys, gradient
