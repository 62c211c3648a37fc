"""Keeps a method that codes in blocks to the promise, on the clip as it decodes."""

from collections.abc import Callable
from collections.abc import Sequence as Several
from dataclasses import replace
from typing import Protocol

import numpy as np

from ..arrays import Floats
from ..jobs import Job, part
from ..kpk.container import Stored
from ..kpk.decoding import decode
from ..kpk.header import Names
from ..kpk.vq.codebook import Book
from ..measure.meter import Reading, measure_clip
from ..motion.clip import Clip, nearest
from ..motion.imported import other_way_round
from ..report import Result
from .coded_samples import Sequence, make_sequence
from .finish import finish
from .prepare import KEPT_BLOCKS, Work

HEADROOM = 0.003  # Of each limit, for storing the decoded values in 32 bits or as text.
ATTEMPTS = 8
KEPT_SHARE = 0.02  # Of the limits, on a frame that is to be kept.
OTHER_WAY_LOAD = 2  # What a step counts as, if an importer would take it the other way round.


class Coded(Protocol):
    def to_bytes(self) -> bytes: ...


class Search(Protocol):
    def run(self, shares: Floats) -> Job[Coded]:
        """Keep one block to `shares` (nodes, samples) of its limits. A second run carries on."""


Way = Callable[[int, int], Job[Search]]  # Begins the search of a block, from its start and end.


def within_bound(
    name: str, work: Work, ways: Several[Way], shared: bytes = b"", book: Book | None = None
) -> Job[Result]:
    """Each of the `ways` codes the whole clip. The smallest that keeps to the bound is taken."""
    bound, found = work.bound, []
    for number, way in enumerate(ways):
        done = number / len(ways), (number + 1) / len(ways)
        found.append((yield from part(_code_blocks(work, way, shared, book), *done)))
    stored, reading = min(found, key=lambda each: (not each[1].holds, each[0].motion_bytes))
    if not reading.holds:
        # The last resort, as for a tolerance under 32-bit rounding: the source's own keys.
        clip, every = bound.clip, np.ones(len(bound.clip.channels), bool)
        method = stored.layout.method
        sequence = make_sequence(clip, list(clip.as_curves()), every, np.zeros(0, int), method)
        stored = Stored(Names.of(clip), sequence.layout, [])
        reading = yield from part(measure_clip(bound, decode(stored)), 1, 1)
        note = f"No {name} coding kept to so tight a tolerance, so the keys are stored as they are"
        bound = replace(bound, notes=(*bound.notes, note))
    return finish(name, bound, stored, decode(stored, book=book), reading, bounded=True)


def _code_blocks(
    work: Work, way: Way, shared: bytes, book: Book | None
) -> Job[tuple[Stored, Reading]]:
    """Each block keeps to the bound on its own samples and on the outline. Then the decoded clip
    is read in full, and the blocks are done again with tighter limits wherever that fails."""
    bound, sequence, count = work.bound, work.sequence, len(work.blocks)
    shares = np.full((len(bound.clip.skeleton), len(sequence.times)), 1 - HEADROOM, bound.dtype)
    shares[:, work.kept] = KEPT_SHARE
    kept: dict[int, Search] = {}
    blocks, stale = [b""] * count, np.ones(len(sequence.times), bool)
    found: tuple[Stored, Reading] | None = None
    for attempt in range(ATTEMPTS):
        for number, (start, end) in enumerate(work.blocks):
            if not stale[start:end].any():
                continue
            done = (0.9, 0.9) if attempt else (0.9 * number / count, 0.9 * (number + 1) / count)
            search = kept[number] if number in kept else (yield from way(start, end))
            blocks[number] = (yield from part(search.run(shares[:, start:end]), *done)).to_bytes()
            if count <= KEPT_BLOCKS:
                kept[number] = search
        stored = work.stored(blocks, shared)
        decoded = decode(stored, book=book)
        reading = yield from part(measure_clip(bound, decoded), 0.9, 0.9 if attempt else 1)
        if reading.holds or not found or not found[1].holds:
            found = stored, reading
        reading = _with_other_ways(reading, bound.clip, decoded)
        if reading.holds:
            break
        tighter = _tightening(sequence, reading, attempt)
        shares, stale = shares * tighter.astype(shares.dtype), (tighter < 1).any(axis=0)
    assert found
    return found


def _with_other_ways(reading: Reading, source: Clip, result: Clip) -> Reading:
    """A joint's own turn comes nearer to the source's if both it and its parent do."""
    nodes, samples = np.nonzero(other_way_round(source, result))
    loads, read = reading.loads.copy(), nearest(reading.times, source.times[samples])
    parents = source.skeleton.parents[nodes]
    for own in (nodes, np.where(parents < 0, nodes, parents)):
        loads[own, read] = np.maximum(loads[own, read], OTHER_WAY_LOAD)
    return replace(reading, loads=loads)


def _tightening(sequence: Sequence, reading: Reading, attempt: int) -> Floats:
    """(nodes, sequence): factors on the limits of the samples on both sides of each failure."""
    layout, tighter = sequence.layout, np.ones((len(reading.loads), len(sequence.times)))
    nodes, samples = np.nonzero(reading.loads > 1)
    factors = 0.95 * 0.8**attempt / np.minimum(reading.loads[nodes, samples], 3)
    if attempt:  # A vertex can fail through a bone other than the one that owns it.
        nodes = np.arange(len(tighter))[:, None]
    cycle = int(layout.places[-1])
    for shift in (-1, 0, 1):
        closest = nearest(layout.times, reading.times[samples]) + shift
        places = layout.places[np.clip(closest, 0, len(layout.times) - 1)]
        np.minimum.at(tighter, (nodes, places), factors)
    if layout.loop:  # The start and what is coded past the end play together.
        both = np.minimum(tighter[:, : layout.loop.overlap], tighter[:, cycle:])
        tighter[:, : layout.loop.overlap] = tighter[:, cycle:] = both
    return tighter
