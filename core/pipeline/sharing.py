"""Shares the tolerance among clips that move the same thing.

Objective: the fewest keys in all. Constraint: the errors on each thing, added up, stay within the
tolerance. A clip's keys grow about as its tolerance to the power -1/3, so the best shares go as
the keys to the power 3/4.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints
from ..jobs import Job
from ..listing import some
from ..measure.allowance import Allowance
from .attempt import Attempt
from .request import Request

WEIGHT_POWER = 0.75
# Errors seldom peak together. Where a player will check the sum, shares are raised to this power.
BOLDNESS = 0.8
SHARED_NOTE = "The tolerance is shared with other actions that move the same things: {}"


def movers_by_thing(attempts: Iterable[Attempt]) -> dict[Hashable, list[Attempt]]:
    """For each thing in the scene, the attempts that move it."""
    found: dict[Hashable, list[Attempt]] = {}
    for attempt in attempts:
        for thing in attempt.request.moves:
            found.setdefault(thing, []).append(attempt)
    return found


def share_tolerance(attempts: Sequence[Attempt]) -> Job[list[Attempt]]:
    """Give each attempt its share of the tolerance, if it has to share."""
    shares = {each: np.ones(len(each.request.clip.skeleton)) for each in attempts}
    own_shares = {each: share.copy() for each, share in shares.items()}
    partners: dict[Attempt, set[str]] = {each: set() for each in attempts}
    sharing = [each for each in attempts if each.request.is_bounded and each.request.weight]
    for thing, movers in movers_by_thing(sharing).items():
        requests = [each.request for each in movers]
        if len(set(map(_error_group, requests))) == 1:
            continue
        tolerances = []
        for attempt in movers:
            tolerances.append((yield from attempt.bound()).tolerance)
        checked = all(each.placement and each.placement.plays for each in requests)
        parts = _parts(requests) ** (BOLDNESS if checked else 1) * max(tolerances) / tolerances
        for attempt, part in zip(movers, parts, strict=True):
            group = _error_group(attempt.request)
            others = [each for each in requests if _error_group(each) != group]
            nodes = _shared_nodes(attempt.request, thing, others)
            np.minimum.at(shares[attempt], nodes, part)
            if not checked:
                np.minimum.at(own_shares[attempt], nodes, part)
            partners[attempt].update(each.clip.name for each in others)
        yield None
    return [_with_share(a, shares[a], own_shares[a], partners[a]) for a in attempts]


def _with_share(attempt: Attempt, shares: Floats, own: Floats, partners: set[str]) -> Attempt:
    if not partners:
        return attempt
    share = Allowance.even(shares, attempt.request.clip.times)
    attempt = replace(attempt, allowance=share, share=share, own_shares=own)
    return attempt.noting(SHARED_NOTE.format(some([f'"{name}"' for name in sorted(partners)], 3)))


def _parts(requests: Sequence[Request]) -> Floats:
    """The part of the tolerance for each. Those of different error groups add up to one."""
    weights: dict[Hashable, float] = {}
    for request in requests:
        group = _error_group(request)
        weights[group] = max(weights.get(group, 0), request.weight**WEIGHT_POWER)
    return np.array([weights[_error_group(each)] for each in requests]) / sum(weights.values())


def _error_group(request: Request) -> Hashable:
    """A value that is the same for clips whose errors do not add up, since they take turns."""
    is_layer = request.placement is not None and request.placement.is_layer
    return request if is_layer or request.owner is None else request.owner


def _shared_nodes(request: Request, thing: Hashable, others: Sequence[Request]) -> Ints:
    """The nodes that must share. A face's shape keys take nothing from the legs of its mesh."""
    nodes, character = request.moves[thing], request.character
    only_shapes = all((other.clip.slots < 0).all() for other in others)
    if only_shapes and character.skin and character.skin.morphs and character.evaluate is None:
        return np.intersect1d(nodes, character.skin.morphs.nodes)
    return nodes
