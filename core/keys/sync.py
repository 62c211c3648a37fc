"""Curves that share their key times: those of a bone, or all of an action's."""

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..motion import stretches
from ..motion.clip import Clip, merge_times
from ..motion.curve import ON_KEY, Curve
from ..motion.curve_chain import CurveChain
from .freedom import Freedom
from .tracks import BARRED, KEYED


def sync_groups(clip: Clip, sync: str | None, moving: Mask) -> Ints:
    """(channels,): the first channel of each one's group. One that is not `moving` is alone."""
    groups = np.arange(len(clip.channels))
    if sync in (None, "channel"):
        return groups
    firsts: dict[tuple[int, str], int] = {}
    for number in np.flatnonzero(moving).tolist():
        row = (0, "") if sync == "pose" else _dope_sheet_row(clip, number)
        groups[number] = firsts.setdefault(row, number)
    return groups


def _dope_sheet_row(clip: Clip, number: int) -> tuple[int, str]:
    """A bone or an object, or one of an object's parts, such as a shape key."""
    channel = clip.channels[number]
    if clip.skeleton.is_object[channel.node]:
        return channel.node, channel.prop.rpartition(".")[0]
    return channel.node, ""


def share_flags(flags: Ints, leaders: Ints) -> None:
    """A group must have a key where any of its rows must, and may have one where any may."""
    firsts, groups = np.unique(leaders, return_inverse=True)
    keyed = np.bitwise_or.reduceat(flags & KEYED, firsts)[groups]
    barred = np.bitwise_and.reduceat(flags & BARRED, firsts)[groups]
    flags[:] = flags & (0xFF ^ BARRED) | keyed | np.where(keyed, 0, barred)


def in_step(
    curves: CurveChain, groups: Ints, clip: Clip, free: Freedom, joins: Floats
) -> CurveChain:
    """Give each curve a key wherever one of its group has one, where it is free.

    The fit leaves such gaps only where a curve kept its source's keys. No shape changes. A segment
    that reaches over one of the two `joins` with other windows is left whole.
    """
    counts, owners = np.diff(curves.starts), curves.numbers
    twins = np.arange(len(owners)) + (curves.firsts[groups] - curves.firsts)[owners]
    differs = curves.times != curves.times.take(twins, mode="clip")
    uneven = np.logical_or.reduceat(differs, curves.firsts) | (counts != counts[groups])
    if not uneven.any():
        return curves
    filled = curves.curves()
    for group in np.unique(groups[uneven]):
        members = np.flatnonzero(groups == group).tolist()
        times = merge_times(np.zeros(0), np.concatenate([filled[c].times for c in members]))
        for channel in members:
            start, end = -np.inf, np.inf
            own = filled[channel].times
            if clip.curves and clip.curves[channel].player:
                # A Cycles modifier repeats what lies between the end keys.
                start, end = max(start, own[0]), min(end, own[-1])
            if own[0] < joins[0]:
                start = max(start, own[own >= joins[0] - ON_KEY].min(initial=np.inf))
            if own[-1] > joins[1]:
                end = min(end, own[own <= joins[1] + ON_KEY].max(initial=-np.inf))
            wanted = times[(times >= start - ON_KEY) & (times <= end + ON_KEY)]
            if len(own) < len(times):
                filled[channel] = with_keys_in(filled[channel], wanted, free[channel])
    return CurveChain.of_reduced(filled)


def with_keys_in(curve: Curve, times: Floats, free: Floats) -> Curve:
    """Return the same shape, with a key on each of the times that lie in the free stretches."""
    return curve.with_keys_at(times[stretches.covers(free, times)])
