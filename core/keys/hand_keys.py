"""Curves that were keyed by hand, whose keys keep their handle types if they stay in place."""

import numpy as np

from ..arrays import Mask
from ..motion.clip import Clip
from ..motion.curve import AUTO, AUTO_CLAMPED, BEZIER, VECTOR
from .locks import Locks

LEAST_MEAN_GAP = 1.5  # Frames between keys. A curve with less was baked or captured.


def keyed_by_hand(clip: Clip) -> Mask:
    """Return (channels,): the Bézier curves that have far fewer keys than frames."""
    by_hand = np.zeros(len(clip.channels), bool)
    for channel, curve in enumerate(clip.curves or ()):
        if curve.times[-1] - curve.times[0] >= LEAST_MEAN_GAP * (len(curve) - 1):
            by_hand[channel] = (curve.interpolation[:-1] == BEZIER).any()
    return by_hand


def lock_for_handle_types(locks: Locks) -> None:
    """Lock what Blender works a handle out from, where the fit cannot follow its rule.

    A Vector handle points at the next key, so that key stays. An automatic handle beside a locked
    curve must not turn, so the lock spreads as far as a key that is level or not automatic.
    """
    source = locks.source
    if not locks.by_hand.any():
        return
    curved = source.interpolation == BEZIER
    vector = (source.handle_types == VECTOR) & locks.by_hand[:, None]
    locks.lock(curved & (vector[:, 1] | np.roll(vector[:, 0], -1)))

    automatic = np.isin(source.handle_types, (AUTO, AUTO_CLAMPED)).all(axis=1) & locks.by_hand
    links = automatic & (source.right[:, 1] != source.values) & source.leads_on
    links[source.firsts] = False
    runs = np.cumsum(~links)  # Of segments that such keys tie together.
    locks.lock(np.bincount(runs, locks.locked & source.leads_on)[runs] > 0)
