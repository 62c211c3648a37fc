"""Fits the values and slopes of all channels together, for fixed key times.

Objective: the weighted squared distance of all points from their sources, linearised in the
channels, plus each curve's own. Constraint: fixed values and slopes stay. Method: preconditioned
conjugate gradients, with each channel's banded normal equations as the preconditioner.
"""

import numpy as np

from ..arrays import Floats
from ..measure.quadratic import Quadratic
from .automatic import AutomaticSystem
from .spline import LeastSquares


def minimise(
    quadratic: Quadratic,
    system: LeastSquares | AutomaticSystem,
    keys: Floats,
    gradient: Floats,
    steps: int,
) -> tuple[Floats, Floats]:
    """Returns the better keys, and the gradient (channels, samples) there."""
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
