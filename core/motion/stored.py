"""The curves of an earlier fit, of which a new fit may change only some stretches."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Ints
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

    def around(self, original: Clip) -> Clip:
        """The clip that a fit starts from: the original where it is free, and else as stored."""
        curves = map(_spliced, self.curves, original.as_curves(), self.free)
        return original.with_curves(tuple(curves))


def splice_order(outer_times: Floats, inner_times: Floats, inside: Floats) -> Ints:
    """The keys of a curve that is the inner one strictly inside the stretches, and else the outer.

    They are indices into the outer curve's keys followed by the inner curve's.
    """
    times = np.concatenate([outer_times, inner_times])
    chosen = stretches.surrounds(inside, times)
    chosen[: len(outer_times)] ^= True
    keys = np.flatnonzero(chosen)
    return keys[np.argsort(times[keys], kind="stable")]


def _spliced(stored: Curve, original: Curve, free: Floats) -> Curve:
    if not len(free):
        return stored
    if stretches.is_always(free):
        return original
    order = splice_order(stored.times, original.times, free)
    both = (stored, original)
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
    joined = _with_short_joins(joined, order < len(stored), free)
    if not (stored.player or original.player):
        return joined

    def play(times: Floats) -> Floats:
        """Add what modifiers and easing equations add to the curve that each time comes from."""
        added = [each.at(times) - each.keyed_at(times) for each in both]
        return joined.keyed_at(times) + np.where(stretches.covers(free, times), added[1], added[0])

    return replace(joined, player=play)


def _with_short_joins(curve: Curve, is_stored: np.ndarray, free: Floats) -> Curve:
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
