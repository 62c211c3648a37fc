"""What the pipeline asks of whatever has the last word on the error.

A player does two things. It poses any values, through the `Character` of each request that it
makes. And it plays results as they will be delivered and measures them, through `play`.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Protocol

from ..jobs import Job
from .attempt import Attempt, Finding


class Player(Protocol):
    """Blender is one, and so is each file format's way of playing keys."""

    def play(
        self, attempts: Sequence[Attempt], fresh: Collection[Attempt]
    ) -> Job[Mapping[Attempt, Finding]]:
        """Play the results of all the attempts together, and measure them.

        Only the `fresh` ones have changed since the last call. An attempt may be left out of the
        answer if its character has already shown all that playing it would.
        """


def played(
    attempts: Sequence[Attempt], fresh: Collection[Attempt], player: Player
) -> Job[list[Attempt]]:
    """The attempts, with what the player finds in them."""
    found = yield from player.play(attempts, fresh)
    return [each.with_finding(found[each]) if each in found else each for each in attempts]


class KinematicPlayer:
    """Plays a clip by the core's own kinematics, on which every method has checked it already."""

    def play(
        self, attempts: Sequence[Attempt], fresh: Collection[Attempt]
    ) -> Job[Mapping[Attempt, Finding]]:
        """Find nothing more."""
        yield None
        return {}
