"""A stretch of one group's path, integrated anew with other steps across a glitch."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from ..arrays import Floats, Mask, norms, runs
from .groups import ChannelGroup

EDGE_SECONDS = 0.04  # The velocity beside a glitch is the median over this long,
COAST_SECONDS = 0.25  # and in a long gap it dies away over this long.
SPIKE_SECONDS = 0.02  # A burst of speed that is no longer than this, or one frame, is no motion.
BLUR_SECONDS = 0.006  # For each attempt that has failed.
RETURNS = 0.35  # A path has come back if it ends within this share of how far it was thrown.

# From steps (components, frames - 1) and which of them are bad: the steps to take instead.
StepRepair = Callable[[Floats, Mask], Floats]


@dataclass(frozen=True, eq=False)
class Bridge:
    group: ChannelGroup
    path: Floats  # (components, frames)
    miss: Floats  # From its end to the source's: a rotation vector, or a difference.
    throw: float  # How far off the worst of the old steps was.
    inverted: bool = False  # Whether the path and the miss are those of the inverse rotation.

    @property
    def distance(self) -> float:
        return float(np.linalg.norm(self.miss))

    @property
    def returns(self) -> bool:
        return self.distance <= RETURNS * self.throw

    def closed(self, shares: Floats) -> Floats:
        """The path, with these shares (frames,) of its miss made up."""
        made_up = np.outer(self.miss, shares)
        if not self.group.is_quaternion:
            return self.path + made_up
        path = (Rotation.from_rotvec(made_up.T) * Rotation.from_quat(self.path.T)).as_quat().T
        return _inverse(path) if self.inverted else path


def steps_of(group: ChannelGroup, path: Floats) -> Floats:
    """(components, frames - 1). A quaternion's are rotation vectors, in the bone's own axes."""
    if not group.is_quaternion:
        return _shortest(group, np.diff(path))
    turns = Rotation.from_quat(path.T)
    return (turns[:-1].inv() * turns[1:]).as_rotvec().T


def filled(steps: Floats, bad: Mask, fps: float) -> Floats:
    """The steps, with a blend of the velocities on both sides in place of the bad ones."""
    result, good = steps.copy(), np.flatnonzero(~bad)
    edge = max(round(EDGE_SECONDS * fps), 2)
    for start, end in runs(bad):
        before, after = good[good < start][-edge:], good[good >= end][:edge]
        entering = _velocity(steps[:, before if len(before) else after])
        leaving = _velocity(steps[:, after if len(after) else before])
        length = min(end - start + 1, max(COAST_SECONDS * fps, 2))
        fade = np.maximum(1 - np.arange(1, end - start + 1) / length, 0)
        result[:, start:end] = np.outer(entering, fade) + np.outer(leaving, fade[::-1])
    return result


def despiked(steps: Floats, bad: Mask, fps: float, boldness: int) -> Floats:
    """The steps, with their running median in place of the bad ones.

    That takes out a spike or a jump, and keeps the motion that goes on under it, however fast.
    """
    width = 2 * max(round(SPIKE_SECONDS * fps), 1) + 1
    smooth = ndimage.median_filter(steps, (1, width), mode="mirror")
    if boldness:
        blur = boldness * max(BLUR_SECONDS * fps, 0.4)
        smooth = ndimage.gaussian_filter1d(smooth, blur, mode="mirror")
    return np.where(bad, smooth, steps)


def _velocity(steps: Floats) -> Floats:
    """Their median, shrunk as far as their scatter says that it is noise."""
    median = np.median(steps, axis=1)
    signal, scatter = median @ median, np.median(norms(steps - median[:, None])) ** 2
    return median * signal / (signal + scatter or 1)


def best_bridge(
    group: ChannelGroup, path: Floats, bad: Mask, repair: StepRepair, distrust: bool
) -> Bridge:
    """Between a jump and the jump back, the motion may be sound in the bone's axes or in its
    parent's, or with `distrust` in neither. The reading that misses least is taken.
    """
    if bad[0]:  # The take starts wrong, so work back from where it is right.
        bridge = _bridge(group, path[:, ::-1], bad[::-1], repair)
        return replace(bridge, path=bridge.path[:, ::-1])
    bridges = [_bridge(group, path, bad, repair)]
    if len(runs(bad)) > 1 and group.is_quaternion:
        bridges.append(replace(_bridge(group, _inverse(path), bad, repair), inverted=True))
    if len(runs(bad)) > 1 and distrust:
        between = np.maximum.accumulate(bad) & np.maximum.accumulate(bad[::-1])[::-1]
        bridges.append(_bridge(group, path, between, repair))
    return min(bridges, key=lambda bridge: bridge.distance)


def _bridge(group: ChannelGroup, path: Floats, bad: Mask, repair: StepRepair) -> Bridge:
    old = steps_of(group, path)
    new = repair(old, bad)
    throw = float(norms(new - old).max())
    if not group.is_quaternion:
        bridged = path[:, :1] + np.pad(np.cumsum(new, axis=1), ((0, 0), (1, 0)))
        return Bridge(group, bridged, _shortest(group, path[:, -1] - bridged[:, -1]), throw)
    first, last = (Rotation.from_quat(path[:, frame]) for frame in (0, -1))
    factors = [first.as_matrix(), *Rotation.from_rotvec(new.T).as_matrix()]
    turns = Rotation.from_matrix(list(itertools.accumulate(factors, np.matmul)))
    return Bridge(group, turns.as_quat().T, (last * turns[-1].inv()).as_rotvec(), throw)


def _shortest(group: ChannelGroup, difference: Floats) -> Floats:
    return (difference + np.pi) % (2 * np.pi) - np.pi if group.is_angles else difference


def _inverse(quaternions: Floats) -> Floats:
    return quaternions * np.array([-1, -1, -1, 1])[:, None]
