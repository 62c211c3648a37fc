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
from ..measure.allowance import excess_over_aim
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
ATTEMPTS = 10
PINNING_ATTEMPTS = 3  # The first ones also pin the rotations of joints that flip.
WIDE_STEP = 0.5  # In any component of a rotation, from one sample to the next.
MIN_SHARE = 1e-6  # Of a limit. The square of a much smaller one would vanish in 32 bits.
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
    """Compress. If even corrections fail, store the curves that move the failing bones as keys."""
    try:
        return (yield from compress(bound, settings))
    except _NotHeldError as error:
        failing = error.nodes
    clip = bound.clip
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
    bound = prepared.own_bound
    found = []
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
    """Code one block, as a worker process is asked to."""
    return (yield from coder(start, end, shares)).to_bytes()


def _code_clip(
    prepared: PreparedClip,
    coder: BlockCoder,
    shared: bytes,
    codebook: Codebook | None,
    processes: int,
) -> Job[_Outcome]:
    """Code the blocks, and repair what they decode to until it keeps the bound."""
    bound = prepared.own_bound
    layout = prepared.coded_samples.layout
    spans = prepared.blocks
    shares = np.full((len(bound.clip.skeleton), layout.sequence_length), 1 - HEADROOM, bound.dtype)
    shares[:, prepared.kept] = KEPT_SHARE
    everywhere = np.ones(layout.sequence_length, bool)
    blocks = [b""] * len(spans)

    def code(numbers: Sequence[int]) -> Job[CorrectedClip]:
        tasks = [(coder, *spans[n], shares[:, slice(*spans[n])]) for n in numbers]
        sizes = [end - start for _, start, end, _ in tasks]
        coded = yield from run_all(code_block, tasks, sizes, processes)
        for number, data in zip(numbers, coded, strict=True):
            blocks[number] = data
        return (yield from begin_corrections(prepared, prepared.stored(blocks, shared), codebook))

    clip = yield from part(code(range(len(spans))), 0, 0.75)
    outcome = yield from part(_correct_and_measure(clip, shares, everywhere), 0.75, 1)
    for attempt in range(ATTEMPTS):
        measurement = outcome.measurement
        pinning = attempt < PINNING_ATTEMPTS
        turned = other_way_round(bound.clip, outcome.decoded)
        if measurement.holds and not (pinning and turned.any()):
            break
        if pinning:
            flipping, measurement = _wide_turns(prepared, measurement)
            turned |= flipping
        excess = _excess_by_place(layout, measurement, attempt)
        np.maximum(shares / excess, MIN_SHARE, out=shares)
        failing = (excess > 1).any(axis=0)
        stale = [n for n, span in enumerate(spans) if failing[slice(*span)].mean() > WIDESPREAD]
        if stale and attempt == 0:
            clip = yield from part(code(stale), 1, 1)
            failing = everywhere
        elif not pinning:  # Between frames, channels that make up for each other may cease to.
            clip.set_back_all_that_move(excess > 1, 0.2 ** (attempt - PINNING_ATTEMPTS))
        # The way that a joint takes when it flips can hang on its last digits.
        failing = failing | clip.pin_rotations(turned, 0.01 ** (attempt + 1))
        outcome = yield from part(_correct_and_measure(clip, shares, failing), 1, 1)
    return outcome


def _correct_and_measure(clip: CorrectedClip, shares: Floats, places: Mask) -> Job[_Outcome]:
    stored, decoded = yield from part(clip.correct(shares, places), 0, 0.5)
    measurement = yield from part(measure_clip(clip.bound, decoded), 0.5, 1)
    return _Outcome(stored, decoded, measurement)


def _wide_turns(prepared: PreparedClip, measurement: Measurement) -> tuple[Mask, Measurement]:
    """Find the nodes that flip across a failing half frame.

    Return them on the source's samples (nodes, samples) to either side, and the measurement without
    the failures that they cause.
    """
    clip = prepared.own_bound.clip
    times = prepared.coded_samples.layout.times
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


def _excess_by_place(layout: Layout, measurement: Measurement, attempt: int) -> Floats:
    """Return (nodes, sequence): the factors by which limits fall, on or around each failure."""
    errors = measurement.relative_errors
    errors = excess_over_aim(np.where(errors > 1, errors, 0), attempt)
    nodes, samples = np.nonzero(errors > 1)
    between = np.interp(measurement.times[samples], layout.times, np.arange(len(layout.times)))
    excess = np.ones((len(errors), layout.sequence_length))
    for side in (np.floor(between + 1e-3), np.ceil(between - 1e-3)):
        np.maximum.at(excess, (nodes, layout.places[side.astype(np.int64)]), errors[nodes, samples])
    if layout.loop:  # The start and what is coded past the end play together.
        cycle = int(layout.places[-1])
        both = np.maximum(excess[:, : layout.loop.overlap], excess[:, cycle:])
        excess[:, : layout.loop.overlap] = excess[:, cycle:] = both
    return excess
