"""Measures the keys that are to stay as stored, before any fit, and sets the limits by them.

A fit can always fall back on the original's keys where it is free. So it can hold every limit that
the stored keys alone keep. Where they do not, more of them are freed if the request allows that,
and otherwise the fit gets half of the tolerance on top of their error.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..jobs import Job
from ..measure.allowance import Allowance, largest_near, product
from ..report import Result, blank_report
from .attempt import Attempt
from .fitting import with_result
from .passes import pass_limits
from .player import Player, played
from .surrogate import choose_surrogate

MIN_ROOM = 0.5
REFITTED_NOTE = "Earlier passes were fitted again with this one, so that their errors do not add up"
OVER_NOTE = (
    "The keys that had to stay, such as those of the bones above, are farther from the original "
    "than this tolerance, so it holds only on top of their error. Compress them too to hold it"
)


def allow_for_stored_keys(attempts: Sequence[Attempt], player: Player) -> Job[list[Attempt]]:
    """Give each attempt that has stored keys the limits that its fit can hold."""
    places = [n for n, a in enumerate(attempts) if a.request.stored and a.request.is_bounded]
    if not places:
        return list(attempts)
    own = []
    for place in places:
        attempt = attempts[place]
        limits = yield from pass_limits((yield from attempt.bound()), attempt.request.passes)
        own.append(replace(attempt, limits=limits))

    starts = yield from _measured_starts(own, player)
    widening = [n for n, start in enumerate(starts) if start.worst > 1 and start.request.wider]
    for number in widening:
        request = replace(own[number].request, stored=own[number].request.wider, wider=None)
        surrogate = yield from choose_surrogate(request)
        own[number] = replace(own[number], request=request, surrogate=surrogate)
        own[number] = own[number].noting(REFITTED_NOTE)
    if widening:
        starts = yield from _measured_starts(own, player)

    allowed = list(attempts)
    for place, attempt, start in zip(places, own, starts, strict=True):
        if start.worst > 1:
            attempt = _on_top_of(start, attempt)
        allowed[place] = replace(attempt, fallback=start.result)
    return allowed


def _on_top_of(start: Attempt, attempt: Attempt) -> Attempt:
    """Let the fit use what the stored keys leave of each limit, but at least `MIN_ROOM` of it."""
    times = attempt.request.clip.times
    errors = ndimage.maximum_filter1d(largest_near(times, *start.errors()), 3)
    room = np.maximum(1 - errors, MIN_ROOM)
    even = np.ones(len(errors))
    return replace(
        attempt,
        room=product(attempt.limits, Allowance(even, times, room)),
        limits=product(attempt.limits, Allowance(even, times, errors + room)),
    ).noting(OVER_NOTE)


def _measured_starts(attempts: Sequence[Attempt], player: Player) -> Job[list[Attempt]]:
    """Each attempt with the clip that its fit starts from as its result, and that one's errors."""
    starts = []
    for attempt in attempts:
        request = attempt.request
        assert request.stored is not None
        clip = request.stored.around(request.clip)
        report = blank_report(request.settings.method, clip)
        result = Result(clip, replace(report, keys_after=clip.key_count))
        starts.append((yield from with_result(attempt, result, is_measured=False)))
    return (yield from played(starts, starts, player))
