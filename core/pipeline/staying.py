"""Measures the keys that are to stay as stored, before any fit, and sets the limits by them.

A fit can always fall back on the original's keys where it is free. So it can hold every limit that
the stored keys alone keep. Where they do not, more of them are freed if the request allows that.
Otherwise the fit counts its errors from the stored keys, and gets what they leave of each limit.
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

# Where the stored keys leave less than this share of a limit, a fit could drop hardly any key. It
# then gets the larger share all the same, and the user is told if the sum is over.
MIN_ROOM = 0.1
EXTRA_ROOM = 0.5
REFITTED_NOTE = "Earlier passes were fitted again with this one, so that their errors do not add up"
OVER_NOTE = (
    "The keys that had to stay, such as those of the bones above, are too far from the original "
    "for this tolerance, so it holds only on top of their error. Compress them too to hold it"
)


def allow_for_stored_keys(attempts: Sequence[Attempt], player: Player) -> Job[list[Attempt]]:
    """Give each attempt that has stored keys the limits that its fit can hold."""
    limited = []
    for attempt in attempts:
        if attempt.request.stored and attempt.request.is_bounded:
            limits = yield from pass_limits((yield from attempt.bound()), attempt.request.passes)
            attempt = replace(attempt, limits=limits)
        limited.append(attempt)
    limited = yield from _with_starts(limited, player)
    while over := [each for each in limited if can_make_room(each) and _start_of(each).worst > 1]:
        limited = yield from with_more_room(limited, over, player)
    return limited


def can_make_room(attempt: Attempt) -> bool:
    """Whether stored keys may be what keeps the attempt's fit from holding its limits."""
    return attempt.start is not None and attempt.start.changed and attempt.room is None


def with_more_room(
    attempts: Sequence[Attempt], cramped: Sequence[Attempt], player: Player
) -> Job[list[Attempt]]:
    """Free more keys of the `cramped` ones among the attempts, or else fit them on top of those."""
    widens = any(each.request.wider for each in cramped)
    roomier = []
    for attempt in attempts:
        if attempt in cramped and attempt.request.wider:
            request = replace(attempt.request, stored=attempt.request.wider, wider=None)
            surrogate = yield from choose_surrogate(request)
            attempt = replace(attempt, request=request, surrogate=surrogate).noting(REFITTED_NOTE)
        elif attempt in cramped and not widens:
            attempt = _on_top_of_stored_keys(attempt)
        roomier.append(attempt)
    return (yield from _with_starts(roomier, player)) if widens else roomier


def is_over_for_stored_keys(attempt: Attempt) -> bool:
    """Whether the result has used the room beyond its limits that the stored keys called for."""
    if attempt.excess is None or not attempt.findings:
        return False
    times, errors = attempt.errors()
    return bool((errors * attempt.excess.local_at(times)).max() > 1)


def _start_of(attempt: Attempt) -> Attempt:
    assert attempt.start is not None
    return attempt.start


def _on_top_of_stored_keys(attempt: Attempt) -> Attempt:
    times = attempt.request.clip.times
    errors = ndimage.maximum_filter1d(largest_near(times, *_start_of(attempt).errors()), 3)
    room = np.where(errors <= 1 - MIN_ROOM, 1 - errors, EXTRA_ROOM)
    even = np.ones(len(errors))
    excess = Allowance(even, times, errors + room)
    return replace(
        attempt,
        surrogate=attempt.surrogate.uncorrected(),
        room=product(attempt.limits, Allowance(even, times, room)),
        limits=product(attempt.limits, excess),
        excess=excess,
    )


def _with_starts(attempts: Sequence[Attempt], player: Player) -> Job[list[Attempt]]:
    """Measure the clip that each fit with stored keys starts from."""
    starts = {}
    for attempt in attempts:
        request = attempt.request
        if request.stored and request.is_bounded and attempt.room is None:
            clip = request.stored.around(request.clip)
            report = replace(blank_report(request.settings.method, clip), keys_after=clip.key_count)
            bare = replace(attempt, own_shares=None, start=None)
            starts[attempt] = yield from with_result(bare, Result(clip, report), is_measured=False)
    if starts:
        found = yield from played(list(starts.values()), set(starts.values()), player)
        starts = dict(zip(starts, found, strict=True))
    return [replace(each, start=starts[each]) if each in starts else each for each in attempts]
