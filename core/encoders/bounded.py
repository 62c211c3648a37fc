"""Keeps a method that codes in blocks to the promise, on the clip as it decodes.

Blocks come near to the bound on their own. Corrections then put right the few samples that are
over it, so a local trouble has a local cost.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from ..arrays import Floats, Ints
from ..errors import KinepackError
from ..jobs import Job, part
from ..kpk.container import StoredClip
from ..kpk.corrections import Corrections
from ..kpk.decoding import assemble, decode_blocks
from ..kpk.flats import apply_flats
from ..kpk.layout import CORRECTIONS, Layout
from ..kpk.vq.codebook import Codebook
from ..measure.meter import Measurement, measure_clip
from ..measure.sensitivity import deviation_limits
from ..motion.clip import Clip, nearest
from ..motion.imported import other_way_round
from ..motion.loops import seam_signs
from ..report import Result
from ..workers.pool import run_all
from .correction_search import FIRST_FINENESS, CorrectionSearch, SourceSamples
from .finish import finish
from .form_search import own_sensitivities
from .prepare import PreparedClip

HEADROOM = 0.003  # Of each limit, for storing the decoded values in 32 bits or as text.
ATTEMPTS = 9
KEPT_SHARE = 0.02  # Of the limits, on a frame that is to be kept.
OTHER_WAY_ERROR = 2  # What a step counts as, if an importer would take it the other way round.
# A block is coded again, once, if the full measure finds more than this share of its samples
# over the bound. That happens where the outline says too little about a skin.
WIDESPREAD = 0.08


class Coded(Protocol):
    def to_bytes(self) -> bytes: ...


# Codes the block from a start to an end, near to shares (nodes, samples) of its limits.
BlockCoder = Callable[[int, int, Floats], Job[Coded]]


def within_bound(
    name: str,
    prepared: PreparedClip,
    coders: Sequence[BlockCoder],
    shared: bytes = b"",
    codebook: Codebook | None = None,
    processes: int = 1,
) -> Job[Result]:
    """Each of the `coders` codes the whole clip. The smallest that keeps to the bound is taken."""
    bound, found = prepared.own_bound, []
    for number, coder in enumerate(coders):
        job = _code_clip(prepared, coder, shared, codebook, processes)
        found.append((yield from part(job, number / len(coders), (number + 1) / len(coders))))
    stored, decoded, measurement = min(found, key=lambda e: (not e[2].holds, e[0].motion_bytes))
    if not measurement.holds:
        errors = measurement.relative_errors
        node, sample = np.unravel_index(errors.argmax(), errors.shape)
        raise KinepackError(
            f"{bound.clip.name}: {name} cannot hold the tolerance for "
            f'"{bound.clip.skeleton.names[node]}" on frame {measurement.times[sample]:g}. '
            "Give a larger tolerance, or use the keys method"
        )
    # On a rig that is built from the file, the skeleton's rounding adds to the error.
    measurement = replace(measurement, distances=measurement.distances + prepared.skeleton_shift)
    return finish(name, bound, stored, decoded, measurement, bounded=True)


def code_block(coder: BlockCoder, start: int, end: int, shares: Floats) -> Job[bytes]:
    """What a worker process is asked to do."""
    return (yield from coder(start, end, shares)).to_bytes()


def _code_clip(
    prepared: PreparedClip,
    coder: BlockCoder,
    shared: bytes,
    codebook: Codebook | None,
    processes: int,
) -> Job[tuple[StoredClip, Clip, Measurement]]:
    bound, layout, spans = prepared.own_bound, prepared.coded_samples.layout, prepared.blocks
    shares = np.full((len(bound.clip.skeleton), layout.sequence_length), 1 - HEADROOM, bound.dtype)
    shares[:, prepared.kept] = KEPT_SHARE
    blocks, stale = [b""] * len(spans), list(range(len(spans)))
    for attempt in range(ATTEMPTS):
        early = 0.0 if attempt else 1.0  # Later attempts are few and short, and show no progress.
        if stale or not attempt:
            tasks = [(coder, *spans[n], shares[:, slice(*spans[n])]) for n in stale]
            job = run_all(code_block, tasks, [end - start for _, start, end, _ in tasks], processes)
            for number, data in zip(
                stale, (yield from part(job, 1 - early, 1 - 0.25 * early)), strict=True
            ):
                blocks[number] = data
            plain = prepared.stored(blocks, shared)
            samples = yield from decode_blocks(plain, codebook)
            search = yield from _begin_corrections(prepared, plain, samples)
            places = _played_places(layout)
        yield from part(search.run(places, shares), 1 - 0.25 * early, 1 - 0.15 * early)
        stored = _with_corrections(plain, search.corrections(), prepared.own_values, bound.clip)
        decoded = yield from assemble(stored, samples)
        measurement = yield from part(measure_clip(bound, decoded), 1 - 0.15 * early, 1)
        failures = _with_other_ways(measurement, bound.clip, decoded)
        if failures.holds:
            break
        tighter = _tightening(layout, failures, attempt)
        shares, failing = shares * tighter.astype(shares.dtype), (tighter < 1).any(axis=0)
        places = np.intersect1d(np.flatnonzero(failing), _played_places(layout))
        widespread = (failing[start:end].mean() > 3 * WIDESPREAD for start, end in spans)
        stale = [number for number, is_so in enumerate(widespread) if is_so and not attempt]
        if attempt >= 2:  # Between frames, channels that make up for each other may cease to.
            blamed = search.moving(tighter[:, places] < 1)
            search.set_back(places, blamed, FIRST_FINENESS * 0.2 ** (attempt - 2))
    return stored, decoded, measurement


def _played_places(layout: Layout) -> Ints:
    """Those that need corrections of their own. The end of a loop gets those of its start."""
    places = np.unique(layout.places)
    return places[:-1] if layout.loop else places


def _begin_corrections(
    prepared: PreparedClip, plain: StoredClip, samples: Floats
) -> Job[CorrectionSearch]:
    """With the spikes that blocks left out put back."""
    bound, clip, layout = prepared.own_bound, prepared.own_bound.clip, plain.layout
    formed = np.isin(clip.nodes, [each.node for each in prepared.forms]) & (
        clip.props == "rotation"
    )
    idle = np.isin(np.arange(len(formed)), prepared.effects.idle) & prepared.effects.moving
    channels = np.union1d(layout.coded, np.flatnonzero(formed | idle))
    sensitivities = own_sensitivities(clip, prepared.forms, prepared.effects.sensitivities)
    max_deviations = deviation_limits(bound, sensitivities)
    # Near no turn at all, any axis will do.
    modes, indices = np.array(clip.skeleton.rotation_modes), [c.index for c in clip.channels]
    max_deviations[formed & (modes[clip.nodes] == "AXIS_ANGLE") & (np.array(indices) > 0)] = 2
    settled = np.full(prepared.own_values.shape, np.nan, np.float32)
    apply_flats(prepared.flats, settled, 0)

    firsts = np.minimum(
        np.searchsorted(layout.places, np.arange(layout.places[-1] + 1)), len(layout.times) - 1
    )
    source = SourceSamples(
        bound,
        channels,
        prepared.own_values[:, firsts],
        layout.times[firsts],
        sensitivities[channels],
        max_deviations[channels],
        ~np.isnan(settled[np.ix_(channels, firsts)]),
    )
    decoded = yield from assemble(plain, samples)
    search = CorrectionSearch(source, decoded.values[:, firsts])
    places = np.intersect1d(np.flatnonzero(prepared.bridged.any(axis=0)), _played_places(layout))
    same_node = clip.nodes[channels, None] == clip.nodes[layout.coded]
    spiked = (same_node & formed[channels, None]) | (channels[:, None] == layout.coded)
    search.set_back(places, spiked @ prepared.bridged[:, places], FIRST_FINENESS)
    return search


def _with_corrections(
    plain: StoredClip, corrections: Corrections, values: Floats, clip: Clip
) -> StoredClip:
    layout, entries = plain.layout, corrections.entries
    if not len(entries):
        return plain
    if layout.loop:
        signs, ends = seam_signs(clip, values[:, [0, -1]]), entries[entries[:, 0] == 0]
        ends[:, 0] = layout.places[-1]
        ends[:, 3] *= 1 if signs is None else signs[ends[:, 1]].astype(int)
        entries = np.vstack([entries, ends])
    parts = layout.parts | {CORRECTIONS: Corrections(entries).to_bytes()}
    return replace(plain, layout=replace(layout, parts=parts))


def _with_other_ways(measurement: Measurement, source: Clip, result: Clip) -> Measurement:
    """A joint's own turn comes nearer to the source's if both it and its parent do."""
    nodes, samples = np.nonzero(other_way_round(source, result))
    relative_errors = measurement.relative_errors.copy()
    read, parents = (
        nearest(measurement.times, source.times[samples]),
        source.skeleton.parents[nodes],
    )
    for own in (nodes, np.where(parents < 0, nodes, parents)):
        relative_errors[own, read] = np.maximum(relative_errors[own, read], OTHER_WAY_ERROR)
    return replace(measurement, relative_errors=relative_errors)


def _tightening(layout: Layout, measurement: Measurement, attempt: int) -> Floats:
    """(nodes, sequence): factors on the limits of the samples on or around each failure."""
    errors = measurement.relative_errors
    tighter, (nodes, samples) = (
        np.ones((len(errors), layout.sequence_length)),
        np.nonzero(errors > 1),
    )
    factors = 0.95 * 0.8**attempt / np.minimum(errors[nodes, samples], 3)
    if attempt:  # A vertex can fail through a bone other than the one that owns it.
        nodes = np.arange(len(tighter))[:, None]
    between = np.interp(measurement.times[samples], layout.times, np.arange(len(layout.times)))
    for side in (np.floor(between + 1e-3), np.ceil(between - 1e-3)):
        np.minimum.at(tighter, (nodes, layout.places[side.astype(int)]), factors)
    if layout.loop:  # The start and what is coded past the end play together.
        cycle = int(layout.places[-1])
        both = np.minimum(tighter[:, : layout.loop.overlap], tighter[:, cycle:])
        tighter[:, : layout.loop.overlap] = tighter[:, cycle:] = both
    return tighter
