"""From a stored clip back to motion, for all of it or for a range of frames."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..errors import KinepackError
from ..motion.clip import MAX_VALUE, Clip
from ..motion.curve import Curve
from ..motion.trimming import trimmed
from . import perceptual_slice, wavelet_block
from .binary import DamagedError, require
from .container import StoredClip
from .foot_cleanup import put_back, read_contacts
from .key_curves import read_curves
from .layout import CONTACTS, KEY_CURVES, SHARED, Layout
from .vq import preview_block
from .vq.codebook import Codebook
from .vq.scheme import read_scheme

WAVELET, PERCEPTUAL, VQ, PREVIEW = 1, 2, 3, 4  # The methods' numbers.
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
    if layout.method not in _DECODERS:
        raise DamagedError(f"it uses method {layout.method}, which this Kinepack lacks; update it")
    return _DECODERS[layout.method]


def decode(
    stored: StoredClip, frames: tuple[float, float] | None = None, codebook: Codebook | None = None
) -> Clip:
    """With `frames`, only the blocks from the first of them to the last are decoded."""
    with np.errstate(all="ignore"):  # What a damaged file gives is refused as out of range.
        return _decode(stored, frames, codebook)


def _decode(
    stored: StoredClip, frames: tuple[float, float] | None, codebook: Codebook | None
) -> Clip:
    names, layout = stored.names, stored.layout
    first, last = 0, len(layout.times) - 1
    if frames is not None:
        if not (
            frames[0] <= frames[1]
            and frames[0] <= layout.times[-1]
            and frames[1] >= layout.times[0]
        ):
            known = f"{layout.times[0]:g} to {layout.times[-1]:g}"
            raise KinepackError(
                f"{names.name} has frames {known}, not {frames[0]:g} to {frames[1]:g}"
            )
        first = max(int(np.searchsorted(layout.times, frames[0], "right")) - 1, 0)
        last = min(int(np.searchsorted(layout.times, frames[1])), last)
    stored_contacts, start, end = None, first, last
    if CONTACTS in layout.parts:
        stored_contacts = read_contacts(layout.parts[CONTACTS], layout, len(names.skeleton))
        start, end = stored_contacts.reach(layout, first, last)
    times = layout.times[start : end + 1]
    values = np.empty((len(names.channels), len(times)))
    if len(layout.coded):
        values[layout.coded] = _coded_samples(stored, _decoder(layout, codebook), start, end)
    fixed = layout.fixed
    if KEY_CURVES in layout.parts:
        fixed = dict(enumerate(read_curves(layout.parts[KEY_CURVES], layout.times, len(values))))
    for channel, value in fixed.items():
        values[channel] = value.at(times) if isinstance(value, Curve) else value
    clip = Clip(names.name, names.skeleton, names.channels, times, values, layout.fps)
    if stored_contacts:
        put_back(stored_contacts, layout, clip, start)
    require(np.abs(values).max() < MAX_VALUE, "it decodes to values that are out of range")

    asked = slice(first - start, last - start + 1)
    clip = replace(clip, times=times[asked], values=values[:, asked])
    clip = replace(clip, metres_per_unit=layout.metres_per_unit, extras=names.extras)
    keyed = {c: curve for c, curve in fixed.items() if isinstance(curve, Curve)}
    if not keyed:
        return clip
    curves = tuple(keyed.get(c, curve) for c, curve in enumerate(clip.as_curves()))
    clip = replace(clip, curves=curves)
    return clip if frames is None else trimmed(clip)


def _coded_samples(stored: StoredClip, decoder: Decoder, first: int, last: int) -> Floats:
    layout, loop = stored.layout, stored.layout.loop
    places, cycle = layout.places[first : last + 1], int(layout.places[-1])
    start, end = int(places[0]), int(places[-1]) + 1
    sequence = _sequence(stored, decoder, start, end)
    if loop and (start < loop.overlap or end > cycle):
        signs, travels = loop.signs[:, None], loop.travels[:, None]
        beyond = (_sequence(stored, decoder, cycle, cycle + loop.overlap) - travels) * signs
        head = np.arange(start, min(end, loop.overlap))
        sequence[:, head - start] = _fade(
            beyond[:, head], sequence[:, head - start], head / loop.overlap
        )
        if end > cycle:
            sequence[:, -1:] = beyond[:, :1] * signs + travels
    return sequence[:, places - start] if len(layout.holds) else sequence


def _sequence(stored: StoredClip, decoder: Decoder, start: int, end: int) -> Floats:
    """Where two blocks overlap, the first fades into the second so that no seam shows."""
    layout = stored.layout
    sequence, reached = np.empty((len(layout.coded), end - start)), 0
    for (first, stop), data in zip(layout.blocks, stored.blocks, strict=True):
        if first < end and stop > start:
            block = decoder(data, len(layout.coded), stop - first)
            shared = np.arange(max(first, start), min(reached, end))
            share = (shared - first + 1) / (reached - first + 1)
            faded = _fade(sequence[:, shared - start], block[:, shared - first], share)
            own_start, own_end = max(reached, start), min(stop, end)
            if own_start < own_end:
                sequence[:, own_start - start : own_end - start] = block[
                    :, own_start - first : own_end - first
                ]
            sequence[:, shared - start] = faded
        reached = stop
    return sequence


def _fade(old: Floats, new: Floats, share: Floats) -> Floats:
    return old + (new - old) * share
