"""Passes on some curves or some frames add up, and each holds its limit against the original.

A further pass is an ordinary request. The curves of the earlier result are stored, the stretches
that the pass is for are free, and each node has the limit of the latest pass that moves it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Floats, Mask
from ..jobs import Job
from ..measure.allowance import Allowance
from ..measure.bound import Bound
from ..measure.stand_in import nodes_moved_by
from ..motion import stretches
from ..motion.clip import Clip
from ..motion.curve import ON_KEY, Curve
from ..motion.stored import Stored
from ..report import Report

MIN_LIMIT_MM = 1e-3  # A pass that aimed at a size may have had no error at all.


@dataclass(frozen=True, eq=False)
class Pass:
    """One click's work on one clip."""

    channels: frozenset[int] | None = None  # None stands for all channels.
    span: Floats = field(default_factory=lambda: stretches.ALWAYS)  # Its stretches of frames.
    # Its tolerance, or its error where the aim was a size. It is None until the pass is made.
    limit_mm: float | None = None
    bounded: bool = True

    def has(self, channel: int) -> bool:
        """Whether the pass is for this channel."""
        return self.channels is None or channel in self.channels

    def covers(self, other: "Pass") -> bool:
        """Whether nothing of the other pass is left after this one."""
        if len(stretches.without(other.span, self.span)):
            return False
        if self.channels is None:
            return True
        return other.channels is not None and other.channels <= self.channels


def freed(
    original: Clip, curves: Sequence[Curve], passes: Sequence[Pass], kept: Mapping[int, Floats]
) -> Stored:
    """The stored `curves`, free wherever the passes are, but for each channel's `kept` ones."""
    free = []
    for channel, (curve, source) in enumerate(zip(curves, original.as_curves(), strict=True)):
        spans = [each.span for each in passes if each.has(channel) and channel not in original.kept]
        reach = [_out_to_keys(curve, source, *span) for span in stretches.union(*spans)]
        whole = stretches.union(*reach)
        free.append(stretches.without(whole, kept.get(channel, stretches.NEVER)))
    return Stored(tuple(curves), tuple(free))


def _out_to_keys(curve: Curve, source: Curve, start: float, end: float) -> Floats:
    """The stretch between two stored keys that a pass from `start` to `end` may change.

    Where an earlier fit has been, that is out to its nearest keys beyond the pass. The curve then
    has room to go over from its old error to the new one without a jump.
    """
    times = curve.times
    if not len(stretches.without(np.array([source.times[[0, -1]]]), np.array([[start, end]]))):
        return stretches.ALWAYS
    exact = np.isin(times, source.times) & (curve.values == source.keyed_at(times))
    ends = []
    for frame, side in ((start, -1), (end, 1)):
        beyond = side * (times - frame)
        outside = times[(beyond > ON_KEY) | ((beyond >= -ON_KEY) & exact)]
        ends.append(side * np.min(side * outside, initial=np.inf))
    return np.array([ends])


def with_last_pass_made(passes: Sequence[Pass], report: Report) -> tuple[list[Pass], Report]:
    """Give the last pass the limit that it has kept to, and the report that of the loosest."""
    limit = report.tolerance_mm or report.max_error_mm
    made = [*passes[:-1], replace(passes[-1], limit_mm=limit, bounded=bool(report.tolerance_mm))]
    if len(made) > 1 and made[-2].covers(made[-1]) and made[-2].limit_mm == limit:
        made.pop()  # It has changed no limit.
    loosest = max(each.limit_mm or 0 for each in made)
    bounded = all(each.bounded for each in made)
    return made, replace(report, tolerance_mm=loosest if bounded else None)


def pass_limits(bound: Bound, passes: Sequence[Pass]) -> Job[Allowance]:
    """The limit of each node on each sample, as a multiple of the last pass's tolerance.

    A bone that has a tolerance of its own keeps that one.
    """
    clip = bound.clip
    tolerance_mm = 1000 * bound.tolerance * clip.metres_per_unit
    factors = np.full((len(clip.skeleton), len(clip.times)), np.nan)
    for each in passes:
        channels: Mask = np.array([each.has(channel) for channel in range(len(clip.channels))])
        nodes = yield from nodes_moved_by(bound, channels)
        limit_mm = tolerance_mm if each.limit_mm is None else max(each.limit_mm, MIN_LIMIT_MM)
        factors[np.ix_(nodes, stretches.covers(each.span, clip.times))] = limit_mm / tolerance_mm
    # Between a pass and the stored keys beside it, a node may be where no pass has been.
    loosest = np.nanmax(factors, axis=1, initial=1, keepdims=True)
    factors = np.where(np.isnan(factors), loosest, factors)
    factors[bound.node_tolerances != bound.tolerance] = 1
    return Allowance.of(factors, clip.times)
