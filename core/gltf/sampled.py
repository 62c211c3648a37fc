"""One glTF animation as a clip, sampled finely enough to stand for all the times between."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Mask
from ..measure.character import Character
from ..motion.clip import Channel, Clip, check_size, merge_times, nearest
from .scene import PROPS, Scene
from .tracks import STEP, Track, aligned

RATES = (10, 240)  # The least and most frames a second at which an animation is looked at.
USUAL_RATE = 30


@dataclass(frozen=True, eq=False)
class SampledAnimation:
    """Its frames are the source's usual gap between keys, counted from the first key."""

    scene: Scene
    tracks: list[Track]  # Of nodes' places, turns and scales.
    clip: Clip
    character: Character
    seconds: Floats  # (samples,)
    between: Mask  # (samples,): those that were put in only to be measured

    @classmethod
    def of(
        cls, scene: Scene, name: str, tracks: list[Track], parts: int, fineness: int = 1
    ) -> "SampledAnimation":
        """Each gap between two frames or keys is measured in so many `parts`.

        `fineness` multiplies the number of frames.
        """
        keys = np.unique(np.concatenate([track.times for track in tracks]))
        gaps = np.concatenate(
            [np.diff(t.times) for t in tracks if not t.constant] or [np.array([1 / USUAL_RATE])]
        )
        fps = float(np.clip(1 / np.median(gaps), *RATES))
        if np.ptp(keys):  # So that the last key is on a frame too.
            fps = max(round(np.ptp(keys) * fps), 1) / float(np.ptp(keys))
        fps *= fineness
        check_size(np.ptp(keys) * fps * parts, sum(len(track.values) for track in tracks))
        keyed, frames = (keys - keys[0]) * fps, np.arange(round(np.ptp(keys) * fps) + 1.0)
        # Rounding to 32 bits leaves keys a little beside their frames.
        frames = frames[np.abs(keyed[nearest(keyed, frames)] - frames) > 0.02]
        grid = merge_times(keyed, frames)
        seconds = np.where(np.isin(grid, keyed), keys[nearest(keyed, grid)], keys[0] + grid / fps)
        seconds = np.unique(seconds.astype(np.float32)).astype(float)
        count = parts * (len(seconds) - 1) + 1
        seconds = np.interp(np.arange(count) / parts, np.arange(len(seconds)), seconds)
        # A step shows its old value until just before its key.
        steps = [t.without_repeats().times[1:] for t in tracks if t.interpolation == STEP]
        looks = np.union1d(
            seconds, np.nextafter(np.concatenate([[], *steps]).astype(np.float32), 0)
        )
        between = ~np.isin(looks, seconds[::parts])

        channels = tuple(
            Channel(int(scene.numbers[track.node]), PROPS[track.path], index)
            for track in tracks
            for index in range(len(track.values))
        )
        clip = Clip(
            name,
            scene.skeleton,
            channels,
            (looks - keys[0]) * fps,
            np.zeros((0, 0)),
            fps,
            scene.unit,
        )
        moved = scene.skeleton.moved_by[:, clip.nodes].any(axis=1)
        sampled = cls(scene, tracks, clip, replace(scene.character, measured=moved), looks, between)
        return replace(sampled, clip=sampled.played(tracks))

    def played(self, tracks: list[Track]) -> Clip:
        """`tracks` stand for this animation's own, in their order."""
        rows = []
        for track in tracks:
            matrix, origin = self.scene.conversion(track.node, track.path)
            values = matrix @ (track.at(self.seconds) - origin)
            rows.append(aligned(values) if track.path == "rotation" else values)
        return replace(self.clip, values=np.vstack(rows))
