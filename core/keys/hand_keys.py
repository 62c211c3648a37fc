"""Curves that were keyed by hand, whose keys keep their handle types if they stay in place."""

import numpy as np
from scipy import ndimage

from ..arrays import Floats, Ints, Mask, following, preceding
from ..motion.clip import Clip
from ..motion.curve import AUTO, AUTO_CLAMPED, BEZIER, VECTOR
from ..motion.curve_chain import CurveChain
from .locks import Locks

LEAST_MEAN_GAP = 1.5  # Frames between keys. A curve with less was baked or captured.
SHORTEST_DENSE_RUN = 8  # Frames. Animators key a few frames in a row, as on an impact.
KEY_CONTRAST = 12  # How far a baked key stands out of the frames beside it, at the least.
ROUNDING = 5e-7  # Of a value: the fourth difference that 32 bits alone make.


def keyed_by_hand(clip: Clip) -> Mask:
    """Return (channels,): the Bézier curves that have far fewer keys than frames."""
    by_hand = np.zeros(len(clip.channels), bool)
    for channel, curve in enumerate(clip.curves or ()):
        if curve.keys[-1, 0] - curve.keys[0, 0] >= LEAST_MEAN_GAP * (len(curve) - 1):
            by_hand[channel] = BEZIER in curve.interpolation[:-1].tolist()
    return by_hand


def in_dense_runs(source: CurveChain) -> Mask:
    """Return (keys,): those in a long run of keys on every frame.

    A capture that was edited is keyed by hand only in the edited stretches.
    """
    close = (np.diff(source.times, append=np.inf) < LEAST_MEAN_GAP) & source.leads_on
    dense = ndimage.binary_opening(close, np.ones(SHORTEST_DENSE_RUN, bool))
    return np.asarray(dense | preceding(dense))


def baked_keys(clip: Clip, channels: Ints, values: Floats) -> Mask:
    """Return (channels, frames): where curves that were baked to these `values` once had keys.

    A cubic has no fourth difference. So a key shows as one on the three frames around it, with
    next to none on the frames beyond. A bone's curves are judged together, which rules out chance.
    """
    found = np.zeros(values.shape, bool)
    if values.shape[1] < 9:
        return found
    nodes, rows = np.unique(clip.nodes[channels], return_inverse=True)
    bends = np.zeros((len(nodes), values.shape[1] - 4))
    np.add.at(bends, rows, np.abs(np.diff(values, 4)))
    rounding = np.bincount(rows, np.abs(values).max(axis=1))[:, None] * ROUNDING
    around = bends[:, 1:-3] + bends[:, 2:-2] + bends[:, 3:-1]
    beyond = bends[:, :-4] + bends[:, 4:] + rounding
    found[:, 4:-4] = (around > KEY_CONTRAST * beyond)[rows]
    return found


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
    locks.lock(curved & (vector[:, 1] | following(vector[:, 0])))

    automatic = np.isin(source.handle_types, (AUTO, AUTO_CLAMPED)).all(axis=1) & locks.by_hand
    links = automatic & (source.right[:, 1] != source.values) & source.leads_on
    links[source.firsts] = False
    runs = np.cumsum(~links)  # Of segments that such keys tie together.
    locks.lock(np.bincount(runs, locks.locked & source.leads_on)[runs] > 0)
