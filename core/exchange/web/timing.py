"""Chooses the frame rate of a clip, and the samples on which it is stored."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Floats, Mask
from ...formats.gltf.tracks import STEP, Track, single
from ...motion.clip import check_size, merge_times

USUAL_RATES = (30, 24, 25, 60, 50, 48, 120, 30_000 / 1001, 24_000 / 1001, 60_000 / 1001)
MIN_RATE = 10
MAX_RATE = 240
DENSER = 2.1  # How many times as many frames as keys a rate over the first of those may have.
ON_FRAME = 1e-3  # A key this many frames from one is on it, as is one that only 32 bits put off it.


# With more of the gaps between samples too wide than this, all are halved, so that they stay even.
WIDESPREAD = 0.25


def key_seconds(tracks: Sequence[Track]) -> Floats:
    """Give the start and the end of an animation, and every key of a track that moves."""
    ends = np.concatenate([track.times[[0, -1]] for track in tracks])
    moving = [track.times for track in tracks if not track.constant]
    return np.unique(np.concatenate([[ends.min(), ends.max()], *moving]))


def step_seconds(tracks: Sequence[Track]) -> Floats:
    """Give the moments at which a track jumps."""
    stepped = [track for track in tracks if track.interpolation == STEP and not track.constant]
    jumps = [track.times[1:][np.diff(track.values).any(axis=0)] for track in stepped]
    return np.unique(np.concatenate([[], *jumps]))


def frame_rate(tracks: Sequence[Track], preferred: float | None = None) -> float:
    """Find a rate that has frames on the most keys, and few more frames than there are keys."""
    keys = key_seconds(tracks)
    gaps = [np.diff(track.times) for track in tracks if not track.constant]
    key_rate = min(float(1 / np.median(np.concatenate(gaps))), MAX_RATE) if gaps else 0.0
    rates = [preferred or 0, round(key_rate), *USUAL_RATES]
    fastest = max(DENSER * key_rate, USUAL_RATES[0])
    rates = [rate for rate in rates if MIN_RATE <= rate <= fastest]
    hits = [_on_frames(keys, rate, 0.0).mean() for rate in rates]
    if max(hits) > 0.5:
        return float(rates[int(np.argmax(hits))])

    # The keys do not start on a frame, or their times were rounded, or they follow no rate at all.
    rate = key_rate if key_rate >= MIN_RATE else rates[0]
    span = float(np.ptp(keys))
    frames = max(round(span * rate), 1)
    if not span or abs(span * round(rate) - frames) < ON_FRAME:
        return float(round(rate))
    return frames / span


def _on_frames(seconds: Floats, fps: float, first: float) -> Mask:
    frames = seconds * fps - first
    return np.abs(frames - np.round(frames)) <= ON_FRAME + seconds * fps * 2**-22


@dataclass(frozen=True, eq=False)
class Samples:
    """The frames on which a clip is stored, and the seconds of the source that they stand for."""

    frames: Floats
    key_frames: Floats
    keys: Floats  # The seconds of the same keys, which rounding may have put beside their frames.

    @classmethod
    def even(cls, tracks: Sequence[Track], fps: float) -> "Samples":
        """Take a sample every frame from the first key on, since even times take no bytes."""
        keys = key_seconds(tracks)
        first = keys[0] * fps
        if _on_frames(keys[:1], fps, 0.0)[0]:
            first = round(first)
        steps = keys * fps - first
        check_size(steps[-1], sum(len(track.values) for track in tracks))
        # Two keys of a track that are next to each other make a cut, and must stay apart.
        has_cut = any((np.diff(track.times) * fps < 2 * ON_FRAME).any() for track in tracks)
        snapped = _on_frames(keys, fps, first) & (not has_cut)
        key_frames = first + np.where(snapped, np.round(steps), steps)
        grid = first + np.arange(np.floor(key_frames[-1] - first + ON_FRAME) + 1)
        return cls(merge_times(np.unique(key_frames[[0, -1]]), grid), key_frames, keys)

    @property
    def seconds(self) -> Floats:
        """Give the second of each sample."""
        return np.interp(self.frames, self.key_frames, self.keys)

    def on_all_keys(self) -> "Samples":
        """Take a sample on each key and on each whole frame instead."""
        whole = np.arange(np.ceil(self.key_frames[0]), self.key_frames[-1])
        return replace(self, frames=merge_times(np.unique(self.key_frames), whole))

    def refined_at(self, frames: Floats) -> "Samples":
        """Halve the gaps that these frames lie in."""
        middles = (self.frames[:-1] + self.frames[1:]) / 2
        gaps = np.unique(np.searchsorted(self.frames, frames).clip(1, len(middles)) - 1)
        if len(gaps) <= WIDESPREAD * len(middles):
            middles = middles[gaps]
        return replace(self, frames=merge_times(self.frames, middles))


def rate_for_steps(tracks: Sequence[Track], fps: float, frames: Floats, seconds: Floats) -> float:
    """Raise the rate in its last digits, if rounding would make a step later than the source's."""
    on_steps = np.isin(seconds, step_seconds(tracks))
    if (single(frames / fps) <= seconds)[on_steps].all():
        return fps
    return float((frames[on_steps] / seconds[on_steps]).max())
