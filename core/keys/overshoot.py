"""Keeps a rotation, between two of its keys, near the range that its source has there.

A loose tolerance lets a joint be far off as long as others make up for it. In the Graph Editor
that would show as motion that the source does not have.
"""

import numpy as np

from ..arrays import Floats
from ..motion.clip import Clip
from .spline import Knots

MOST_OVERSHOOT = np.radians(1.99)  # 2 degrees, less room for rounding.


def overshoot_limits(clip: Clip) -> Floats:
    """(channels,): infinite for all but rotations."""
    quaternions = np.array(clip.skeleton.rotation_modes)[clip.nodes] == "QUATERNION"
    quaternions &= clip.props == "rotation"
    quaternions |= np.char.endswith(clip.props, "quaternion")
    limits = np.where(quaternions, MOST_OVERSHOOT / 2, MOST_OVERSHOOT)
    return np.where(np.char.find(clip.props, "rotation") >= 0, limits, np.inf)


def overshoots(knots: Knots, source: Floats, offsets: Floats) -> Floats:
    """(channels, samples): how far each is outside its source's range between the keys around it.

    A sample on a key answers to the segments on both its sides.
    """
    flat, at = source.ravel(), knots.at
    following = flat.take(np.append(at[1:], at[-1]))
    highs = np.maximum(np.maximum.reduceat(flat, at), following)
    lows = np.minimum(np.minimum.reduceat(flat, at), following)
    played = flat + offsets.ravel()
    beyond = np.maximum(
        played - np.repeat(highs, knots.counts), np.repeat(lows, knots.counts) - played
    )
    ends = played[at[1:]]
    beyond[at[1:]] = np.maximum(beyond[at[1:]], np.maximum(ends - highs[:-1], lows[:-1] - ends))
    return np.minimum(beyond.reshape(source.shape), np.abs(offsets))
