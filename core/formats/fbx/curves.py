"""FBX's animation curves, read into the core's curves and written back from them.

A key's flags and four numbers describe the segment that starts at it. Keys with the same flags and
numbers share one entry. Automatic and TCB tangents are not stored, so they are worked out here as
Autodesk's SDK does. The ufbx project found out those rules.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...arrays import Floats, Ints, Mask
from ...motion.curve import BEZIER, CONSTANT, LINEAR, ON_KEY, Curve
from .elements import Element
from .objects import FbxObject

ZERO_FRAME = 1  # A file's time zero has this frame number, as it does in Blender's importers.
TICKS_PER_SECOND = 46_186_158_000

# The flags of a key.
STEP, STRAIGHT, CUBIC = 0x2, 0x4, 0x8
STEP_TO_NEXT = 0x100  # With STEP: the next key's value holds, and not this one's.
TCB, USER, BROKEN = 0x200, 0x400, 0x800  # With CUBIC. Without TCB or USER, a tangent is automatic.
CLAMP, TIME_INDEPENDENT, CLAMP_PROGRESSIVE = 0x1000, 0x2000, 0x4000
WEIGHTED_RIGHT, WEIGHTED_NEXT_LEFT = 0x1000000, 0x2000000
# A handle's weight is the share of its segment that it spans, in ten-thousandths.
WEIGHT_UNIT = 1e-4
USUAL_WEIGHT = 3333
KEY_ARRAYS = ("KeyTime", "KeyValueFloat", "KeyAttrFlags", "KeyAttrDataFloat", "KeyAttrRefCount")

# What a curve does before its first key and after its last.
HOLD, KEEP_SLOPE, REPEAT, MIRROR, REPEAT_WITH_OFFSET = b"CKRMA"
LEAST_GAP = 4 * ON_KEY  # Frames. Keys that share a time are played this far apart.


@dataclass(frozen=True)
class Clock:
    """Converts between a file's ticks and frame numbers."""

    fps: float
    ticks_per_second: int = TICKS_PER_SECOND

    def frames(self, ticks: Ints) -> Floats:
        """Return frame numbers. Those that are whole but for rounding are made whole."""
        frames = ticks * (self.fps / self.ticks_per_second) + ZERO_FRAME
        whole = np.round(frames)
        return np.where(np.abs(frames - whole) <= ON_KEY, whole, frames)

    def ticks(self, frames: Floats) -> Ints:
        """Return the nearest ticks."""
        return np.round((frames - ZERO_FRAME) * (self.ticks_per_second / self.fps)).astype(np.int64)


@dataclass(frozen=True, eq=False)
class Keys:
    """A curve as it is stored, with one row for each key."""

    ticks: Ints
    values: Floats  # They have 32 bits.
    flags: Ints
    # (keys, 4), of 32 bits: the slope to the right and the next key's to the left, both per second,
    # and then the bits of two weights and of two velocities. TCB keys hold their three numbers.
    data: Floats
    # The kind of extrapolation before and after the keys, each with its repetitions or -1.
    extrapolations: tuple[tuple[int, int], ...] = ((HOLD, -1), (HOLD, -1))

    def __len__(self) -> int:
        return len(self.ticks)

    def only(self, chosen: Mask | Ints) -> "Keys":
        """Return some of the keys."""
        arrays: list[np.ndarray] = [self.ticks, self.values, self.flags, self.data]
        ticks, values, flags, data = (array[chosen] for array in arrays)
        return Keys(ticks, values, flags, data, self.extrapolations)

    @property
    def extrapolates(self) -> bool:
        return len(self) > 1 and any(kind != HOLD for kind, _ in self.extrapolations)

    @property
    def steps_to_next(self) -> Mask:
        """(keys - 1,): the segments that jump at their start, which the core's curves cannot do."""
        both = STEP | STEP_TO_NEXT
        return (self.flags[:-1] & both == both) & (np.diff(self.values) != 0)

    def elements(self) -> list[Element]:
        """Return the five arrays of an AnimationCurve."""
        entries = np.column_stack([self.flags, self.data.view("<i4")])
        starts = np.flatnonzero(np.append(True, np.diff(entries, axis=0).any(axis=1)))
        counts = np.diff(starts, append=len(self))
        arrays = (self.ticks, self.values, self.flags[starts], self.data[starts].ravel(), counts)
        named = zip(KEY_ARRAYS, "lfifi", arrays, strict=True)
        return [Element(name, kind, (array,)) for name, kind, array in named]


