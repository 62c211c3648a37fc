"""Keeps a method that codes in blocks to the promise, on the clip as it decodes.

Blocks come near to the bound on their own. Corrections then put right the few samples that are
over it, so a local trouble has a local cost.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..arrays import Floats, Mask
from ..errors import KinepackError
from ..jobs import Job, part
from ..kpk.container import StoredClip
from ..kpk.layout import Layout
from ..kpk.vq.codebook import Codebook
from ..measure.bound import Bound
from ..measure.meter import Measurement, measure_clip
from ..measure.scope import changeable_channels
from ..motion.clip import Clip, nearest
from ..motion.imported import other_way_round
from ..report import Result
from ..settings import Settings
from ..workers.pool import run_all
from .corrected_clip import CorrectedClip, begin_corrections
from .finish import finish
from .prepare import PreparedClip

HEADROOM = 0.003  # Of each limit, for storing the decoded values in 32 bits or as text.
ATTEMPTS, PINNING_ATTEMPTS = 10, 3
WIDE_STEP = 0.5  # In any component of a rotation, from one sample to the next.
KEPT_SHARE = 0.02  # Of the limits, on a frame that is to be kept.
# A block is coded again, once, if the full measure finds more than this share of its samples
# over the bound. That happens where the outline says too little about a skin.
WIDESPREAD = 0.15


class Coded(Protocol):
    def to_bytes(self) -> bytes: ...


# Codes the block from a start to an end, near to shares (nodes, samples) of its limits.
BlockCoder = Callable[[int, int, Floats], Job[Coded]]


@dataclass(frozen=True, eq=False)
class _Outcome:
    stored: StoredClip
    decoded: Clip
    measurement: Measurement


class _NotHeldError(KinepackError):
    def __init__(self, message: str, nodes: Mask) -> None:
        super().__init__(message)
        self.nodes = nodes


def with_last_resort(
    compress: Callable[[Bound, Settings], Job[Result]], bound: Bound, settings: Settings
) -> Job[Result]:
    """If even corrections fail, tries once more, with what moves the failing bones as keys."""
    try:
        return (yield from compress(bound, settings))
    except _NotHeldError as error:
        clip, failing = bound.clip, error.nodes
    blamed = clip.skeleton.moved_by[failing].any(axis=0)[clip.nodes] | (clip.slots < 0)
    others = np.flatnonzero(changeable_channels(clip, settings) & ~blamed).tolist()
    name = clip.skeleton.names[int(failing.argmax())]
    note = f'No coding held the tolerance for "{name}", so the curves that move it stay as keys'
    bound = replace(bound, notes=(*bound.notes, note))
    return (yield from part(compress(bound, replace(settings, only_channels=others)), 1, 1))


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
    best = min(found, key=lambda each: (not each.measurement.holds, each.stored.motion_bytes))
    measurement = best.measurement
    if not measurement.holds:
        errors = measurement.relative_errors
        node, sample = np.unravel_index(errors.argmax(), errors.shape)
        raise _NotHeldError(
            f"{bound.clip.name}: {name} cannot hold the tolerance for "
            f'"{bound.clip.skeleton.names[node]}" on frame {measurement.times[sample]:g}. '
            "Give a larger tolerance, or use the keys method",
            ~(errors <= 1).all(axis=1),
        )
    # On a rig that is built from the file, the skeleton's rounding adds to the error.
    measurement = replace(measurement, distances=measurement.distances + prepared.skeleton_shift)
    return finish(name, bound, best.stored, best.decoded, measurement, bounded=True)


def code_block(coder: BlockCoder, start: int, end: int, shares: Floats) -> Job[bytes]:
    """What a worker process is asked to do."""
    return (yield from coder(start, end, shares)).to_bytes()


def _code_clip(
    prepared: PreparedClip,
    coder: BlockCoder,
    shared: bytes,
    codebook: Codebook | None,
    processes: int,
) -> Job[_Outcome]:
    bound, layout, spans = prepared.own_bound, prepared.coded_samples.layout, prepared.blocks
    shares = np.full((len(bound.clip.skeleton), layout.sequence_length), 1 - HEADROOM, bound.dtype)
    shares[:, prepared.kept] = KEPT_SHARE

    def code(numbers: Sequence[int]) -> Job[list[bytes]]:
        tasks = [(coder, *spans[n], shares[:, slice(*spans[n])]) for n in numbers]
        return run_all(code_block, tasks, [end - start for _, start, end, _ in tasks], processes)

    blocks = yield from part(code(range(len(spans))), 0, 0.75)
    clip = yield from begin_corrections(prepared, prepared.stored(blocks, shared), codebook)
    everywhere = np.ones(layout.sequence_length, bool)
    outcome = yield from part(_correct_and_measure(clip, shares, everywhere), 0.75, 1)
    for attempt in range(ATTEMPTS):
        turned = other_way_round(bound.clip, outcome.decoded)
        if outcome.measurement.holds and not (turned.any() and attempt < PINNING_ATTEMPTS):
            break
        measurement = outcome.measurement
        if attempt < PINNING_ATTEMPTS:
            wide, measurement = _wide_turns(prepared, measurement)
            turned |= wide
        tighter = _tightening(layout, measurement, attempt)
        shares, failing = shares * tighter.astype(shares.dtype), (tighter < 1).any(axis=0)
        stale = [n for n, span in enumerate(spans) if failing[slice(*span)].mean() > WIDESPREAD]
        if stale and not attempt:
            for number, data in zip(stale, (yield from part(code(stale), 1, 1)), strict=True):
                blocks[number] = data
            clip = yield from begin_corrections(prepared, prepared.stored(blocks, shared), codebook)
            failing = everywhere
        elif attempt >= 3:  # Between frames, channels that make up for each other may cease to.
            clip.set_back_all_that_move(tighter < 1, 0.2 ** (attempt - 3))
        # The way that a joint takes when it flips can hang on its last digits.
        failing |= clip.pin_rotations(turned, 0.01 ** (attempt + 1))
        outcome = yield from part(_correct_and_measure(clip, shares, failing), 1, 1)
    return outcome


def _correct_and_measure(clip: CorrectedClip, shares: Floats, places: Mask) -> Job[_Outcome]:
    stored, decoded = yield from part(clip.correct(shares, places), 0, 0.5)
    measurement = yield from part(measure_clip(clip.bound, decoded), 0.5, 1)
    return _Outcome(stored, decoded, measurement)


def _wide_turns(prepared: PreparedClip, measurement: Measurement) -> tuple[Mask, Measurement]:
    """The nodes that flip across a failing half frame, on the source's samples on both sides; and
    the measurement without the failures that they move."""
    clip, times = prepared.own_bound.clip, prepared.coded_samples.layout.times
    errors = measurement.relative_errors.copy()
    turned = np.zeros((len(errors), len(clip.times)), bool)
    for sample in np.flatnonzero(measurement.between & (errors > 1).any(axis=0)).tolist():
        after = int(np.clip(np.searchsorted(times, measurement.times[sample]), 1, len(times) - 1))
        steps = np.abs(prepared.own_values[:, after] - prepared.own_values[:, after - 1])
        nodes = np.unique(clip.nodes[(steps > WIDE_STEP) & (clip.props == "rotation")])
        nodes = nodes[clip.skeleton.moved_by[np.ix_(errors[:, sample] > 1, nodes)].any(axis=0)]
        turned[np.ix_(nodes, nearest(clip.times, times[after - 1 : after + 1]))] = True
        errors[clip.skeleton.moved_by[:, nodes].any(axis=1), sample] = 0
    return turned, replace(measurement, relative_errors=errors)


def _tightening(layout: Layout, measurement: Measurement, attempt: int) -> Floats:
    """(nodes, sequence): factors on the limits of the samples on or around each failure."""
    errors = measurement.relative_errors
    tighter, (nodes, samples) = (
        np.ones((len(errors), layout.sequence_length)),
        np.nonzero(errors > 1),
    )
    factors = 0.95 * 0.8**attempt / np.minimum(errors[nodes, samples], 3)
    if attempt >= 4:  # A vertex can fail through a bone other than the one that owns it.
        nodes = np.arange(len(tighter))[:, None]
    between = np.interp(measurement.times[samples], layout.times, np.arange(len(layout.times)))
    for side in (np.floor(between + 1e-3), np.ceil(between - 1e-3)):
        np.minimum.at(tighter, (nodes, layout.places[side.astype(np.int64)]), factors)
    if layout.loop:  # The start and what is coded past the end play together.
        cycle = int(layout.places[-1])
        both = np.minimum(tighter[:, : layout.loop.overlap], tighter[:, cycle:])
        tighter[:, : layout.loop.overlap] = tighter[:, cycle:] = both
    return tighter
