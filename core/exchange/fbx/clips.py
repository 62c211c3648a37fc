"""Turns the takes of an FBX file into clips and characters."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from ...arrays import Floats, norms
from ...errors import FileError
from ...formats.fbx.meshes import SHAPE_PERCENT
from ...formats.fbx.nodes import AS_MATRIX, TRANSFORM, TRANSLATION
from ...formats.fbx.scene import read_scene
from ...formats.fbx.takes import Take, Track
from ...jobs import run
from ...measure.body import rig_size
from ...measure.character import Character
from ...measure.skin import ShapeValues
from ...motion.clip import Channel, Clip
from ...motion.curve import LINEAR, Curve
from ...motion.kinematics import forward
from ...notes import Notes
from .rig import CHANNELS, Rig, make_rig

PLAYER_BATCH = 64  # Samples that the file's own player poses between two pauses.
SCALE_PROBES = 60  # The frames on which a node's scale is looked at.
MIN_SHRINKING = 0.1  # Of a node's largest scale.
BAKING_NOISE = 2e-5  # Of a value, or of one unit if it is less.
LIMIT_SLACK = 1e-5  # Radians, a scale, or mostly centimetres.
CONSTANT_SCALE = 1e-4  # A scale that changes by less is constant but for a baker's rounding.
SAME_POSE = 2e-5  # Of the character's size, or of the length of an axis.


@dataclass(frozen=True, eq=False)
class Binding:
    """Ties the axes of a track to channels of a clip. A channel is (value - origin) * factor."""

    track: Track
    rows: slice  # Its channels, one for each axis.
    origins: Floats  # (axes,)
    factor: float
    limits: Floats  # (2, axes): the least and the most of each channel that the SDK lets through

    def exceeds_limits(self, clip: Clip) -> bool:
        """Whether the clip's channels go past their limits by more than rounding."""
        values = clip.values[self.rows]
        beyond = values - np.clip(values, *self.limits[:, :, None])
        return bool(np.abs(beyond).max() > LIMIT_SLACK)

    def from_channels(self, values: Floats) -> Floats:
        """Take the track's values (axes, samples) out of those of all the clip's channels."""
        return values[self.rows] / self.factor + self.origins[:, None]

    def curve_to_channel(self, curve: Curve, axis: int) -> Curve:
        """Convert a curve of the file to the clip's units."""
        return _mapped(curve, self.factor, -self.origins[axis] * self.factor)

    def curve_from_channel(self, curve: Curve, axis: int) -> Curve:
        """Convert the keys of a curve of the clip to the file's units."""
        return _mapped(replace(curve, player=None), 1 / self.factor, self.origins[axis])


def _mapped(curve: Curve, factor: float, shift: float) -> Curve:
    points = (curve.keys, curve.left, curve.right)
    keys, left, right = (each * [1, factor] + [0, shift] for each in points)
    player = curve.player and (lambda frames: curve.at(frames) * factor + shift)
    return replace(curve, keys=keys, left=left, right=right, player=player)


@dataclass(frozen=True, eq=False)
class TakeClip:
    """A take as the core sees it."""

    rig: Rig
    take: Take
    bindings: list[Binding]
    clip: Clip
    character: Character


def take_clip(rig: Rig, take: Take) -> TakeClip:
    """Make the clip and the character of a take that has curves."""
    bindings, channels = _bindings(rig, take)
    frames = take.frames
    curves = tuple(
        _curve(take, each, axis) for each in bindings for axis in range(len(each.origins))
    )
    values = np.array([curve.at(frames) for curve in curves]).reshape(-1, len(frames))
    scene = rig.scene
    clip = Clip(take.name, rig.skeleton, channels, frames, values, scene.clock.fps)
    clip = replace(clip, metres_per_unit=scene.metres_per_unit, curves=curves)

    measured = np.zeros(len(rig.skeleton), bool)
    measured[rig.ends] = rig.moved if rig.moved.any() else True
    scales = _least_scales(take)[rig.models]
    character = Character(skin=rig.skin, measured=measured, object_scales=scales)
    size = _size(rig, clip, character)
    character = replace(character, size=size)
    if rig.stages:
        character = replace(character, shape_values=_shape_values(rig, bindings))
    if not _skeleton_is_exact(rig, take, bindings, clip, size):
        player = partial(_evaluate, rig, take, bindings)
        character = replace(character, evaluate=player, batch=PLAYER_BATCH)
    return TakeClip(rig, take, bindings, clip, character)


def _bindings(rig: Rig, take: Take) -> tuple[list[Binding], tuple[Channel, ...]]:
    """Bind the tracks that move a node or a blend shape, one for each property."""
    nodes = rig.scene.nodes
    bindings = []
    channels: list[Channel] = []
    for track in {track.address: track for track in take.tracks}.values():
        model = nodes.numbers.get(track.target.id)
        origins: Floats = np.zeros(len(track.curves))
        limits = origins + np.array([[-np.inf], [np.inf]])
        if model is not None and track.name in CHANNELS:
            node = rig.holders[track.name][model]
            prop, factor = CHANNELS[track.name]
            if track.name == TRANSLATION:
                origins = nodes.defaults[TRANSLATION][:, model]
            if track.name in nodes.limits:
                limits = (nodes.limits[track.name][:, :, model] - origins) * factor
        elif track.name == SHAPE_PERCENT and track.target.id in rig.shape_owners:
            node = rig.ends[rig.shape_owners[track.target.id]]
            prop, factor = f'key_blocks["{track.target.name}"].value', 1 / 100
        else:
            continue
        if node >= 0:
            rows = slice(len(channels), len(channels) + len(origins))
            bindings.append(Binding(track, rows, origins, factor, limits))
            channels += [Channel(int(node), prop, axis) for axis in range(len(origins))]
    return bindings, tuple(channels)


