"""Curves that share their key times: those of a bone, or all of an action's."""

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..motion.clip import Clip, merge_times
from ..motion.curve import ON_KEY, Curve
from .spline import BARRED, KEYED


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


def members_of(groups: Ints) -> list[Ints]:
    """The channels of each group that has more than one."""
    return [np.flatnonzero(groups == first) for first in np.flatnonzero(np.bincount(groups) > 1)]


def share_flags(flags: Ints, leaders: Ints) -> None:
    """A group must have a key where any of its rows must, and may have one where any may."""
    firsts, groups = np.unique(leaders, return_inverse=True)
    keyed = np.bitwise_or.reduceat(flags & KEYED, firsts)[groups]
    barred = np.bitwise_and.reduceat(flags & BARRED, firsts)[groups]
    flags[:] = flags & (0xFF ^ BARRED) | keyed | np.where(keyed, 0, barred)


def shared_times(times: list[Floats]) -> Floats:
    return merge_times(np.zeros(0), np.concatenate(times))


def in_step(curves: list[Curve], groups: Ints, start: float, end: float) -> list[Curve]:
    """Give each curve a key wherever one of its group has one, from `start` to `end`.

    The fit leaves such gaps only where a curve kept its source's keys. No shape changes.
    """
    curves = list(curves)
    for members in members_of(groups):
        first = curves[members[0]].times
        if all(np.array_equal(curves[channel].times, first) for channel in members[1:]):
            continue
        times = shared_times([curves[channel].times for channel in members])
        times = times[(times >= start - ON_KEY) & (times <= end + ON_KEY)]
        for channel in members:
            curves[channel] = curves[channel].with_keys_at(times)
    return curves
