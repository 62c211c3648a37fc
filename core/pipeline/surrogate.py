"""Chooses the quick model that a fit works on, where the player is too slow to pose every try.

The choices, from the quickest, are the core's own kinematics, those kinematics with points added
for followers, and a linear model. None is trusted: the result is checked on the true character.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..jobs import Job
from ..keys.sources import with_allowed_keys
from ..measure.allowance import Allowance
from ..measure.bound import Bound, make_bound
from ..measure.character import Character
from ..measure.linear import LinearModel
from ..measure.scope import exact_channels
from ..measure.stand_in import kinematic_stand_in, linear_stand_in
from ..motion import stretches
from ..motion.clip import Clip
from .request import Request

# A linear model is a little off between its knots. Aiming at this share of the tolerance costs
# fewer keys than the tightening after a failed check does, and much less time.
LINEAR_AIM = 0.84
CORRECTED_AIM = 0.99  # The same for a model that the player corrects during the fit.


class Checker:
    """The character that a result is checked on, and its bound once something has needed that."""

    def __init__(self, request: Request, character: Character, bound: Bound | None = None) -> None:
        self.character = character
        self._request = request
        self._bound = bound

    def bound(self) -> Job[Bound]:
        """The bound with the whole tolerance."""
        if self._bound is None:
            character = replace(self.character, allowance=None)
            self._bound = yield from _bound_of(self._request, character)
        return self._bound


@dataclass(frozen=True, eq=False)
class Surrogate:
    """What is fitted in place of a request's own clip and character."""

    clip: Clip
    character: Character
    checker: Checker
    leaves_followers: bool = False  # The checker lacks followers, which the player must check.

    @property
    def linear_model(self) -> LinearModel | None:
        """The model, if it is a linear one."""
        evaluate = self.character.evaluate
        return evaluate if isinstance(evaluate, LinearModel) else None

    def uncorrected(self) -> "Surrogate":
        """The same model, left as it is during a fit.

        A fit that counts its errors from stored keys would take each correction for an error.
        """
        model = self.linear_model
        if model is None:
            return self
        model = replace(model, correction=None)
        return replace(self, character=replace(self.character, evaluate=model))

    def first_allowance(self) -> Allowance:
        """The share of the tolerance that a first fit to this model aims at."""
        aim = 1.0
        if self.linear_model:
            aim = CORRECTED_AIM if self.linear_model.correction else LINEAR_AIM
        return Allowance.even(np.full(len(self.clip.skeleton), aim), self.clip.times)


def choose_surrogate(request: Request) -> Job[Surrogate]:
    """The quickest model that answers to small errors as the true character does."""
    clip, true = request.clip, request.character
    plain = replace(true, evaluate=None)
    checker = Checker(request, true)
    if true.evaluate is None or not request.weight:
        return Surrogate(clip, plain, checker)

    if _player_can_check_followers(request):
        bound = yield from _bound_of(request, plain)
        if model := (yield from _kinematic(request, bound)):
            return Surrogate(clip, model, Checker(request, model, bound), leaves_followers=True)
    bound = yield from checker.bound()
    if model := (yield from _kinematic(request, bound)):
        return Surrogate(clip, model, checker)
    return (yield from linear_surrogate(request, checker))


def linear_surrogate(request: Request, checker: Checker) -> Job[Surrogate]:
    """A linear model of the true character, which `checker` has."""
    bound = yield from checker.bound()
    may_unflip = ~exact_channels(request.clip, request.free)
    may_unflip &= request.fit_settings.frame_range is None
    modelled = request.free
    if request.stored:
        may_unflip &= [stretches.is_always(free) for free in request.stored.free]
        pairs = zip(request.stored.curves, request.clip.as_curves(), strict=True)
        modelled = modelled | [not stored.same_keys(original) for stored, original in pairs]
    correctable = request.is_bounded and not request.makes_bytes
    clip, character = yield from linear_stand_in(bound, modelled, may_unflip, correctable)
    return Surrogate(clip, character, checker)


def _bound_of(request: Request, character: Character) -> Job[Bound]:
    """With whole frames, what the original does between them is no part of the promise."""
    bound = yield from make_bound(request.clip, request.settings, character)
    if not (request.settings.whole_frames or request.settings.poses):
        return bound
    free = [stretches.ALWAYS if is_free else stretches.NEVER for is_free in request.free]
    original = with_allowed_keys(bound, request.settings, free).original
    return replace(bound, body=replace(bound.body, clip=original))


def _player_can_check_followers(request: Request) -> bool:
    placement = request.placement
    plays_plainly = placement is not None and placement.plays and not placement.is_blended
    return request.poses_only_followers and request.is_bounded and plays_plainly


def _kinematic(request: Request, bound: Bound) -> Job[Character | None]:
    return kinematic_stand_in(
        bound, request.character, request.free, request.follower_points, request.is_bounded
    )
