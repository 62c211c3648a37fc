"""Puts changed frames into a keyed curve, and leaves its other keys as they are."""

import numpy as np

from ..arrays import Floats, runs
from ..motion.clip import merge_times, nearest
from ..motion.curve import BEZIER, LINEAR, ON_KEY, Curve
from ..motion.rates import ON_FRAME


def spliced(curve: Curve, frames: Floats, old: Floats, new: Floats) -> Curve:
    """A curve that plays `new` on the whole `frames`, where `curve` plays `old`.

    From the last key before a change to the first one after it, there is a key on every frame,
    except that a flat hold has only its two ends.
    """
    changed = new != old
    if not changed.any():
        return curve
    for start, end in runs(np.diff(new) == 0):  # A hold is rewritten as a whole.
        changed[start : end + 1] = changed[start : end + 1].any()
    times, replaced, added = curve.times, np.zeros(len(curve), bool), np.zeros(len(frames), bool)
    for start, end in runs(changed):
        first, last = frames[max(start - 1, 0)], frames[min(end, len(frames) - 1)]
        first = times[times <= first + ON_KEY].max(initial=-np.inf) if times[0] < first else first
        last = times[times >= last - ON_KEY].min(initial=np.inf) if times[-1] > last else last
        replaced |= (times > first + ON_KEY) & (times < last - ON_KEY)
        added |= (frames >= first) & (frames <= last)
    level = np.diff(new) == 0
    added[1:-1] &= ~(changed[1:-1] & level[:-1] & level[1:])
    kept = times[~replaced]
    if len(kept):  # Blender would merge a new key with one that lies a hair beside its frame.
        added &= np.abs(kept[nearest(kept, frames)] - frames) > ON_FRAME
    key_times = merge_times(kept, frames[added])

    closest = nearest(times, key_times)
    origins = np.where(np.abs(times[closest] - key_times) <= ON_KEY, closest, -1)
    is_new = (origins < 0) | replaced[closest]
    touched = is_new | (np.interp(key_times, frames, changed) > 0)
    values = np.where(touched, np.interp(key_times, frames, new), curve.values[closest])
    keys = np.stack([key_times, values], axis=1).astype(np.float32).astype(float)

    # A segment that was rewritten runs smoothly through its keys, or straight if the source did.
    rewritten = touched[:-1] | touched[1:]
    before = np.maximum(np.searchsorted(times, key_times + ON_KEY) - 1, 0)
    interpolation = curve.interpolation[before]
    interpolation[:-1][rewritten & (interpolation[:-1] != BEZIER)] = LINEAR
    slopes = np.gradient(values, key_times) if len(keys) > 1 else np.zeros(1)
    holds = np.diff(values) == 0
    slopes[np.append(holds, False) | np.append(False, holds)] = 0
    thirds = np.diff(key_times, prepend=key_times[0] - 1, append=key_times[-1] + 1)[:, None] / 3
    tangents = np.stack([np.ones(len(keys)), slopes], axis=1)
    new_left, new_right = np.append(touched[0], rewritten), np.append(rewritten, touched[-1])
    left = np.where(new_left[:, None], keys - thirds[:-1] * tangents, curve.left[closest])
    right = np.where(new_right[:, None], keys + thirds[1:] * tangents, curve.right[closest])
    return Curve(keys, left, right, interpolation, curve.extrapolates, origins=origins)
