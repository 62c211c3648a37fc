"""The one loop that keeps the promise: share, fit, check, tighten, and give up.

Each request is fitted to a surrogate, and then played. Whatever is over its limit is fitted again
to a tighter one, and what still cannot be held is left as it was, with a note.
"""

from collections.abc import Sequence
from dataclasses import replace

from ..errors import KinepackError
from ..jobs import Job, part
from ..keys.preview import Preview, prepare_preview
from ..measure.character import Character
from ..measure.stand_in import remembering
from ..methods import resolve
from ..motion.clip import Clip
from ..notes import Notes
from ..report import Result, blank_report
from ..settings import Settings
from .attempt import Attempt
from .fitting import fit_all, task_of, with_result
from .player import KinematicPlayer, Player, played
from .request import Request
from .retrying import given_up, next_attempt
from .sharing import share_tolerance
from .staying import (
    OVER_NOTE,
    allow_for_stored_keys,
    can_make_room,
    is_over_for_stored_keys,
    with_more_room,
)
from .surrogate import Checker, Surrogate, choose_surrogate

KEPT_POSE_BYTES = 400_000_000  # For the originals' poses, of all the requests of a run together.
# The shares of the progress that are done when the first fit starts, where a player has to pose
# characters for their surrogates, and when it ends, where a player has yet to check it.
PREPARED = 0.28
FIRST_FIT_DONE = 0.97


def compress_clip(
    clip: Clip, settings: Settings, character: Character | None = None
) -> Job[Result]:
    """Compress one clip that nothing but the core's own kinematics plays."""
    return (yield from compress([Request(clip, settings, character or Character())]))[0]


def compress(requests: Sequence[Request], player: Player | None = None) -> Job[list[Result]]:
    """One result for each request, in their order. Together they keep to the tolerance."""
    is_posed = any(request.character.evaluate for request in requests)
    is_played = is_posed or (player is not None and len(requests) > 1)
    start = PREPARED if is_posed else 0.0
    end = FIRST_FIT_DONE if is_played else 1.0
    player = player or KinematicPlayer()
    attempts = yield from part(first_attempts(requests, player), 0, start)

    pending = list(range(len(attempts)))
    unplayed = set(pending)
    while unplayed:
        fitted = yield from part(_fit([attempts[n] for n in pending], player), start, end)
        for number, attempt in zip(pending, fitted, strict=True):
            attempts[number] = attempt
        if all(attempt.worst <= 1 for attempt in fitted):  # Otherwise the player can wait.
            attempts = yield from played(attempts, {attempts[n] for n in unplayed}, player)
            unplayed.clear()

        pending = []
        for number in [
            n for n, attempt in enumerate(attempts) if attempt.worst > 1 and not attempt.spent
        ]:
            attempt = attempts[number]
            if again := (yield from part(next_attempt(attempt), end, end)):
                attempts[number] = again
                pending.append(number)
                unplayed.add(number)
            elif attempt.request.is_bounded:
                attempts[number] = given_up(attempt)
                unplayed.add(number)
        # Progress is known only up to the first check. Each fit after it takes half of the rest.
        start, end = end, (end + 1) / 2
    return list(map(_final_result, attempts))


def measure(request: Request, clip: Clip, player: Player) -> Job[Attempt]:
    """Measure any clip with the request's channels as a result of that request is measured."""
    request = request.on_played_times().under_layers()
    surrogate = Surrogate(request.clip, request.character, Checker(request, request.character))
    result = Result(request.layered(clip), blank_report(request.settings.method, request.clip))
    attempt = yield from with_result(Attempt(request, surrogate), result, is_measured=False)
    return (yield from played([attempt], [attempt], player))[0]


def prepare_sketches(request: Request) -> Job[Preview]:
    """Get ready for quick fits at any tolerance, which are not checked."""
    request = request.on_played_times()
    surrogate = yield from choose_surrogate(request)
    return (yield from prepare_preview(*task_of(Attempt(request, surrogate))))


def first_attempts(requests: Sequence[Request], player: Player) -> Job[list[Attempt]]:
    """Choose each request's surrogate, its limits and its share of the tolerance."""
    attempts: list[Attempt] = []
    for request in requests:
        if request.fit is None:
            resolve(request.settings)  # Refuses bad settings before any time is spent.
        request = request.within_the_clip().on_played_times().under_layers()
        if evaluate := request.character.evaluate:
            evaluate = remembering(evaluate, request.clip, KEPT_POSE_BYTES // len(requests))
            request = replace(request, character=replace(request.character, evaluate=evaluate))
        done = (n / len(requests) for n in (len(attempts), len(attempts) + 1))
        attempts.append(Attempt(request, (yield from part(choose_surrogate(request), *done))))
        yield len(attempts) / len(requests)
    attempts = yield from part(allow_for_stored_keys(attempts, player), 1, 1)
    return (yield from share_tolerance(attempts))


def _fit(attempts: Sequence[Attempt], player: Player) -> Job[list[Attempt]]:
    try:
        return (yield from fit_all(attempts))
    except KinepackError:
        # A share of the limits, or a tightened one, can be less than stored keys have used up.
        if cramped := list(filter(can_make_room, attempts)):
            return (yield from _fit((yield from with_more_room(attempts, cramped, player)), player))
        if any(attempt.fitted is None for attempt in attempts):
            raise
        # The limits have become too tight for any coding, so the last results were the best.
        return list(map(given_up, attempts))


def _final_result(attempt: Attempt) -> Result:
    report = attempt.result.report
    notes = Notes([*attempt.request.settings.notes, *report.notes, *attempt.notes])
    if is_over_for_stored_keys(attempt):
        notes.add(OVER_NOTE)
    if attempt.request.stored:
        report = replace(report, keys_before=attempt.request.clip.key_count)
    clip = attempt.request.layered(attempt.result.clip, sign=-1)
    return replace(attempt.result, clip=clip, report=replace(report, notes=tuple(notes)))
