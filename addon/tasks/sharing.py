"""Shares the tolerance among actions that move the same object.

Objective: the fewest keys in all. Constraint: the errors on each object, added up, stay within the
tolerance. An action's keys grow about as its tolerance to the power -1/3, so the best shares go as
the keys to the power 3/4.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...core.arrays import Ints
from ...core.jobs import Job
from ...core.listing import some
from ...core.measure.allowance import Allowance
from .fitting import Fitting

WEIGHT_POWER = 0.75
LEAST_WEIGHT = 0.12  # Of the heaviest action's.
# Errors seldom peak together. Where Blender will check the sum, shares are raised to this power.
BOLDNESS = 0.8
# Where under this part of a rig's nodes is concerned, a smaller share costs less than a refit.
FEW_NODES, CAUTION = 0.1, 0.7


def by_object(fittings: Sequence[Fitting]) -> dict[Any, list[Fitting]]:
    """Those that move each object."""
    found: dict[Any, list[Fitting]] = {}
    for fitting in fittings:
        for obj in fitting.moved.objects:
            found.setdefault(obj, []).append(fitting)
    return found


def nodes_moving(fitting: Fitting, obj: Any) -> Ints:
    """The nodes that an object's points belong to."""
    owners = [own for (other, _), own in fitting.moved.owners.items() if other == obj]
    if not owners or (obj == fitting.source.binding.object and obj.pose):
        return np.arange(len(fitting.clip.skeleton))
    return np.unique(np.concatenate(owners))


def share_tolerance(fittings: Sequence[Fitting]) -> Job[None]:
    """Sets the allowance of each that needs one."""
    shares = {fitting: np.ones(len(fitting.clip.skeleton)) for fitting in fittings}
    partners: dict[Fitting, set[str]] = {fitting: set() for fitting in fittings}
    for obj, movers in by_object([f for f in fittings if f.bounded and f.weight]).items():
        weights: dict[Any, float] = {}
        for fitting in movers:
            weight = fitting.weight**WEIGHT_POWER
            weights[_error_group(fitting)] = max(weights.get(_error_group(fitting), 0), weight)
        if len(weights) == 1:
            continue
        weights = {key: max(w, LEAST_WEIGHT * max(weights.values())) for key, w in weights.items()}
        tolerances = []
        for fitting in movers:
            tolerances.append((yield from fitting.bound()).tolerance)
        checked = all(fitting.moved.placement.plays for fitting in movers)
        for fitting, tolerance in zip(movers, tolerances, strict=True):
            share = (weights[_error_group(fitting)] / sum(weights.values())) ** (
                BOLDNESS if checked else 1
            )
            share *= max(tolerances) / tolerance
            others = [other for other in movers if _error_group(other) != _error_group(fitting)]
            nodes = _shared_nodes(fitting, obj, others)
            if len(nodes) < FEW_NODES * len(fitting.clip.skeleton):
                share *= CAUTION
            shares[fitting][nodes] = np.minimum(shares[fitting][nodes], share)
            if not checked:
                fitting.own_shares[nodes] = np.minimum(fitting.own_shares[nodes], share)
            partners[fitting].update(other.clip.name for other in others)
        yield None
    for fitting, names in partners.items():
        if names:
            allowance = Allowance.even(shares[fitting], fitting.clip.times)
            fitting.allowance = fitting.first_allowance = allowance
            named = some([f'"{name}"' for name in sorted(names)], 3)
            fitting.notes.append(
                f"The tolerance is shared with other actions that move the same things: {named}"
            )


def _error_group(fitting: Fitting) -> Any:
    """The same for actions whose errors do not add up: those that take turns on one owner."""
    return fitting if fitting.moved.placement.is_layer else fitting.source.binding.owner


def _shared_nodes(fitting: Fitting, obj: Any, others: Sequence[Fitting]) -> Ints:
    """A face's shape keys take nothing from the legs of the same mesh."""
    nodes, skin = nodes_moving(fitting, obj), fitting.moved.character.skin
    only_shapes = all(other.source.binding.owner.id_type == "KEY" for other in others)
    if only_shapes and skin and skin.morphs and fitting.moved.character.evaluate is None:
        return np.intersect1d(nodes, skin.morphs.nodes)
    return nodes
