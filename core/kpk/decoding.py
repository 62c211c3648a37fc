"""From a stored clip back to motion, for all of it or for a range of frames."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..arrays import Floats
from ..errors import KinepackError
from ..jobs import Job, run
from ..motion.clip import MAX_VALUE, Clip
from ..motion.curve import Curve
from ..motion.trimming import trimmed
from . import perceptual_slice, wavelet_block
from .binary import DamagedError, require
from .container import StoredClip
from .corrections import read_corrections
from .flats import apply_flats, read_flats, stepped_curves
from .foot_cleanup import put_back, read_contacts
from .key_curves import read_curves
from .layout import CONTACTS, CORRECTIONS, FLATS, FORMS, KEY_CURVES, SHARED, Layout
from .rotation_forms import read_forms, restore_rotations
from .vq import preview_block
from .vq.codebook import Codebook
from .vq.scheme import read_scheme

WAVELET, PERCEPTUAL, VQ, PREVIEW = 1, 2, 3, 4  # The methods' numbers.
SAMPLES_AT_ONCE = 4096
# Takes a block's bytes, its number of channels and its length.
Decoder = Callable[[bytes, int, int], Floats]
_DECODERS: dict[int, Decoder] = {
    WAVELET: wavelet_block.decode_block,
    PERCEPTUAL: perceptual_slice.decode_slice,
    PREVIEW: preview_block.decode_block,
}


def _decoder(layout: Layout, codebook: Codebook | None) -> Decoder:
    if layout.method == VQ:
        return read_scheme(layout.parts.get(SHARED, b""), len(layout.coded), codebook).decode_block
    if layout.method == WAVELET and layout.block_version == 1:
        return partial(wavelet_block.decode_block, version=1)
    if layout.method not in _DECODERS:
        raise DamagedError(f"it uses method {layout.method}, which this Kinepack lacks; update it")
    return _DECODERS[layout.method]


def decode(
    stored: StoredClip, frames: tuple[float, float] | None = None, codebook: Codebook | None = None
) -> Clip:
    """With `frames`, only the blocks from the first of them to the last are decoded."""
    return run(decode_job(stored, frames, codebook))


def decode_job(
    stored: StoredClip, frames: tuple[float, float] | None = None, codebook: Codebook | None = None
) -> Job[Clip]:
    layout, (first, last) = stored.layout, _samples_of(stored, frames)
    start, end = first, last
    if CONTACTS in layout.parts:
        contacts = read_contacts(layout.parts[CONTACTS], layout, len(stored.names.skeleton))
        start, end = contacts.reach(layout, first, last)
    samples = yield from decode_blocks(stored, codebook, start, end)
    clip = yield from assemble(stored, samples, start, slice(first - start, last - start + 1))
    return trimmed(clip) if frames is not None and clip.curves else clip


def _samples_of(stored: StoredClip, frames: tuple[float, float] | None) -> tuple[int, int]:
    """The first and the last sample that these frames need."""
    times = stored.layout.times
    if frames is None:
        return 0, len(times) - 1
    if not (frames[0] <= frames[1] and frames[0] <= times[-1] and frames[1] >= times[0]):
        known, asked = f"{times[0]:g} to {times[-1]:g}", f"{frames[0]:g} to {frames[1]:g}"
        raise KinepackError(f"{stored.names.name} has frames {known}, not {asked}")
    first = max(int(np.searchsorted(times, frames[0], "right")) - 1, 0)
    return first, min(int(np.searchsorted(times, frames[1])), len(times) - 1)


def assemble(
    stored: StoredClip, samples: Floats, start: int = 0, asked: slice = slice(0, None)
) -> Job[Clip]:
    """The clip, from what its blocks give (coded channels, samples from `start` on).

    Only the `asked` among those samples are returned.
    """
    names, layout, parts = stored.names, stored.layout, stored.layout.parts
    numbers = start + np.arange(samples.shape[1])
    times, values = layout.times[numbers], np.empty((len(names.channels), len(numbers)))
    values[layout.coded] = samples
    fixed = layout.fixed
    if KEY_CURVES in parts:
        with _quietly():
            fixed = dict(enumerate(read_curves(parts[KEY_CURVES], layout.times, len(values))))
    for channel, value in fixed.items():
        with _quietly():
            values[channel] = value.at(times) if isinstance(value, Curve) else value
        yield None
    if FORMS in parts:
        forms = read_forms(parts[FORMS], len(names.skeleton), len(layout.times))
        for first in range(0, len(numbers), SAMPLES_AT_ONCE):
            own = slice(first, first + SAMPLES_AT_ONCE)
            with _quietly():
                restore_rotations(
                    forms, names.skeleton, names.channels, values[:, own], numbers[own]
                )
            yield None
    if CORRECTIONS in parts:
        corrections = read_corrections(parts[CORRECTIONS], len(values), layout.places[-1] + 1)
        corrections.apply(values, layout.places[numbers])
    flats = read_flats(parts[FLATS], len(values), len(layout.times)) if FLATS in parts else []
    apply_flats(flats, values, start)
    clip = Clip(names.name, names.skeleton, names.channels, times, values, layout.fps)
    if CONTACTS in parts:
        with _quietly():
            put_back(
                read_contacts(parts[CONTACTS], layout, len(names.skeleton)), layout, clip, start
            )
    require(np.abs(values).max() < MAX_VALUE, "it decodes to values that are out of range")

    clip = replace(clip, times=times[asked], values=values[:, asked])
    clip = replace(clip, metres_per_unit=layout.metres_per_unit, extras=names.extras)
    keyed = stepped_curves(flats, clip, start + asked.start)
    keyed |= {c: curve for c, curve in fixed.items() if isinstance(curve, Curve)}
    if not keyed:
        return clip
    return replace(clip, curves=tuple(keyed.get(c, own) for c, own in enumerate(clip.as_curves())))


def _quietly() -> np.errstate:
    """What a damaged file gives is refused as out of range, with no warning before."""
    return np.errstate(all="ignore")


def decode_blocks(
    stored: StoredClip, codebook: Codebook | None = None, first: int = 0, last: int | None = None
) -> Job[Floats]:
    """(coded channels, samples from `first` to `last`): what the blocks alone give."""
    layout, loop = stored.layout, stored.layout.loop
    places, cycle = (
        layout.places[first : None if last is None else last + 1],
        int(layout.places[-1]),
    )
    if not len(layout.coded):
        return np.zeros((0, len(places)))
    decoder = _decoder(layout, codebook)
    start, end = int(places[0]), int(places[-1]) + 1
    sequence = yield from _sequence(stored, decoder, start, end)
    if loop and (start < loop.overlap or end > cycle):
        signs, travels = loop.signs[:, None], loop.travels[:, None]
        past_end = yield from _sequence(stored, decoder, cycle, cycle + loop.overlap)
        beyond = (past_end - travels) * signs
        head = np.arange(start, min(end, loop.overlap))
        sequence[:, head - start] = _fade(
            beyond[:, head], sequence[:, head - start], head / loop.overlap
        )
        if end > cycle:
            sequence[:, -1:] = beyond[:, :1] * signs + travels
    return sequence[:, places - start] if len(layout.holds) or len(layout.dropped) else sequence


def _sequence(stored: StoredClip, decoder: Decoder, start: int, end: int) -> Job[Floats]:
    """Where two blocks overlap, the first fades into the second so that no seam shows."""
    layout = stored.layout
    sequence, reached = np.empty((len(layout.coded), end - start)), 0
    for (first, stop), data in zip(layout.blocks, stored.blocks, strict=True):
        if first < end and stop > start:
            with _quietly():
                block = decoder(data, len(layout.coded), stop - first)
            require(
                np.abs(block).max() < MAX_VALUE**2, "it decodes to values that are out of range"
            )
            shared = np.arange(max(first, start), min(reached, end))
            share = (shared - first + 1) / (reached - first + 1)
            faded = _fade(sequence[:, shared - start], block[:, shared - first], share)
            own_start, own_end = max(reached, start), min(stop, end)
            if own_start < own_end:
                sequence[:, own_start - start : own_end - start] = block[
                    :, own_start - first : own_end - first
                ]
            sequence[:, shared - start] = faded
            yield None
        reached = stop
    return sequence


def _fade(old: Floats, new: Floats, share: Floats) -> Floats:
    return old + (new - old) * share
