"""Keeps a method that codes in blocks to the promise, on the clip as it decodes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from ..arrays import Floats
from ..jobs import Job, part
from ..kpk.container import StoredClip
from ..kpk.decoding import decode
from ..kpk.header import ClipHeader
from ..kpk.vq.codebook import Codebook
from ..measure.meter import Measurement, measure_clip
from ..motion.clip import Clip, nearest
from ..motion.imported import other_way_round
from ..report import Result
from .coded_samples import CodedSamples, make_coded_samples
from .finish import finish
from .prepare import KEPT_BLOCKS, PreparedClip

HEADROOM = 0.003  # Of each limit, for storing the decoded values in 32 bits or as text.
ATTEMPTS = 8
KEPT_SHARE = 0.02  # Of the limits, on a frame that is to be kept.
OTHER_WAY_ERROR = 2  # What a step counts as, if an importer would take it the other way round.


class Coded(Protocol):
    def to_bytes(self) -> bytes: ...


class Search(Protocol):
    def run(self, shares: Floats) -> Job[Coded]:
        """Keep one block to `shares` (nodes, samples) of its limits. A second run carries on."""


Way = Callable[[int, int], Job[Search]]  # Begins the search of a block, from its start and end.


def within_bound(
    name: str,
    prepared: PreparedClip,
    ways: Sequence[Way],
    shared: bytes = b"",
    codebook: Codebook | None = None,
) -> Job[Result]:
    """Each of the `ways` codes the whole clip. The smallest that keeps to the bound is taken."""
    bound, found = prepared.bound, []
    for number, way in enumerate(ways):
        done = number / len(ways), (number + 1) / len(ways)
        found.append((yield from part(_code_blocks(prepared, way, shared, codebook), *done)))
    stored, measurement = min(found, key=lambda each: (not each[1].holds, each[0].motion_bytes))
    if not measurement.holds:
        # The last resort, as for a tolerance under 32-bit rounding: the source's own keys.
        clip, every = bound.clip, np.ones(len(bound.clip.channels), bool)
        method = stored.layout.method
        coded_samples = make_coded_samples(
            clip, list(clip.as_curves()), every, np.zeros(0, int), method
        )
        stored = StoredClip(ClipHeader.of(clip), coded_samples.layout, [])
        measurement = yield from part(measure_clip(bound, decode(stored)), 1, 1)
        note = f"No {name} coding kept to so tight a tolerance, so the keys are stored as they are"
        bound = replace(bound, notes=(*bound.notes, note))
    return finish(name, bound, stored, decode(stored, codebook=codebook), measurement, bounded=True)


def _code_blocks(
    prepared: PreparedClip, way: Way, shared: bytes, codebook: Codebook | None
) -> Job[tuple[StoredClip, Measurement]]:
    """Each block keeps to the bound on its own samples and on the outline. Then the decoded clip
    is read in full, and the blocks are done again with tighter limits wherever that fails."""
    bound, coded_samples, count = prepared.bound, prepared.coded_samples, len(prepared.blocks)
    shares = np.full(
        (len(bound.clip.skeleton), len(coded_samples.times)), 1 - HEADROOM, bound.dtype
    )
    shares[:, prepared.kept] = KEPT_SHARE
    kept: dict[int, Search] = {}
    blocks, stale = [b""] * count, np.ones(len(coded_samples.times), bool)
    found: tuple[StoredClip, Measurement] | None = None
    for attempt in range(ATTEMPTS):
        for number, (start, end) in enumerate(prepared.blocks):
            if not stale[start:end].any():
                continue
            done = (0.9, 0.9) if attempt else (0.9 * number / count, 0.9 * (number + 1) / count)
            search = kept[number] if number in kept else (yield from way(start, end))
            blocks[number] = (yield from part(search.run(shares[:, start:end]), *done)).to_bytes()
            if count <= KEPT_BLOCKS:
                kept[number] = search
        stored = prepared.stored(blocks, shared)
        decoded = decode(stored, codebook=codebook)
        measurement = yield from part(measure_clip(bound, decoded), 0.9, 0.9 if attempt else 1)
        if measurement.holds or not found or not found[1].holds:
            found = stored, measurement
        measurement = _with_other_ways(measurement, bound.clip, decoded)
        if measurement.holds:
            break
        tighter = _tightening(coded_samples, measurement, attempt)
        shares, stale = shares * tighter.astype(shares.dtype), (tighter < 1).any(axis=0)
    assert found
    return found


def _with_other_ways(measurement: Measurement, source: Clip, result: Clip) -> Measurement:
    """A joint's own turn comes nearer to the source's if both it and its parent do."""
    nodes, samples = np.nonzero(other_way_round(source, result))
    relative_errors, read = (
        measurement.relative_errors.copy(),
        nearest(measurement.times, source.times[samples]),
    )
    parents = source.skeleton.parents[nodes]
    for own in (nodes, np.where(parents < 0, nodes, parents)):
        relative_errors[own, read] = np.maximum(relative_errors[own, read], OTHER_WAY_ERROR)
    return replace(measurement, relative_errors=relative_errors)


def _tightening(coded_samples: CodedSamples, measurement: Measurement, attempt: int) -> Floats:
    """(nodes, sequence): factors on the limits of the samples on both sides of each failure."""
    layout, tighter = (
        coded_samples.layout,
        np.ones((len(measurement.relative_errors), len(coded_samples.times))),
    )
    nodes, samples = np.nonzero(measurement.relative_errors > 1)
    factors = 0.95 * 0.8**attempt / np.minimum(measurement.relative_errors[nodes, samples], 3)
    if attempt:  # A vertex can fail through a bone other than the one that owns it.
        nodes = np.arange(len(tighter))[:, None]
    cycle = int(layout.places[-1])
    for shift in (-1, 0, 1):
        closest = nearest(layout.times, measurement.times[samples]) + shift
        places = layout.places[np.clip(closest, 0, len(layout.times) - 1)]
        np.minimum.at(tighter, (nodes, places), factors)
    if layout.loop:  # The start and what is coded past the end play together.
        both = np.minimum(tighter[:, : layout.loop.overlap], tighter[:, cycle:])
        tighter[:, : layout.loop.overlap] = tighter[:, cycle:] = both
    return tighter
