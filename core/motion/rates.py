"""The frame rate of a file that gives its keys in seconds."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Mask
from .clip import Clip

USUAL_RATES = (24, 30, 25, 24 / 1.001, 30 / 1.001, 60, 50, 48, 60 / 1.001, 120, 100, 240)
SLOWEST, FASTEST = 10, 1000
ON_FRAME = 0.02  # Frames. Times are stored in 32 bits.


def rate_of_keys(tracks: list[Floats]) -> float:
    """Frames a second at which the keys of all tracks lie on frames, or else have one each."""
    longest = max(tracks, key=len)
    if len(longest) < 2 or not np.ptp(longest):
        return USUAL_RATES[0]
    own = float(np.clip((len(longest) - 1) / np.ptp(longest), 0, FASTEST))
    own = next((rate for rate in (round(own), *USUAL_RATES) if abs(rate / own - 1) < 1e-4), own)
    seconds = np.concatenate([times - times[0] for times in tracks])
    for rate in (own, *USUAL_RATES):
        if rate >= SLOWEST and np.abs(seconds * rate - np.round(seconds * rate)).max() < ON_FRAME:
            return rate
    return int(np.clip(np.ceil(own), USUAL_RATES[0], FASTEST))


def between_frames(times: Floats) -> Mask:
    return np.abs(times - np.round(times)) > ON_FRAME


def at_rate_of_keys(clip: Clip) -> Clip:
    """Resampled, if its keys fall between frames because they were made at another usual rate.

    Blender imports a glTF file of 30 frames a second so, into a scene of 24.
    """
    between = between_frames(clip.times)
    if not between.any():
        return clip
    seconds = (clip.times - clip.times[between][0]) / clip.fps

    def slowest_then_closest(rate: float) -> tuple[int, float]:
        frames = seconds[between] * rate
        return round(rate), np.abs(frames - np.round(frames)).max()

    for rate in sorted(USUAL_RATES, key=slowest_then_closest):
        on_frames = ~between_frames(seconds * rate)
        first, last = clip.times[on_frames][[0, -1]]
        count = round((last - first) * rate / clip.fps) + 1
        # A clip may have a sample on the whole frame nearest to each of its ends.
        covered = max(first - clip.times[0], clip.times[-1] - last) <= 0.5
        if covered and on_frames[between].all() and 2 * on_frames.sum() > count:
            values = clip.at(np.linspace(first, last, count))
            times = round(first * rate / clip.fps) + np.arange(float(count))
            return replace(clip, times=times, values=values, fps=rate, curves=None)
    return clip
