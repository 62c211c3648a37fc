"""Synthetic clips, and a measure of error that shares only the kinematics with the product."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage, sparse
from scipy.spatial.transform import Rotation
from synthetic import walk as walk

from kinepack.core.measure.character import Character
from kinepack.core.measure.skin import Morphs, ShapeValues, Skin
from kinepack.core.methods import compress_batch
from kinepack.core.motion import rotations
from kinepack.core.motion.bone_axes import bone_axes, visible_tails
from kinepack.core.motion.clip import Channel, Clip
from kinepack.core.motion.kinematics import forward
from kinepack.core.motion.skeleton import Skeleton

ROOT = Path(__file__).resolve().parent.parent
FIXTURES = ROOT / "tests" / "fixtures"
BOUNDED = ("keys", "wavelet", "vq")


def wander(rng, shape, width=5.0):
    return ndimage.gaussian_filter1d(rng.normal(size=shape), width) * np.sqrt(width)


def creature(seed, frames=60, bones=7, modes=rotations.MODES):
    """A random tree with turned bones, every rotation mode, and some location and scale."""
    rng = np.random.default_rng(seed)
    parents = np.array([-1, *(rng.integers(max(node - 2, 0), node) for node in range(1, bones))])
    rest = np.tile(np.eye(4), (bones, 1, 1))
    rest[:, :3, :3] = Rotation.from_rotvec(rng.normal(size=(bones, 3))).as_matrix()
    rest[:, :3, 3] = rng.normal(size=(bones, 3)) * 0.15
    tails = np.outer(rng.uniform(0.05, 0.3, bones), [0, 1, 0])
    modes = tuple(str(mode) for mode in rng.choice(modes, bones))
    skeleton = Skeleton.at_rest(tuple(f"b{n}" for n in range(bones)), parents, rest, tails, modes)
    channels, values = [], []
    for node, mode in enumerate(modes):
        count = rotations.component_count(mode)
        parts = {
            "rotation": np.array(rotations.identity(mode))[:count, None]
            + 0.4 * wander(rng, (count, frames))
        }
        if node == 0 or rng.random() < 0.3:
            parts["location"] = 0.05 * wander(rng, (3, frames))
        if rng.random() < 0.2:
            parts["scale"] = 1 + 0.1 * wander(rng, (3, frames))
        for prop, rows in parts.items():
            channels += [Channel(node, prop, index) for index in range(len(rows))]
            values.append(rows)
    return Clip(
        "creature", skeleton, tuple(channels), np.arange(1.0, frames + 1), np.vstack(values), 30.0
    )


def with_values(clip, values):
    return replace(clip, values=values, times=np.arange(1.0, values.shape[1] + 1), curves=None)


def points(clip, times, shell=0.03):
    """(3, bones, 7, times), in metres."""
    world = forward(clip, clip.at(np.asarray(times, float))).world
    tails = visible_tails(clip.skeleton, clip.metres_per_unit)
    axes = bone_axes(clip.skeleton, np.arange(len(tails)), tails) * shell / clip.metres_per_unit
    local = np.concatenate([axes, -axes, tails[:, :, None]], axis=2)
    moved = np.einsum("injs,njp->inps", world[:, :, :3], local) + world[:, :, 3:]
    return moved * clip.metres_per_unit


def errors_mm(source, result, times=None):
    """(bones, times)."""
    times = source.times if times is None else times
    return np.linalg.norm(points(source, times) - points(result, times), axis=0).max(axis=1) * 1000


def off_the_chord_mm(source, result):
    """How far half frames are from midway between the source's frames, less its bend."""
    frames = points(source, source.whole_frames)
    halves = points(result, source.whole_frames[:-1] + 0.5)
    bend = np.linalg.norm(np.diff(frames, 2), axis=0).max() / 4
    return (
        np.linalg.norm(halves - (frames[..., 1:] + frames[..., :-1]) / 2, axis=0).max() - bend
    ) * 1000


def skin_of(clip, count, seed=0, shapes=0):
    """The clip and a character of `count` vertices around its bones, each on up to three of them.

    Each of the `shapes` moves a patch of them, and the clip gains a channel for it.
    """
    rng, skeleton = np.random.default_rng(seed), clip.skeleton
    rest, owners = skeleton.in_armature(), rng.integers(len(skeleton), size=count)
    along = rng.random((count, 1))
    local = skeleton.tails[owners] * along + rng.normal(size=(count, 3)) * 0.04
    places = np.einsum("nij,nj->ni", rest[owners], np.hstack([local, np.ones((count, 1))]))
    nodes = np.stack([owners, np.maximum(skeleton.parents[owners], 0), owners // 2], axis=1)
    weights = np.hstack([along + 1, 1 - along, 0.2 * rng.random((count, 1))])
    weights /= weights.sum(axis=1, keepdims=True)
    to_node, rows = np.linalg.inv(rest)[nodes], np.arange(count)[:, None, None]
    bind = np.zeros((count, len(skeleton), 4))
    entries = np.einsum("nkij,nj,nk->nki", to_node, places, weights)
    np.add.at(bind, (rows, nodes[..., None], np.arange(4)), entries)
    skin = Skin(sparse.csr_array(bind.reshape(count, -1)), owners, deformed=True)
    if not shapes:
        return clip, Character(skin)

    moved = np.zeros((count, shapes, len(skeleton), 3))
    for shape in range(shapes):
        near = np.maximum(1 - np.linalg.norm(places - places[shape], axis=1) / 0.2, 0)
        entries = to_node[..., :3, :3] @ rng.normal(0, 0.03, 3) * (weights.T * near).T[..., None]
        np.add.at(moved, (rows, shape, nodes[..., None], np.arange(3)), entries)
    pairs = np.divmod(np.arange(shapes * len(skeleton)), len(skeleton))
    skin = replace(skin, morphs=Morphs(sparse.csr_array(moved.reshape(count, -1)), *pairs))
    channels = tuple(Channel(0, f"shape {shape}", 0) for shape in range(shapes))
    values = np.clip(0.4 + wander(rng, (shapes, len(clip.times)), 3), 0, 1)
    numbers = len(clip.channels) + np.arange(shapes)
    set_by = ShapeValues(numbers, clip.times, values * 0, np.repeat([[0.0], [1.0]], shapes, axis=1))
    clip = replace(clip, channels=clip.channels + channels, values=np.vstack([clip.values, values]))
    return clip, Character(skin, shape_values=set_by)


def compress_job(clip, settings, character=None, stored=None):
    """Run the chosen method once, without the pipeline."""
    return (yield from compress_batch([(clip, settings, character or Character(), stored)]))[0]
