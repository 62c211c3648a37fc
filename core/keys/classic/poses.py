"""Key poses, after the paper's section 4.4: the frames on which most keys survive.

Objective: poses whose straight blend stays near the motion, on frames where many curves need a key.
Constraint: a given number of whole frames, with the first and the last.
Method: greedy splitting, as in Douglas-Peucker, weighted by the keys that `angular` keeps.
"""

import numpy as np
from scipy import ndimage

from ...errors import SettingsError
from ...jobs import Job
from ...measure.bound import make_bound
from ...measure.character import Character
from ...motion.clip import Clip, nearest
from ...settings import Settings
from .removal import angular
from .tracks import SampledCurves

KEYS_PER_POSE = 1.5  # For each track. With far more, keys survive everywhere.
BLUR = 0.1  # Of the mean gap between poses: joints reach a pose a little apart.


def find_key_poses(clip: Clip, count: int) -> Job[list[int]]:
    """`count` whole frames, the first and last among them.

    Votes alone would crowd around one flurry. So each next pose is the frame with the most votes
    times its distance from the straight blend of the poses found so far.
    """
    if count < 2:
        raise SettingsError(f"the number of key poses must be at least 2, not {count}")
    clip.check_finite()
    clip, settings = clip.on_all_frames(), Settings(interpolation="linear", contacts=False)
    tracks, frames = (
        SampledCurves.of((yield from make_bound(clip, settings, Character())), settings),
        clip.whole_frames,
    )
    if count >= len(frames) or not len(tracks.channels):
        return sorted(
            {round(frame) for frame in np.linspace(frames[0], frames[-1], min(count, len(frames)))}
        )
    kept = yield from angular(
        tracks, int(tracks.fixed.sum() + KEYS_PER_POSE * count * len(tracks.channels))
    )
    votes = np.bincount(
        nearest(frames, clip.times), (kept & ~tracks.fixed).sum(axis=0), len(frames)
    )
    votes = ndimage.gaussian_filter1d(votes, max(BLUR * len(frames) / count, 0.3))
    votes += 0.1 * votes.mean() + 1e-9
    poses = tracks.values[:, nearest(clip.times, frames)] * tracks.weights[:, None]
    chosen, scores = [0, len(frames) - 1], np.full(len(frames), -1.0)
    gaps = [(0, len(frames) - 1)]
    while len(chosen) < count:
        for start, end in gaps:
            own, share = poses[:, start : end + 1], np.linspace(0, 1, end - start + 1)
            off = np.abs(own - own[:, :1] - (own[:, -1:] - own[:, :1]) * share).sum(axis=0)
            scores[start + 1 : end] = (off * np.sqrt(votes[start : end + 1] * (end - start)))[1:-1]
        best = int(scores.argmax())
        place = int(np.searchsorted(chosen, best))
        gaps, scores[best] = [(chosen[place - 1], best), (best, chosen[place])], -1
        chosen.insert(place, best)
        yield None
    return [int(frames[index]) for index in chosen]
