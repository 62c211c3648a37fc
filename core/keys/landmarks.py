"""The samples on which an animator would put keys: extremes, and the ends of contacts."""

import numpy as np
from scipy import ndimage

from ..arrays import Floats, Ints, Mask
from ..measure.bound import Bound
from ..motion.clip import nearest

# An extreme is the highest or lowest value this many seconds around,
PEAK_SECONDS = 0.1
# and the curve falls away by a share of its range on both sides, within this many.
FALL_SECONDS, FALL_SHARE = 1.0, 0.2
LEAST_FALL = 3  # Times what the curve may leave its source. A smaller bump needs no key at all,
VISIBLE_FALL = 0.15  # unless it is a turn of this many radians.
LIMB_SHARE = 0.4  # Of the nodes: the most that a node of a limb moves.


def extremes(bound: Bound, channels: Ints, values: Floats, max_deviations: Floats) -> Mask:
    """(channels, frames): the large peaks and valleys of `values`, which are on whole frames."""
    least = LEAST_FALL * max_deviations
    turns = bound.clip.props[channels] == "rotation"
    least[turns] = np.minimum(least[turns], VISIBLE_FALL)
    spans = np.ptp(values, axis=1)
    rows = np.flatnonzero(spans > least)
    found = np.zeros(values.shape, bool)
    falls = np.maximum(FALL_SHARE * spans, least)[rows]
    near, far = (max(round(time * bound.clip.fps), 1) for time in (PEAK_SECONDS, FALL_SECONDS))
    for signed in (values[rows], -values[rows]):
        highest = signed == ndimage.maximum_filter1d(signed, 2 * near + 1, mode="nearest")
        highest[:, 1:] &= signed[:, 1:] > signed[:, :-1]
        peaks, frames = np.nonzero(highest)
        around = np.clip(frames[:, None] + np.arange(-far, far + 1), 0, values.shape[1] - 1)
        heights = signed[peaks[:, None], around]
        lows = np.maximum(heights[:, :far].min(axis=1), heights[:, far:].min(axis=1))
        large = heights[:, far] - lows >= falls[peaks]
        found[rows[peaks[large]], frames[large]] = True
    return found


def contact_ends(bound: Bound, channels: Ints, frames: Floats) -> Mask:
    """(channels, frames): the first and last frames of contacts, for the limbs that make them."""
    ends = np.zeros((len(channels), len(frames)), bool)
    if bound.contacts is None:
        return ends
    clip = bound.clip
    moved = clip.skeleton.moved_by[:, clip.nodes[channels]].T  # (channels, nodes)
    moved = moved & (moved.mean(axis=1, keepdims=True) <= LIMB_SHARE)
    planted = bound.contacts.any(axis=0)[:, nearest(clip.whole_frames, frames)]
    down = moved.astype(np.float32) @ planted > 0
    ends[:, 1:-1] = down[:, 1:-1] & ~(down[:, :-2] & down[:, 2:])
    return ends
