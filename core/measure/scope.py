"""What a compression may change, and what stands still."""

import numpy as np

from ..arrays import Floats, Ints, Mask, runs
from ..motion.clip import Clip
from ..motion.curve import CONSTANT, ON_KEY, Curve
from ..settings import Settings
from .bound import CONTACT_SHARE, Bound, named_nodes

# A stop of the whole body is kept from this length on. Shorter ones are dropped frames.
STOP_SECONDS = 0.05
# Curves that barely move become constant while together they use this share of the tolerance.
IDLE_SHARE = 0.2 * CONTACT_SHARE


def changeable_channels(clip: Clip, settings: Settings) -> Mask:
    changeable = np.ones(len(clip.channels), bool)
    if settings.only_bones is not None:
        nodes = [node for pattern in settings.only_bones for node in named_nodes(clip, pattern)]
        changeable = np.isin(clip.nodes, nodes)
    changeable[list(clip.kept)] = False
    return changeable


def discrete_channels(clip: Clip) -> Mask:
    """Properties keyed on whole numbers alone and never between them, such as an IK/FK switch."""
    return (clip.slots < 0) & (clip.values == np.round(clip.values)).all(axis=1)


def exact_channels(clip: Clip, changeable: Mask) -> Mask:
    """Those that no approximation will do for: switches, steps, and scales that near zero."""
    exact = ~changeable | discrete_channels(clip)
    scales = np.flatnonzero(clip.props == "scale")
    exact[scales] |= (clip.values[scales] * np.sign(clip.values[scales, :1])).min(axis=1) < 0.1
    for channel, curve in enumerate(clip.curves or ()):
        exact[channel] |= ((curve.interpolation[:-1] == CONSTANT) & ~curve.flat).any()
    return exact


def idle_channels(
    bound: Bound,
    curves: list[Curve],
    sensitivities: Floats,
    max_deviations: Floats,
    changeable: Mask,
) -> Ints:
    """The constant channels, and those whose movement is mere rounding noise."""
    spans = np.array([np.ptp([c.values, c.left[:, 1], c.right[:, 1]]) for c in curves])
    spans = np.where([curve.flat.all() for curve in curves], 0, spans)
    plain = np.array([not curve.player and not curve.extrapolates for curve in curves])
    quiet = np.flatnonzero(changeable & plain & (spans <= IDLE_SHARE * max_deviations))
    effects = spans[quiet, None] * sensitivities[quiet] / bound.node_tolerances
    order = np.argsort(effects.max(axis=1), kind="stable")
    idle = quiet[order[np.cumsum(effects[order], axis=0).max(axis=1, initial=0) <= IDLE_SHARE]]
    return idle


def stops_of(clip: Clip, moving: Mask) -> list[tuple[float, float]]:
    """The stretches in which nothing moves at all."""
    still = ~np.diff(clip.values[moving]).any(axis=0)
    stops = [(float(clip.times[start]), float(clip.times[end])) for start, end in runs(still)]
    shortest = max(STOP_SECONDS * clip.fps, 2.0) - ON_KEY
    return [(start, end) for start, end in stops if end - start >= shortest]
