"""The curves of an earlier fit, of which a new fit may change only some stretches."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Mask
from . import stretches
from .clip import Clip
from .curve import ALIGNED, Curve


@dataclass(frozen=True, eq=False)
class Stored:
    """One curve and one set of free stretches for each channel of a clip.

    A free stretch starts and ends on a stored key, or at infinity. Those keys stay.
    """

    curves: tuple[Curve, ...]
    free: tuple[Floats, ...]

    @property
    def free_channels(self) -> list[int]:
        """The channels that may change anywhere."""
        return [channel for channel, free in enumerate(self.free) if len(free)]

    @property
    def staying_frames(self) -> list[float]:
        """The frames of the keys that stay on curves which may change elsewhere."""
        partly_free = ((self.curves[each].times, self.free[each]) for each in self.free_channels)
        staying = (times[~stretches.surrounds(free, times)] for times, free in partly_free)
        return sorted({frame for times in staying for frame in times.tolist()})

    def around(self, original: Clip) -> Clip:
        """The clip that a fit starts from: the original where it is free, and else as stored."""
        curves = map(spliced, self.curves, original.as_curves(), self.free)
        return original.with_curves(tuple(curves))


def spliced(stored: Curve, original: Curve, free: Floats) -> Curve:
    """The original's keys strictly inside the free stretches, and the stored ones elsewhere."""
    if not len(free):
        return stored
    if stretches.is_always(free):
        return original
    # Going over from one curve to the other takes one frame, however far apart their keys are.
    joins = np.unique(free + np.array([1, -1]))
    joins = joins[(joins > original.times[0]) & (joins < original.times[-1])]
    both = (stored, original.with_keys_at(joins))
    times = np.concatenate([each.times for each in both])
    is_stored = np.arange(len(times)) < len(stored)
    chosen = np.flatnonzero(stretches.surrounds(free, times) != is_stored)
    order = chosen[np.argsort(times[chosen], kind="stable")]
    types = [
        np.full((len(each), 2), ALIGNED) if each.handle_types is None else each.handle_types
        for each in both
    ]
    joined = Curve(
        keys=np.concatenate([each.keys for each in both])[order],
        left=np.concatenate([each.left for each in both])[order],
        right=np.concatenate([each.right for each in both])[order],
        interpolation=np.concatenate([each.interpolation for each in both])[order],
        extrapolates=stored.extrapolates,
        handle_types=np.concatenate(types).astype(np.uint8)[order],
    )
    joined = _with_short_joins(joined, is_stored[order], free)
    if not (stored.player or original.player):
        return joined

    def play(times: Floats) -> Floats:
        """Add what modifiers and easing equations add to the curve that each time comes from."""
        added = [each.at(times) - each.keyed_at(times) for each in (stored, original)]
        return joined.keyed_at(times) + np.where(stretches.covers(free, times), added[1], added[0])

    return replace(joined, player=play)


def _with_short_joins(curve: Curve, is_stored: Mask, free: Floats) -> Curve:
    """Cut back the handles with which stored keys reach into a free stretch.

    They were made for a far neighbour, and now have a near one.
    """
    left = curve.left.astype(float)
    right = curve.right.astype(float)
    thirds = np.diff(curve.times) / 3
    is_free = stretches.surrounds(free, curve.times[:-1] + 1.5 * thirds)
    for handles, side, ends in ((right, 0, is_stored[:-1]), (left, 1, is_stored[1:])):
        gaps = np.flatnonzero(is_free & ends)
        keys = curve.keys[gaps + side]
        reach = handles[gaps + side] - keys
        shares = thirds[gaps] / np.maximum(np.abs(reach[:, 0]), thirds[gaps])
        handles[gaps + side] = keys + reach * shares[:, None]
    return replace(curve, left=left, right=right)


def changed_stretches(before: Curve, after: Curve, times: Floats) -> Floats:
    """The stretches between these times in which two curves differ."""
    differs = after.at(times) != before.at(times)
    return stretches.between(times, differs[:-1] | differs[1:])