def _curve(take: Take, binding: Binding, axis: int) -> Curve:
    track = binding.track
    stored = track.curves[axis]
    curve = (
        stored.curve if stored else Curve.linear(take.frames[:1], np.array([track.defaults[axis]]))
    )
    span = np.ptp([curve.values, curve.left[:, 1], curve.right[:, 1]])
    if span <= BAKING_NOISE * max(abs(curve.values[0]), 1) and not curve.player:
        # Most baked curves only flicker. Lines play that as well, and far more quickly.
        curve = replace(curve, interpolation=np.minimum(curve.interpolation, LINEAR))
    if take.is_layered:

        def mixed(frames: Floats) -> Floats:
            return take.values(frames, track.address)[track.address][axis]

        curve = replace(curve, player=mixed)
    return binding.curve_to_channel(curve, axis)


def _least_scales(take: Take) -> Floats:
    """Return (models,) scales in world space, by which the shell around each node is set.

    A node that shrinks keeps a shell of the full radius, unless it all but vanishes.
    """
    frames = np.linspace(*take.span, min(len(take.frames), SCALE_PROBES))
    lengths = norms(take.pose(frames)[:, :, :3])
    scales = np.maximum(lengths.min(axis=(1, 2)), MIN_SHRINKING * lengths.max(axis=(1, 2)))
    return np.where(scales > 1e-9, scales, 1)


def _shape_values(rig: Rig, bindings: list[Binding]) -> ShapeValues:
    rows = {each.track.target: each.rows.start for each in bindings}
    channels = np.array([rows.get(stage.channel, -1) for stage in rig.stages], np.int64)
    still = np.array([stage.channel.number(SHAPE_PERCENT) / 100 for stage in rig.stages])
    limits = np.array([stage.limits for stage in rig.stages]).T
    return ShapeValues(channels, np.zeros(1), still[:, None], limits)


def _size(rig: Rig, clip: Clip, character: Character) -> float:
    """Return the character's size, from the pose that the file has when no take plays."""
    skeleton = clip.skeleton
    character = replace(character, skin=rig.skin_without_cameras)
    assert character.measured is not None
    bones = ~skeleton.is_object & character.measured
    if not bones.any() and character.skin is None:
        objects = replace(skeleton, is_object=np.ones(len(skeleton), bool))
        return rig_size(replace(clip, skeleton=objects), character)
    # A size is taken from rest matrices alone, and an FBX has much of its rest pose elsewhere.
    world = rig.scene.nodes.at_rest[rig.models]
    above = np.where(skeleton.parents[:, None, None] < 0, np.eye(4), world[skeleton.parents])
    standing = replace(skeleton, rest=np.linalg.pinv(above) @ world, is_object=np.zeros_like(bones))
    character = replace(character, measured=bones, object_scales=np.ones(len(skeleton)))
    return rig_size(replace(clip, skeleton=standing), character)


def _skeleton_is_exact(
    rig: Rig, take: Take, bindings: list[Binding], clip: Clip, size: float
) -> bool:
    """Whether the core's kinematics play this take, and any near it, as the file's player does."""
    nodes = rig.scene.nodes
    others = (t for t in take.tracks if t.name in TRANSFORM and t.name not in CHANNELS)
    if any(each.exceeds_limits(clip) for each in bindings) or not all(t.is_still for t in others):
        return False
    is_scaled = (clip.props == "scale") & (np.ptp(clip.values, axis=1) > CONSTANT_SCALE)
    below = clip.skeleton.moved_by[:, clip.nodes[is_scaled]]
    below &= rig.models[:, None] != rig.models[clip.nodes[is_scaled]]
    if (nodes.inherit_types[rig.models[below.any(axis=1)]] != AS_MATRIX).any():
        return False
    probes = np.linspace(0, len(clip.times) - 1, 5).round().astype(np.int64)
    true = take.pose(clip.times[probes])
    gaps = np.abs(forward(clip, clip.values[:, probes]).world[:, rig.ends] - true)
    axes_agree = gaps[:, :, :3].max(axis=(0, 2)) <= SAME_POSE * np.abs(true[:, :, :3]).max(
        axis=(0, 2)
    )
    return bool(axes_agree.all() and gaps[:, :, 3].max() <= SAME_POSE * size)


def _evaluate(
    rig: Rig, take: Take, bindings: list[Binding], values: Floats, frames: Floats
) -> tuple[Floats, Floats]:
    """Pose the character with the file's own player, as `Character.evaluate` does."""
    own = {each.track.address: each.from_channels(values) for each in bindings}
    for address in {t.address for t in take.tracks if t.name in TRANSFORM}.difference(own):
        own |= take.values(frames, address)
    world = rig.scene.nodes.pose(own, len(frames))[:, rig.models].astype(values.dtype)
    vertices = len(rig.skin.owners) if rig.skin else 0
    return world, np.broadcast_to(np.array(np.nan, values.dtype), (3, vertices, len(frames)))


def read_clips(path: Path, notes: Notes) -> Iterator[tuple[Clip, Character]]:
    """Read each take of a file that has curves, to be played and measured on all of its nodes."""
    scene = read_scene(path)
    takes = [take for take in scene.takes if take.curves]
    if not takes or not len(scene.nodes):
        raise FileError(path, "nothing in it is animated")
    rig = run(make_rig(scene, notes))
    measured = np.isin(np.arange(len(rig.skeleton)), rig.ends)
    for take in takes:
        played = take_clip(rig, take)
        yield played.clip, replace(played.character, measured=measured)
