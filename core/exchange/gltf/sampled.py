"""One glTF animation as a clip, sampled finely enough to stand for all the times between."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Ints, Mask
from ...formats.gltf.scene import Scene
from ...formats.gltf.tracks import CUBIC, STEP, Track, aligned, subdivided
from ...jobs import Job
from ...motion.clip import Clip, check_size
from .playback import channel_values, clip_at

MAX_PARTS = 6  # Where bones turn quickly, a result is checked at sixths of a frame.
# Between two frames of linear keys, an error bulges in proportion to the angle that bones turn.
# Up to this many radians the bulge stays under 1%. A gap in n parts takes n² times as much.
SLIGHT_TURN = 0.01
VALUES_AT_ONCE = 100_000  # Between two pauses.


@dataclass(frozen=True, eq=False)
class SampledAnimation:
    """Its *frames* are the samples that may take a key. The others are only measured."""

    scene: Scene
    tracks: list[Track]
    clip: Clip
    seconds: Floats  # (samples,)
    between: Mask  # (samples,): those that are no frames

    @property
    def owners(self) -> Ints:
        """(channels,): the track of each."""
        return np.repeat(np.arange(len(self.tracks)), [len(t.values) for t in self.tracks])

    def frames_and_middles(self) -> Mask:
        """Return (samples,): the frames, and the middle of each gap in which much happens."""
        chosen = ~self.between
        frames = np.flatnonzero(chosen)
        chosen[((frames[:-1] + frames[1:]) // 2)[np.diff(frames) > 3]] = True
        return chosen

    def played(
        self, tracks: list[Track], by_components: bool = False, start: Floats | None = None
    ) -> Job[Floats]:
        """Return (channels, samples). `tracks` stand for this animation's own, in their order.

        Blending `by_components` needs a `start`: the same tracks played by slerp, unless they are
        the source's.
        """
        values = (self.clip.values if start is None else start).copy()
        row = since_pause = 0
        for track, source in zip(tracks, self.tracks, strict=True):
            turns = track.path == "rotation" and len(track.times) > 1
            if turns if by_components else track is not source:
                own = channel_values(self.scene, track, self.seconds, by_components)
                values[row : row + len(own)] = own
                since_pause += own.size
            row += len(track.values)
            if since_pause > VALUES_AT_ONCE:
                since_pause = 0
                yield None
        return values


def sample(
    scene: Scene, name: str, tracks: list[Track], frames: Floats, fps: float, splines: bool
) -> Job[SampledAnimation]:
    """Sample the tracks on the `frames`, which are in seconds, and between them.

    Each gap gets all its parts if the source has splines, or if the result is to have `splines`.
    """
    check_size(len(frames) * MAX_PARTS, sum(len(track.values) for track in tracks))
    parts = np.full(len(frames) - 1, MAX_PARTS)
    if not splines and not any(map(is_curved, tracks)):
        turns = yield from _largest_turns(tracks, frames)
        parts = np.clip(np.ceil(np.sqrt(turns / SLIGHT_TURN)), 1, MAX_PARTS)
    # A step shows its old value until just before its key.
    jumps = [t.times[1:][np.diff(t.values).any(axis=0)] for t in tracks if t.interpolation == STEP]
    before_jumps = np.nextafter(np.concatenate([[], *jumps]).astype(np.float32), 0)
    seconds = np.union1d(subdivided(frames, parts), before_jumps)
    clip = yield from clip_at(scene, name, tracks, seconds, fps)
    return SampledAnimation(scene, tracks, clip, seconds, ~np.isin(seconds, frames))


def is_curved(track: Track) -> bool:
    """Return whether the track is a spline that moves."""
    return track.interpolation == CUBIC and not track.constant


def _largest_turns(tracks: list[Track], frames: Floats) -> Job[Floats]:
    """Return (frames - 1,), in radians. A change of scale counts by its share."""
    turns = np.zeros(len(frames) - 1)
    for track in tracks:
        if track.path in ("rotation", "scale") and not track.constant:
            values = track.at(frames)
            if track.path == "rotation":
                values = 2 * aligned(values)
            else:
                values = values / np.abs(values).max(initial=1e-30)
            turns = np.maximum(turns, np.linalg.norm(np.diff(values), axis=0))
            yield None
    return turns
