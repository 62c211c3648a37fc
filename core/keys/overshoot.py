"""Keeps a rotation, between two of its keys, near the range that its source has there.

A loose tolerance lets a joint be far off as long as others make up for it. In the Graph Editor
that would show as motion that the source does not have.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Mask
from ..motion.clip import Clip, nearest
from .spline import Knots
from .tracks import Tracks

MOST_OVERSHOOT = np.radians(1.99)  # 2 degrees, less room for rounding.
# Nor is a rotation ever more than this many times that from its source. Farther off, any new key
# would overshoot by so much that the fit could not settle.
MOST_DEVIATION = 10


def overshoot_limits(clip: Clip) -> Floats:
    """(channels,): infinite for all but rotations."""
    quaternions = np.array(clip.skeleton.rotation_modes)[clip.nodes] == "QUATERNION"
    quaternions &= clip.props == "rotation"
    quaternions |= np.char.endswith(clip.props, "quaternion")
    limits = np.where(quaternions, MOST_OVERSHOOT / 2, MOST_OVERSHOOT)
    return np.where(np.char.find(clip.props, "rotation") >= 0, limits, np.inf)


@dataclass(frozen=True, eq=False)
class Overshoot:
    source: Floats  # (channels, samples): the target, taken on the nearest whole frame
    checked: Mask  # (channels or 1, samples)
    limits: Floats  # (channels, 1)
    tightness: Floats  # (channels, 1): a curve's own limit over this one, squared

    @classmethod
    def of(
        cls, tracks: Tracks, whole: Mask, limits: Floats, max_deviations: Floats
    ) -> "Overshoot | None":
        """None if the curves' own limits (channels, 1) leave no room for any."""
        if not ((max_deviations > limits).any() and whole.any()):
            return None
        frames = np.flatnonzero(whole)[nearest(tracks.times[whole], tracks.times)]
        tightness = (max_deviations / limits) ** 2
        return cls(tracks.target.take(frames, 1), whole[None], limits, tightness)

    def relative(self, knots: Knots, offsets: Floats) -> Floats:
        """(channels, samples): how far each is outside its source's range, over the limit.

        A sample on a key answers to the segments on both its sides.
        """
        flat, at, offsets = self.source.ravel(), knots.at, offsets * self.checked
        following = flat.take(np.append(at[1:], at[-1]))
        highs = np.maximum(np.maximum.reduceat(flat, at), following)
        lows = np.minimum(np.minimum.reduceat(flat, at), following)
        played = flat + offsets.ravel()
        beyond = np.maximum(
            played - np.repeat(highs, knots.counts), np.repeat(lows, knots.counts) - played
        )
        ends = played[at[1:]]
        beyond[at[1:]] = np.maximum(beyond[at[1:]], np.maximum(ends - highs[:-1], lows[:-1] - ends))
        return np.minimum(beyond.reshape(offsets.shape), np.abs(offsets)) / self.limits