def read_keys(curve: FbxObject) -> Keys:
    """Read and check an AnimationCurve."""
    ticks = curve.array("KeyTime")
    values = curve.floats("KeyValueFloat").astype("<f4")
    flags = curve.array("KeyAttrFlags")
    data = curve.array("KeyAttrDataFloat", 4)
    counts = curve.array("KeyAttrRefCount")
    typed = all(array.dtype.kind == "i" for array in (ticks, flags, counts))
    if not typed or len(values) != len(ticks) or not len(flags) == len(data) == len(counts):
        raise curve.damaged("has arrays that do not match")
    if len(ticks) and (data.dtype != "<f4" or (counts < 0).any() or counts.sum() < len(ticks)):
        raise curve.damaged("does not describe all of its keys")
    if (ticks[1:] < ticks[:-1]).any():
        raise curve.damaged("has keys that are not in the order of time")
    entries = np.searchsorted(np.cumsum(counts), np.arange(len(ticks)), "right")
    sides = (curve.element.child(side + "-Extrapolation") for side in ("Pre", "Post"))
    extrapolations = tuple(map(_extrapolation, sides))
    flags = flags[entries].astype(np.int64)
    keys = Keys(ticks.astype(np.int64), values, flags, data[entries].astype("<f4"), extrapolations)
    if not np.isfinite(keys.data[flags & CUBIC > 0, :2]).all():
        raise curve.damaged("has a tangent that is not a usable number")
    return keys


def _extrapolation(element: Element | None) -> tuple[int, int]:
    kind = element.value_of("Type") if element else None
    if element is None or not isinstance(kind, int) or kind not in tuple(b"KRMA"):
        return HOLD, -1
    repetitions = element.value_of("Repetition")
    return kind, repetitions if isinstance(repetitions, int) else -1


def write_keys(curve: FbxObject, keys: Keys) -> None:
    """Put the keys into an AnimationCurve, in place of those that it has."""
    new = {element.name: element for element in keys.elements()}
    children = [new.pop(child.name, child) for child in curve.element.children]
    curve.element.children = children + list(new.values())


def as_curve(keys: Keys, clock: Clock) -> Curve:
    """Return the curve that the keys play as, over frames. There must be at least one key."""
    frames = clock.frames(keys.ticks)
    if (np.diff(frames) < LEAST_GAP).any():
        spread = LEAST_GAP * np.arange(len(frames))
        frames = np.minimum.accumulate((frames - spread)[::-1])[::-1] + spread
    values = keys.values.astype(float)
    points = np.stack([frames, values], axis=1)
    kinds = np.where(keys.flags & STEP, CONSTANT, np.where(keys.flags & CUBIC, BEZIER, LINEAR))
    left = right = points
    if len(keys) > 1 and (kinds == BEZIER).any():
        left, right = _handles(keys, kinds, points, clock.fps)
    curve = Curve(points, left, right, kinds.astype(np.uint8))
    if keys.extrapolates or keys.steps_to_next.any():
        return replace(curve, player=partial(_play, curve, keys))
    return curve


