"""Joins curves that were each reduced on one stretch of the same source."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from ..arrays import Floats
from .curve import ON_KEY, Curve


def spliced(parts: Sequence[Curve], cuts: Floats, source: Curve) -> Curve:
    """The first part up to the first cut, the second from there to the next, and so on.

    Each part is its source's equal at the cuts and beyond, as a frame range leaves it.
    """
    if len(parts) == 1:
        return parts[0]
    parts = [each if each.origins is not None else each.select(slice(None)) for each in parts]
    own = [np.searchsorted(cuts - ON_KEY, each.times) == n for n, each in enumerate(parts)]
    per_key: dict[str, Any] = {
        field.name: np.concatenate(
            [getattr(each, field.name)[keys] for each, keys in zip(parts, own, strict=True)]
        )
        for field in fields(Curve)
        if all(isinstance(getattr(each, field.name), np.ndarray) for each in parts)
    }
    for cut, before in zip(cuts, parts, strict=False):  # A key on a cut ends the stretch before.
        on_cut = np.abs(per_key["keys"][:, 0] - cut) <= ON_KEY
        ending = np.abs(before.times - cut) <= ON_KEY
        if on_cut.any() and ending.any():
            per_key["left"][on_cut] = before.left[ending]
    joined = replace(parts[0], player=None, handle_types=None)  # Not every part may have types.
    return with_modifiers(replace(joined, **per_key), source)


def with_modifiers(curve: Curve, source: Curve) -> Curve:
    """New keys for a source's F-curve, played with whatever its modifiers add to the old ones."""
    if source.player is None:
        return curve

    def play(times: Floats) -> Floats:
        return curve.keyed_at(times) + source.at(times) - source.keyed_at(times)

    return replace(curve, player=play)


def with_added(curve: Curve, other: Curve) -> Curve:
    """The same keys, played with another curve added to them."""
    return replace(curve, player=lambda times: curve.at(times) + other.at(times))
