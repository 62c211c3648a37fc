"""Thins out the keys of morph weights.

Objective: the fewest keys. Constraint: the vertices stay within a share of the tolerance, and a
weight that rests at exactly 0 or 1 still does, since a renderer can skip a target only when it is
off. Method: rests are lengthened where that hardly shows, and then Douglas and Peucker's runs on
the paths of a few telling vertices. The check has them all.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ...arrays import Floats, Mask, norms
from ...formats.gltf.meshopt_filters import decode_exponential, encode_exponential
from ...formats.gltf.tracks import CUBIC, LINEAR, Track, single
from ...jobs import Job
from .check import PlaybackCheck
from .simplify import rank_samples

LARGEST_MISS = 0.05  # Of a weight, so that a target which changes only normals still gets a say.
ROUNDING_SHARE = 0.3  # Of the room, where weights are rounded.
RESTING_SHARE = 0.5  # Of the room, for a weight that is taken to be still at rest.


def thinned(check: PlaybackCheck, track: Track, share: float, rounded: bool) -> Job[Track]:
    """Return the weights with few keys, which move the vertices by about a `share` of the limit."""
    scene = check.sampled.scene
    if track.interpolation == CUBIC:
        times = np.unique(single(check.sampled.seconds))
        track = Track(track.node, track.path, LINEAR, times, single(track.at(times)))
    own = scene.characters == scene.characters[scene.numbers[track.node]]
    room = share * float(check.bound.node_tolerances[own].min())
    offsets = scene.meshes.morph_offsets[track.node].transpose(1, 0, 2) / room
    alone = np.zeros((3, len(track.values), len(track.values)))
    alone[0] = np.eye(len(track.values)) / LARGEST_MISS
    offsets = np.concatenate([offsets, alone], axis=1)  # (3, points, targets), in rooms

    least = 1 - ROUNDING_SHARE if rounded else 1
    lengths = norms(offsets)
    paths = offsets @ track.values
    track = replace(
        track, values=_with_longer_rests(track.values, lengths / (RESTING_SHARE * least))
    )
    stored = offsets @ track.values
    ranks = yield from rank_samples(track.times, paths, least, _rest_ends(track), stored)
    track = track.only(np.flatnonzero(ranks))
    if not rounded:
        return track
    # Roundings add up in squares. A step of a power of two leaves 0 and 1 exact.
    crowds = np.count_nonzero(lengths > 0.3 * lengths.max(axis=0), axis=1)
    steps = 2 * ROUNDING_SHARE / (lengths * np.sqrt(crowds)[:, None]).max(axis=0)
    exponents = np.minimum(np.floor(np.log2(steps)), -1).astype(np.int64)
    codes = encode_exponential(track.values, exponents[:, None])
    return replace(track, values=decode_exponential(codes), codes=codes)


def _with_longer_rests(weights: Floats, lengths: Floats) -> Floats:
    """Let each rest go on for as long as that moves no point farther than 1.

    `weights` are (targets, keys), and `lengths` (points, targets) say how far a target moves a
    point. A weight that eases out of a rest then needs no key for the start of its ease, and one
    that flickers around 0 needs none for each flicker. On a captured face that saves 2 to 11%.
    """
    levels = np.round(weights).clip(0, 1)
    gaps = np.abs(weights - levels)
    rests = _rests(weights)
    resting = np.pad(rests, ((0, 0), (0, 1))) | np.pad(rests, ((0, 0), (1, 0)))
    near = gaps * lengths.max(axis=0)[:, None] <= 1
    near[:, [0, -1]] = False  # The ends stay as they are, for a loop's seam.
    along_time = np.array([[0, 0, 0], [1, 1, 1], [0, 0, 0]])
    longer = ndimage.binary_propagation(resting, along_time, near)
    # Several targets can move the same point.
    near &= (lengths @ (gaps * longer)).max(axis=0) <= 1
    longer = ndimage.binary_propagation(resting, along_time, near & longer)
    return np.where(longer, levels, weights)


def _rests(weights: Floats) -> Mask:
    """Return (targets, keys - 1): where a weight stays at 0 or 1 from one key to the next."""
    return (np.diff(weights) == 0) & np.isin(weights[:, 1:], (0, 1))


def _rest_ends(track: Track) -> Mask:
    """Return (keys,): where some weight comes to rest at 0 or 1, or leaves that rest."""
    return np.diff(_rests(track.values), prepend=False, append=False).any(axis=0)
