"""Plays a glTF file's tracks as the specification says, in the core's terms."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ...arrays import Floats
from ...formats.gltf.animations import read_animations
from ...formats.gltf.document import malformed, read_document, without_meshopt
from ...formats.gltf.scene import PROPS, Scene, read_animated_scene
from ...formats.gltf.tracks import Track, aligned
from ...jobs import Job, run
from ...measure.body import make_body
from ...measure.character import Character
from ...measure.skin import ShapeValues
from ...motion.clip import Channel, Clip, check_size, merge_times, nearest
from ...motion.curve import Curve
from ...motion.kinematics import forward
from ...notes import Notes

RATES = (10, 240)  # The least and most frames a second at which an animation is looked at.
USUAL_RATE = 30
SIZING_POSES = 64  # Only the way that a point or a root travels has a part in a size.
ON_FRAME = 0.02  # Frames. Rounding to 32 bits leaves keys a little beside theirs.


def frames_of(scene: Scene, tracks: list[Track]) -> tuple[Floats, float]:
    """Return the seconds of all keys and of the frames between them, and the frame rate.

    Frames count from the first key. Unless the scene has a rate, one is the usual gap between keys.
    """
    keys = np.unique(np.concatenate([track.times for track in tracks]))
    length = float(np.ptp(keys))
    gaps = [np.diff(track.times) for track in tracks if not track.constant]
    fps = float(np.clip(1 / np.median(np.concatenate(gaps)), *RATES)) if gaps else USUAL_RATE
    if length:  # So that the last key is on a frame too.
        fps = max(round(length * fps), 1) / length
    fps = scene.fps or fps
    check_size(length * fps, len(tracks))
    keyed = (keys - keys[0]) * fps
    frames = np.arange(np.floor(length * fps) + 1)
    frames = frames[np.abs(keyed[nearest(keyed, frames)] - frames) > ON_FRAME]
    grid = merge_times(keyed, frames)
    seconds = np.where(np.isin(grid, keyed), keys[nearest(keyed, grid)], keys[0] + grid / fps)
    return np.unique(seconds.astype(np.float32)).astype(float), fps


def channel_values(
    scene: Scene, track: Track, seconds: Floats, by_components: bool = False
) -> Floats:
    """Return (components, samples): what the track plays, as the values of a clip's channels."""
    values = track.at(seconds, by_components)
    if track.path == "weights":
        return values
    matrix, origin = scene.conversion(track.node, track.path)
    values = matrix @ (values - origin)
    return aligned(values) if track.path == "rotation" and not track.constant else values


def clip_at(scene: Scene, name: str, tracks: list[Track], seconds: Floats, fps: float) -> Job[Clip]:
    """Sample the tracks as a clip, whose frame 0 is the first of the `seconds`."""
    channels = tuple(
        Channel(int(scene.numbers[track.node]), PROPS[track.path], track.first_index + index)
        for track in tracks
        for index in range(len(track.values))
    )
    rows: list[Floats] = [np.zeros((0, len(seconds)))]
    for track in tracks:
        rows.append(channel_values(scene, track, seconds))
        yield None
    times = (seconds - seconds[0]) * fps
    return Clip(name, scene.skeleton, channels, times, np.vstack(rows), fps, scene.unit)


def character_of(scene: Scene, clip: Clip) -> Character:
    """Return what is measured in a clip: every node that it moves, and all the scene's vertices."""
    meshes = scene.meshes
    shapes = {
        (int(scene.numbers[n]), target): shape for (n, target), shape in meshes.shapes.items()
    }
    channels = np.full(len(shapes), -1)
    for number, channel in enumerate(clip.channels):
        if channel.prop == "weights" and (channel.node, channel.index) in shapes:
            channels[shapes[channel.node, channel.index]] = number
    defaults = meshes.shape_defaults[:, None]
    unlimited = np.outer([-np.inf, np.inf], np.ones(len(shapes)))
    return Character(
        meshes.skin,
        scene.skeleton.moved_by[:, clip.nodes].any(axis=1),
        object_scales=scene.scales,
        shape_values=ShapeValues(channels, np.zeros(1), defaults, unlimited),
        tolerances=scene.tolerances,
    )


def sized_character(scene: Scene, clip: Clip) -> Character:
    """Return the same with its sizes, which a relative tolerance is a share of."""
    sizes = scene.sizes(clip)
    return replace(character_of(scene, clip), size=float(sizes[clip.nodes].max()), sizes=sizes)


def file_sizes(scene: Scene, tracks: Sequence[Track]) -> Floats:
    """Return (nodes,): the characters' sizes for these tracks, which may be of many animations."""
    moves = {(t.node, t.path): t for t in tracks if t.path == "translation" and not t.constant}
    end = max((track.times[-1] for track in moves.values()), default=0)
    seconds = np.linspace(0, end, SIZING_POSES)
    return scene.sizes(run(clip_at(scene, "", list(moves.values()), seconds, 1.0)))


def pose_at(scene: Scene, tracks: list[Track], seconds: Floats) -> tuple[Floats, Floats]:
    """Return the world matrices (3, nodes, 4, samples) and the vertices (3, vertices, samples).

    Both are in the skeleton's space, where Z is up.
    """
    clip = run(clip_at(scene, "", tracks, seconds, 1.0))
    no_joints = np.zeros(len(scene.skeleton), bool)
    body = make_body(clip, replace(character_of(scene, clip), measured=no_joints), 0.0)
    world = forward(clip, clip.values).world
    return world, body.carried(body.columns(world, clip.values, clip.times))


def read_clips(path: Path, notes: Notes) -> Iterator[tuple[Clip, Character]]:
    """Read each animation of a file as a clip with the file's keys, which plays exactly."""
    with malformed(path):
        document = run(without_meshopt(read_document(path)))
        animations = run(read_animations(document))
        animated = {track.node for each in animations for track in each.played}
        scene = run(read_animated_scene(document, animated, {}))
    notes.extend(scene.meshes.notes)
    for animation in animations:
        if tracks := animation.played:
            seconds, fps = frames_of(scene, tracks)
            clip = run(clip_at(scene, animation.name, tracks, seconds, fps))
            curves = [c for track in tracks for c in _curves(scene, track, seconds[0], fps)]
            clip = replace(clip, curves=tuple(curves))
            yield clip, sized_character(scene, clip)


def _curves(scene: Scene, track: Track, start: float, fps: float) -> Iterator[Curve]:
    def play(index: int, frames: Floats) -> Floats:
        return channel_values(scene, track, start + frames / fps)[index]

    for index, values in enumerate(channel_values(scene, track, track.times)):
        curve = Curve.linear((track.times - start) * fps, values)
        yield replace(curve, player=partial(play, index))
