"""Thins out the keys of morph weights.

Objective: the fewest keys. Constraint: the vertices stay within a share of the tolerance, and a
weight that rests at exactly 0 or 1 still does, since a renderer can skip a target only when it is
off. Method: Douglas and Peucker's on the paths of a few telling vertices. The check has them all.
"""

from dataclasses import replace

import numpy as np

from ...arrays import Mask, norms
from ...formats.gltf.meshopt_filters import decode_exponential, encode_exponential
from ...formats.gltf.tracks import CUBIC, LINEAR, Track, single
from ...jobs import Job
from .check import PlaybackCheck
from .simplify import rank_samples

LARGEST_MISS = 0.05  # Of a weight, so that a target which changes only normals still gets a say.
ROUNDING_SHARE = 0.3  # Of the room, where weights are rounded.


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
    ranks = yield from rank_samples(track.times, offsets @ track.values, least, _rest_ends(track))
    track = track.only(np.flatnonzero(ranks))
    if not rounded:
        return track
    # Roundings add up in squares. A step of a power of two leaves 0 and 1 exact.
    lengths = norms(offsets)
    crowds = np.count_nonzero(lengths > 0.3 * lengths.max(axis=0), axis=1)
    steps = 2 * ROUNDING_SHARE / (lengths * np.sqrt(crowds)[:, None]).max(axis=0)
    exponents = np.minimum(np.floor(np.log2(steps)), -1).astype(np.int64)
    codes = encode_exponential(track.values, exponents[:, None])
    return replace(track, values=decode_exponential(codes), codes=codes)


def _rest_ends(track: Track) -> Mask:
    """Return (keys,): where some weight comes to rest at 0 or 1, or leaves that rest."""
    resting = (np.diff(track.values) == 0) & np.isin(track.values[:, 1:], (0, 1))
    return np.diff(resting, prepend=False, append=False).any(axis=0)
