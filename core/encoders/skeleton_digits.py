"""Chooses how finely a file stores its skeleton."""

from dataclasses import replace

from ..arrays import norms
from ..kpk.compact_header import as_stored
from ..kpk.header import BLENDER_DIGITS, ClipHeader
from ..measure.bound import Bound
from ..motion.kinematics import forward

LEAST_DIGITS = 4
# Of the tolerance. One digit less saves three bytes a bone, and the motion pays for the error.
SHARE = 0.004
POSES, UNSEEN = 24, 1.25  # The poses that are looked at, and a margin for all the others.


def coarsest_header(bound: Bound) -> tuple[ClipHeader, float]:
    """The clip's header, and the most that rounding its skeleton moves a point."""
    clip, header = bound.clip, ClipHeader.of(bound.clip)
    if header.digits > BLENDER_DIGITS:  # A capture's offsets come back as they were written.
        return header, 0.0
    body = bound.body.only(bound.body.outline)
    values = clip.values[:, :: len(clip.times) // POSES + 1]
    source = forward(clip, values).world
    for digits in range(LEAST_DIGITS, BLENDER_DIGITS):
        coarse = replace(header, digits=digits)
        world = forward(replace(clip, skeleton=as_stored(coarse)), values).world
        shift = UNSEEN * float(norms(body.carried(world - source)).max())
        if shift <= SHARE * bound.node_tolerances.min():
            return coarse, shift
    return header, 0.0
