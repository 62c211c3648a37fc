"""Rounds the skeleton and the constant channels as coarsely as the bound allows."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Mask, norms
from ..kpk.compact_header import as_stored
from ..kpk.header import BLENDER_DIGITS, ClipHeader
from ..measure.bound import Bound
from ..motion.clip import Clip
from ..motion.kinematics import forward
from .coded_samples import CodedSamples

MIN_DIGITS = 4
# Of the tolerance. One digit less saves three bytes a bone, and the motion pays for the error.
SKELETON_SHARE, CONSTANTS_SHARE = 0.006, 0.012
POSES, UNSEEN = 24, 1.25  # The poses that are looked at, and a margin for all the others.
CONSTANT_BITS = range(13, 23, 2)  # After the point. A 32-bit float near 1 has 23 or 24.
TYPED_DIGITS = 4  # A value with no more digits was typed by somebody, and stays as it is.


def coarsest_header(bound: Bound) -> tuple[ClipHeader, float]:
    """The clip's header, and the most that rounding its skeleton moves a point."""
    clip, header = bound.clip, ClipHeader.of(bound.clip)
    if header.digits > BLENDER_DIGITS:  # A capture's offsets come back as they were written.
        return header, 0.0
    values = _some_poses(clip.values)
    ruler = _ShiftRuler(bound, values)
    for digits in range(MIN_DIGITS, BLENDER_DIGITS):
        coarse = replace(header, digits=digits)
        shift = ruler.shift(replace(clip, skeleton=as_stored(coarse)), values)
        if shift <= SKELETON_SHARE * bound.node_tolerances.min():
            return coarse, shift
    return header, 0.0


def with_constants_rounded(bound: Bound, samples: CodedSamples, changeable: Mask) -> CodedSamples:
    """Importers leave noise on every channel at rest. Rounded, it is 0 or 1 and takes no bytes."""
    clip, fixed = bound.clip, samples.layout.fixed
    channels = [
        channel
        for channel, value in fixed.items()
        if isinstance(value, float) and changeable[channel] and clip.slots[channel] >= 0
    ]
    channels = [channel for channel in channels if not _is_typed(samples.values[channel, 0])]
    if not channels or not bound.body.kinematic:
        return samples
    lengths = np.linalg.norm(clip.skeleton.rest[~clip.skeleton.is_object, :3, 3], axis=1)
    length = 2.0 ** np.ceil(np.log2(lengths.max(initial=0) or 1))
    units = np.where(clip.props[channels] == "location", length, 1)
    values = _some_poses(samples.values).copy()
    exact, ruler = values[channels, 0], _ShiftRuler(bound, values)
    for bits in CONSTANT_BITS:
        rounded = (np.rint(exact / units * 2**bits) * units / 2**bits + 0.0).astype(np.float32)
        values[channels] = rounded[:, None]
        if ruler.shift(clip, values) <= CONSTANTS_SHARE * bound.node_tolerances.min():
            sequence = samples.values.copy()
            sequence[channels] = rounded[:, None]
            fixed = fixed | dict(zip(channels, rounded.tolist(), strict=True))
            return replace(samples, layout=replace(samples.layout, fixed=fixed), values=sequence)
    return samples


def _is_typed(value: float) -> bool:
    short = float(f"{value:.{TYPED_DIGITS - 1}e}")
    return value == 0 or (abs(value) > 10**-TYPED_DIGITS and np.float32(short) == np.float32(value))


def _some_poses(values: Floats) -> Floats:
    return values[:, :: values.shape[1] // POSES + 1]


class _ShiftRuler:
    """Measures how far a change moves the outline from where these `values` put it."""

    def __init__(self, bound: Bound, values: Floats) -> None:
        self._body, self._source = bound.body.only(bound.body.outline), forward(bound.clip, values)

    def shift(self, clip: Clip, values: Floats) -> float:
        change = forward(clip, values).world - self._source.world
        return UNSEEN * float(norms(self._body.carried(change)).max())
