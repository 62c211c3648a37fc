"""How far each channel moves the body, and what follows from that for every method."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..jobs import Job
from ..motion.curve import Curve
from ..motion.curve_chain import CurveChain
from .bound import Bound
from .scope import IDLE_SHARE, idle_among
from .sensitivity import deviation_limits, measure_sensitivities


@dataclass(frozen=True, eq=False)
class ChannelEffects:
    moving: Mask  # (channels,): those that may change and are not constant
    sensitivities: Floats  # (channels, nodes): the most that a unit moves each node's points
    max_deviations: Floats  # (channels,): how far each curve may leave its source
    idle: Ints  # The changeable channels that are constant, or whose movement is mere noise.


def measure_effects(bound: Bound, curves: Sequence[Curve], changeable: Mask) -> Job[ChannelEffects]:
    """`curves` are the clip's, with any flips taken out."""
    moving = _moving(curves, changeable)
    sensitivities = np.zeros((len(curves), len(bound.clip.skeleton)))
    sensitivities[moving] = yield from measure_sensitivities(bound, np.flatnonzero(moving))
    return effects_from(bound, curves, changeable, sensitivities)


def _moving(curves: Sequence[Curve], changeable: Mask) -> Mask:
    return changeable & np.array([not curve.is_flat or bool(curve.player) for curve in curves])


def effects_from(
    bound: Bound, curves: Sequence[Curve], changeable: Mask, sensitivities: Floats
) -> ChannelEffects:
    """The `sensitivities` do not depend on the tolerance, so they serve for any."""
    moving = _moving(curves, changeable)
    max_deviations = deviation_limits(bound, sensitivities)

    spans = np.zeros(len(curves))
    if moving.any():
        chain = CurveChain.of([curves[channel] for channel in np.flatnonzero(moving).tolist()])
        heights = np.array([chain.values, chain.left[:, 1], chain.right[:, 1]])
        highest = np.maximum.reduceat(heights.max(axis=0), chain.firsts)
        spans[moving] = highest - np.minimum.reduceat(heights.min(axis=0), chain.firsts)
    plain = np.array([not curve.player and not curve.extrapolates for curve in curves])
    quiet = np.flatnonzero(changeable & plain & (spans <= IDLE_SHARE * max_deviations))
    errors = spans[quiet, None] * sensitivities[quiet] / bound.node_tolerances
    return ChannelEffects(moving, sensitivities, max_deviations, quiet[idle_among(errors)])
