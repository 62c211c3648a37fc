"""Stretches on which a channel has one exact value, or moves in steps."""

from dataclasses import dataclass

from ..arrays import Floats
from ..motion.clip import MAX_VALUE, Clip
from ..motion.curve import CONSTANT as STEP
from ..motion.curve import Curve
from .binary import Reader, Writer
from .layout import CODED, CONSTANT, ONE, ZERO


@dataclass(frozen=True)
class Flat:
    """From sample `start` up to `end` of one channel."""

    channel: int
    start: int
    end: int
    value: float | None  # A 32-bit float. With None, the samples stay as they are decoded.
    stepped: bool  # Each sample lasts until the very moment of the next.


def write_flats(flats: list[Flat]) -> bytes:
    """`flats` are by channel and then by time, and do not overlap."""
    writer, channel, reached = Writer(), 0, 0
    writer.count(len(flats))
    for flat in flats:
        kind = {None: CODED, 0.0: ZERO, 1.0: ONE}.get(flat.value, CONSTANT)
        gap = flat.start - reached if flat.channel == channel else flat.start
        writer.count(8 * (flat.channel - channel) + 2 * kind + flat.stepped)
        writer.count(gap, flat.end - flat.start)
        if kind == CONSTANT:
            writer.array(flat.value, "<f4")
        channel, reached = flat.channel, flat.end
    return bytes(writer.data)


def read_flats(data: bytes, channel_count: int, samples: int) -> list[Flat]:
    reader, flats, channel, reached = Reader(data), [], 0, 0
    for _ in range(reader.count("the number of flat stretches", len(data) // 3)):
        more, flags = divmod(reader.count("a flat channel", 8 * (channel_count - channel) - 1), 8)
        kind, stepped = divmod(flags, 2)
        channel, reached = channel + more, 0 if more else reached
        start = reached + reader.count("a flat stretch's start", samples - 1 - reached)
        reached = start + reader.count("a flat stretch's length", samples - start, 1)
        value = {ZERO: 0.0, ONE: 1.0}.get(kind)
        if kind == CONSTANT:
            value = reader.real("f", "a value", -MAX_VALUE, MAX_VALUE)
        flats.append(Flat(channel, start, reached, value, bool(stepped)))
    reader.finish()
    return flats


def apply_flats(flats: list[Flat], values: Floats, first: int) -> None:
    """Change `values`, which start at sample `first`, in place."""
    for flat in flats:
        if flat.value is not None:
            values[flat.channel, _samples(flat, first)] = flat.value


def stepped_curves(flats: list[Flat], clip: Clip, first: int) -> dict[int, Curve]:
    """A curve for each channel that has steps. `clip` starts at sample `first`."""
    curves: dict[int, Curve] = {}
    for flat in flats:
        if flat.stepped:
            if flat.channel not in curves:
                curves[flat.channel] = Curve.linear(clip.times, clip.values[flat.channel])
            curves[flat.channel].interpolation[_samples(flat, first)] = STEP
    return curves


def _samples(flat: Flat, first: int) -> slice:
    return slice(max(flat.start - first, 0), max(flat.end - first, 0))