def _handles(keys: Keys, kinds: Ints, points: Floats, fps: float) -> tuple[Floats, Floats]:
    """Return the left and the right handles, each (keys, 2)."""
    gaps, rises = np.diff(points, axis=0).T
    chords = rises / gaps * fps
    is_cubic = kinds == BEZIER
    is_tcb = is_cubic & (keys.flags & TCB > 0)
    has_slopes = is_cubic & ~is_tcb
    # Each of these has one entry for each segment: at its start, and at its end.
    stored = np.where(has_slopes[:, None], keys.data[:, :2], 0).astype(float)[:-1].T
    slopes = np.where(kinds[:-1] == LINEAR, chords, stored)
    bits = keys.data.view("<u4")[:-1, 2]
    weighted = np.array([keys.flags & WEIGHTED_RIGHT, keys.flags & WEIGHTED_NEXT_LEFT]) > 0
    stated = np.array([bits & 0xFFFF, bits >> 16]) * WEIGHT_UNIT
    weights = np.where((weighted & has_slopes)[:, :-1], stated, 1 / 3)

    # From here on there is one entry for each key: on its left, and on its right.
    slopes = _by_key(slopes[1], slopes[0], 0.0)
    weights = _by_key(weights[1], weights[0], 1 / 3)
    sides = _by_key(chords, chords, 0.0)
    spans = _by_key(gaps, gaps, 0.0)
    is_automatic = has_slopes & (keys.flags & USER == 0)
    if is_automatic.any():
        biases = np.array([-slopes[0], np.append(slopes[1, :-1], 0)])
        automatic = _automatic_slopes(keys.flags, sides, spans, weights, biases)
        slopes = np.where(is_automatic, automatic, slopes)
    if is_tcb.any():
        numbers = np.nan_to_num(np.where(is_tcb[:, None], keys.data[:, :3], 0)).astype(float)
        slopes = np.where(is_tcb, _tcb_slopes(numbers, sides), slopes)
    reaches = weights * spans
    left, right = np.stack([reaches, reaches * slopes / fps], axis=2)
    return points - left, points + right


def _by_key(at_ends: Floats, at_starts: Floats, missing: float) -> Floats:
    """Rearrange numbers of the segments as (2, keys): on each key's left, and on its right."""
    return np.array([np.append(missing, at_ends), np.append(at_starts, missing)])


def _automatic_slopes(
    flags: Ints, sides: Floats, spans: Floats, weights: Floats, biases: Floats
) -> Floats:
    """Return (2, keys) slopes. `sides` are those of the chords, and a bias is in percent."""
    through = (sides * spans).sum(axis=0) / spans.sum(axis=0)
    is_end = (spans == 0).any(axis=0)
    biases[:, 0], biases[:, -1] = biases[1, 0], biases[0, -1]

    # A tangent that depends on time leans toward the shorter side, and toward its bias.
    parabola = (sides * spans[::-1]).sum(axis=0) / spans.sum(axis=0)
    leaning = np.where(is_end, through, (through + parabola) / 2)
    pull = np.where(is_end, 0, np.where(biases > 0, sides[1], sides[0]) - leaning)
    strength = np.abs(biases) / 100
    direction = np.sign(np.where(np.abs(pull) > 1e-5, pull, biases))
    leaning = leaning + strength * pull + 40 * direction * np.maximum(strength - 5, 0) ** 2
    slopes = np.where(flags & TIME_INDEPENDENT, through, leaning)

    # A clamped tangent is level beside a hold. A progressive one does not overshoot either key.
    beside_hold = ((sides == 0) & (spans > 0)).any(axis=0)
    slopes = np.where((flags & CLAMP > 0) & beside_hold, 0, slopes)
    signs = np.sign(slopes)
    room = np.minimum(*(signs * sides[n] / np.maximum(weights[n], WEIGHT_UNIT) for n in (0, 1)))
    clamped = signs * np.minimum(np.abs(slopes), np.maximum(room, 0))
    return np.where(flags & CLAMP_PROGRESSIVE, clamped, slopes)


def _tcb_slopes(numbers: Floats, sides: Floats) -> Floats:
    """Return (2, keys) slopes, by Kochanek and Bartels' tension, continuity and bias."""
    tension, continuity, bias = numbers.T
    shares = np.full(len(tension), 0.5)
    shares[[0, -1]] = 1
    before = shares * (1 - tension) * (1 + bias) * sides[0]
    after = shares * (1 - tension) * (1 - bias) * sides[1]
    corner = continuity * (after - before)
    return np.array([before + after + corner, before + after - corner])


