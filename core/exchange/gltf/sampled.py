"""One glTF animation as a clip, sampled finely enough to stand for all the times between."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Ints, Mask
from ...formats.gltf.scene import PROPS, Scene
from ...formats.gltf.tracks import CUBIC, STEP, Track, aligned
from ...jobs import Job, run
from ...measure.character import Character
from ...measure.skin import ShapeValues
from ...motion.clip import Channel, Clip, check_size, merge_times, nearest

RATES = (10, 240)  # The least and most frames a second at which an animation is looked at.
USUAL_RATE = 30
# Between two frames of linear keys, an error bulges in proportion to the angle that bones turn.
# Up to this many radians the bulge stays under 1%. A gap in n parts takes n² times as much.
SLIGHT_TURN = 0.01
VALUES_AT_ONCE = 100_000  # Between two pauses.


@dataclass(frozen=True, eq=False)
class SampledAnimation:
    """Its frames are the source's usual gap between keys, counted from the first key."""

    scene: Scene
    tracks: list[Track]
    clip: Clip
    seconds: Floats  # (samples,)
    between: Mask  # (samples,): those that were put in only to be measured

    @classmethod
    def of(
        cls, scene: Scene, name: str, tracks: list[Track], parts: int, fineness: int = 1
    ) -> "SampledAnimation":
        return run(sample(scene, name, tracks, parts, fineness, curved=True))

    @property
    def owners(self) -> Ints:
        """(channels,): the track of each."""
        return np.repeat(np.arange(len(self.tracks)), [len(t.values) for t in self.tracks])

    def frames_and_middles(self) -> Mask:
        """(samples,): the frames, and the middle of each gap in which much happens."""
        chosen, frames = ~self.between, np.flatnonzero(~self.between)
        chosen[((frames[:-1] + frames[1:]) // 2)[np.diff(frames) > 3]] = True
        return chosen

    def played(
        self, tracks: list[Track], by_components: bool = False, start: Floats | None = None
    ) -> Job[Floats]:
        """(channels, samples). `tracks` stand for this animation's own, in their order.

        Blending `by_components` needs a `start`: the same tracks played by slerp, unless they are
        the source's.
        """
        values, row, since_pause = (self.clip.values if start is None else start).copy(), 0, 0
        for track, source in zip(tracks, self.tracks, strict=True):
            turns = track.path == "rotation" and len(track.times) > 1
            if turns if by_components else track is not source:
                own = _channel_values(self.scene, track, self.seconds, by_components)
                values[row : row + len(own)] = own
                since_pause += own.size
            row += len(track.values)
            if since_pause > VALUES_AT_ONCE:
                since_pause = 0
                yield None
        return values

    def character(self) -> Character:
        """The shell of every node that the animation moves, and all the scene's vertices."""
        scene, clip, meshes = self.scene, self.clip, self.scene.meshes
        channels = np.full(len(meshes.shapes), -1)
        for number, owner in enumerate(self.owners.tolist()):
            shape = (self.tracks[owner].node, clip.channels[number].index)
            if self.tracks[owner].path == "weights" and shape in meshes.shapes:
                channels[meshes.shapes[shape]] = number
        defaults = np.broadcast_to(meshes.shape_defaults[:, None], (len(channels), len(clip.times)))
        unlimited = np.outer([-np.inf, np.inf], np.ones(len(channels)))
        return Character(
            meshes.skin,
            scene.skeleton.moved_by[:, clip.nodes].any(axis=1),
            object_scales=scene.scales,
            shape_values=ShapeValues(channels, defaults, unlimited),
        )


def sample(
    scene: Scene, name: str, tracks: list[Track], parts: int, fineness: int, curved: bool
) -> Job[SampledAnimation]:
    """Each gap between two frames or keys is measured in up to so many `parts`.

    It gets them all if the source or the result is `curved`. `fineness` multiplies the frames.
    """
    frames, fps = _frames(tracks, fineness)
    check_size(len(frames) * parts, sum(len(track.values) for track in tracks))
    counts = np.full(len(frames) - 1, parts)
    if not curved and all(track.interpolation != CUBIC or track.constant for track in tracks):
        turns = yield from _largest_turns(tracks, frames)
        counts = np.clip(np.ceil(np.sqrt(turns / SLIGHT_TURN)), 1, parts).astype(int)
    ends = np.append(0, np.cumsum(counts))
    seconds = np.interp(np.arange(ends[-1] + 1), ends, frames)
    # A step shows its old value until just before its key.
    jumps = [t.times[1:][np.diff(t.values).any(axis=0)] for t in tracks if t.interpolation == STEP]
    seconds = np.union1d(seconds, np.nextafter(np.concatenate([[], *jumps]).astype(np.float32), 0))

    channels = tuple(
        Channel(int(scene.numbers[track.node]), PROPS[track.path], track.first_index + index)
        for track in tracks
        for index in range(len(track.values))
    )
    rows = []
    for track in tracks:
        rows.append(_channel_values(scene, track, seconds))
        yield None
    times = (seconds - frames[0]) * fps
    clip = Clip(name, scene.skeleton, channels, times, np.vstack(rows), fps, scene.unit)
    return SampledAnimation(scene, tracks, clip, seconds, ~np.isin(seconds, frames))


def _frames(tracks: list[Track], fineness: int) -> tuple[Floats, float]:
    """The seconds of all keys and of the frames between them, and the frame rate."""
    keys = np.unique(np.concatenate([track.times for track in tracks]))
    gaps = [np.diff(track.times) for track in tracks if not track.constant]
    fps = float(np.clip(1 / np.median(np.concatenate(gaps)), *RATES)) if gaps else USUAL_RATE
    if np.ptp(keys):  # So that the last key is on a frame too.
        fps = max(round(np.ptp(keys) * fps), 1) / float(np.ptp(keys))
    fps *= fineness
    check_size(np.ptp(keys) * fps, len(tracks))
    keyed, frames = (keys - keys[0]) * fps, np.arange(round(np.ptp(keys) * fps) + 1.0)
    # Rounding to 32 bits leaves keys a little beside their frames.
    frames = frames[np.abs(keyed[nearest(keyed, frames)] - frames) > 0.02]
    grid = merge_times(keyed, frames)
    seconds = np.where(np.isin(grid, keyed), keys[nearest(keyed, grid)], keys[0] + grid / fps)
    return np.unique(seconds.astype(np.float32)).astype(float), fps


def _largest_turns(tracks: list[Track], frames: Floats) -> Job[Floats]:
    """(frames - 1,): in radians. A change of scale counts by its share."""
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


def _channel_values(
    scene: Scene, track: Track, seconds: Floats, by_components: bool = False
) -> Floats:
    values = track.at(seconds, by_components)
    if track.path == "weights":
        return values
    matrix, origin = scene.conversion(track.node, track.path)
    values = matrix @ (values - origin)
    return aligned(values) if track.path == "rotation" and not track.constant else values