def _play(curve: Curve, keys: Keys, frames: Floats) -> Floats:
    """Play a curve that extrapolates, or that has steps to the next key."""
    first, last = curve.times[[0, -1]]
    length = last - first
    inside = np.clip(frames, first, last)
    offsets = np.zeros(len(frames))
    for side, edge, (kind, repetitions) in zip((-1, 1), (0, -1), keys.extrapolations, strict=True):
        beyond = side * (frames - curve.times[edge])
        chosen = beyond > ON_KEY
        most = repetitions if repetitions >= 0 else np.inf
        if kind in (MIRROR, KEEP_SLOPE):  # These then go back to the end key's value.
            chosen &= beyond < most * length - ON_KEY
        beyond = np.minimum(beyond[chosen], most * length)
        if kind == KEEP_SLOPE:
            offsets[chosen] = side * beyond * curve.slope(edge % len(curve), -side)
        elif kind != HOLD and repetitions != 0:
            rounds = np.minimum(np.floor((beyond + ON_KEY) / length), most - 1)
            into = np.clip(beyond - rounds * length, 0, length)
            if kind == MIRROR:
                into = np.where(rounds % 2, into, length - into)
            inside[chosen] = first + into if side > 0 else last - into
            if kind == REPEAT_WITH_OFFSET:
                offsets[chosen] = side * (rounds + 1) * (curve.values[-1] - curve.values[0])
    values = curve.keyed_at(inside)
    before = np.searchsorted(curve.times, inside + ON_KEY) - 1
    early = np.append(keys.steps_to_next, False)[before] & (inside > curve.times[before] + ON_KEY)
    values[early] = curve.values[before[early] + 1]
    return values + offsets


def as_keys(curve: Curve, clock: Clock) -> Keys:
    """Return keys that play as the curve does. Bézier segments get user tangents."""
    count = len(curve)
    kinds = curve.interpolation.copy()
    kinds[-1] = kinds[max(count - 2, 0)]  # The last key starts no segment.
    flags = np.where(kinds == CONSTANT, STEP, np.where(kinds == BEZIER, CUBIC | USER, STRAIGHT))
    data = np.zeros((count, 4), "<f4")
    weights = np.full((2, count), USUAL_WEIGHT, np.uint32)
    curved = np.flatnonzero(kinds[:-1] == BEZIER)
    if len(curved):
        starts, ends = curve.keys[curved], curve.keys[curved + 1]
        handles = np.array([curve.right[curved] - starts, ends - curve.left[curved + 1]], float)
        runs, rises = handles[..., 0], handles[..., 1]
        data[curved, :2] = (clock.fps * rises / np.where(runs > 0, runs, np.inf)).T
        shares = np.clip(runs / (ends - starts)[:, 0], WEIGHT_UNIT, 0.99)
        # Frames have 32 bits in Blender, so a handle at a third is there only roughly.
        slack = WEIGHT_UNIT + np.spacing(np.abs(ends[:, 0]).astype(np.float32))
        is_weighted = np.abs(shares - 1 / 3) > slack
        weights[:, curved] = np.where(is_weighted, np.round(shares / WEIGHT_UNIT), USUAL_WEIGHT)
        flags[curved] |= is_weighted[0] * WEIGHTED_RIGHT | is_weighted[1] * WEIGHTED_NEXT_LEFT
        is_corner = ~np.isclose(data[1:-1, 0], data[:-2, 1], rtol=1e-3, atol=0)
        flags[1:-1] |= BROKEN * (is_corner & (kinds[1:-1] == BEZIER))
        smooth = 1 + np.flatnonzero(~is_corner)
        data[smooth - 1, 1] = data[smooth, 0]
    data.view("<u4")[:, 2] = weights[0] | weights[1] << 16
    return Keys(clock.ticks(curve.times), curve.values.astype("<f4"), flags, data)
