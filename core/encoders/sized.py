"""What the methods aimed at a size share: meeting a ratio, foot clean-up, and the report."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..jobs import Job, part
from ..kpk.container import StoredClip
from ..kpk.decoding import decode
from ..kpk.layout import CONTACTS
from ..kpk.vq.codebook import Codebook
from ..measure.bound import Bound
from ..measure.foot_contacts import FootContacts, find_foot_contacts
from ..measure.meter import measure_clip
from ..report import Result
from ..settings import Settings
from .contact_search import MAX_LEFT, choose_contacts
from .finish import finish

RATIO_SLACK = 0.03  # What is promised,
CLOSE_ENOUGH = RATIO_SLACK / 3  # and where the search stops.
SEARCH_STEPS = 18
SEARCH_SPAN = 40.0  # How far, in natural logarithms, the setting may go from its first guess.
# Contacts are chosen once the size is this near, when the slide is about what it will be.
# Other feet may slide at the final size, so they are then chosen again, up to so many times.
NEAR, SECOND_CHOICES = 0.2, 3
# Codes the clip at a setting: 1 is a first guess, and more gives more bytes.
Encoder = Callable[[float], Job[StoredClip]]


def at_size(
    bound: Bound,
    settings: Settings,
    encode: Encoder,
    power: float = 1.0,
    codebook: Codebook | None = None,
    then: float = 1.0,
    since: float | None = None,
) -> Job[Result]:
    """Meet the ratio, if there is one. Size grows as about the setting's `power`.

    `then` multiplies the setting afterwards. With `since`, the report's time runs from then until
    the file is made, and leaves out measuring it; contacts are then chosen once, and quickly.
    """
    clip, character, notes = bound.clip, bound.body.character, list[str]()
    foot_contacts = (
        find_foot_contacts(clip, bound.size, character) if bound.body.kinematic else None
    )
    cleans = foot_contacts if settings.foot_cleanup else None
    if settings.foot_cleanup and not bound.body.kinematic:
        notes.append("No foot clean-up: this rig needs Blender to pose it")

    def contacts_for(stored: StoredClip) -> bytes:
        if cleans is None:
            return b""
        hurried = since is not None
        if CONTACTS in stored.layout.parts and (
            hurried or _cleans_enough(cleans, stored, codebook)
        ):
            return stored.layout.parts[CONTACTS]
        plain = _with_contacts(stored, b"")
        return choose_contacts(cleans, plain.layout, decode(plain, codebook=codebook), not hurried)

    setting, stored = 1.0, None
    if settings.ratio:
        job = _meet_ratio(encode, contacts_for, settings.ratio, power)
        setting, stored = yield from part(job, 0, 0.9)
        reached = stored.raw_bytes / stored.motion_bytes
        if abs(reached / settings.ratio - 1) > RATIO_SLACK:
            notes.append(
                f"The nearest ratio to {settings.ratio:g} that this clip allows is {reached:.1f}"
            )
    if stored is None or then != 1:
        stored = yield from encode(setting * then)
        stored = _with_contacts(stored, contacts_for(stored))
    seconds = 0.0 if since is None else time.perf_counter() - since

    decoded = decode(stored, codebook=codebook)
    measurement = yield from part(measure_clip(bound, decoded), 0.9, 1)
    result = finish(settings.method, bound, stored, decoded, measurement, bounded=False)
    report = replace(result.report, seconds=seconds, notes=(*result.report.notes, *notes))
    slides = _slides(foot_contacts, stored, codebook) if foot_contacts else None
    return replace(result, report=replace(report, foot_slide_mm_s=slides))


def _slides(
    foot_contacts: FootContacts, stored: StoredClip, codebook: Codebook | None
) -> dict[str, float]:
    plain = foot_contacts.slide(decode(_with_contacts(stored, b""), codebook=codebook))
    slides = {"source": foot_contacts.slide(foot_contacts.clip), "without_cleanup": plain}
    cleaned = CONTACTS in stored.layout.parts
    return slides | {
        "result": foot_contacts.slide(decode(stored, codebook=codebook)) if cleaned else plain
    }


def _cleans_enough(
    foot_contacts: FootContacts, stored: StoredClip, codebook: Codebook | None
) -> bool:
    slides = _slides(foot_contacts, stored, codebook)
    left, added = (slides[key] - slides["source"] for key in ("result", "without_cleanup"))
    return left <= MAX_LEFT * added


def _with_contacts(stored: StoredClip, stored_contacts: bytes) -> StoredClip:
    parts = {
        kind: data
        for kind, data in (stored.layout.parts | {CONTACTS: stored_contacts}).items()
        if data
    }
    return replace(stored, layout=replace(stored.layout, parts=parts))


def _meet_ratio(
    encode: Encoder, contacts_for: Callable[[StoredClip], bytes], ratio: float, power: float
) -> Job[tuple[float, StoredClip]]:
    def miss_of(stored: StoredClip) -> float:
        return float(np.log(stored.motion_bytes * ratio / stored.raw_bytes))

    tried: dict[float, StoredClip] = {}  # By the setting's logarithm.
    guess, stored_contacts, boldness, choices = 0.0, None, 1.0, SECOND_CHOICES
    for step in range(SEARCH_STEPS):
        tried[guess] = stored = _with_contacts(
            (yield from encode(float(np.exp(guess)))), stored_contacts or b""
        )
        miss = abs(miss_of(stored))
        again = bool(stored_contacts) and choices > 0 and miss < CLOSE_ENOUGH
        if again or (not stored_contacts and miss < NEAR):
            stored_contacts, boldness, choices = contacts_for(stored), 1.0, choices - again
            tried = {each: _with_contacts(tried[each], stored_contacts) for each in tried}
        yield (step + 1) / (step + 3)
        misses = {each: miss_of(tried[each]) for each in tried}
        under = max((each for each in tried if misses[each] < 0), default=None)
        over = min((each for each in tried if misses[each] > 0), default=None)
        if min(map(abs, misses.values())) < CLOSE_ENOUGH:
            break
        if under is not None and over is not None:
            share = np.clip(misses[under] / (misses[under] - misses[over]), 0.05, 0.95)
            guess = under + float(share) * (over - under)
        elif abs(guess) == SEARCH_SPAN:
            break
        else:
            guess -= misses[guess] / power * boldness
            guess, boldness = float(np.clip(guess, -SEARCH_SPAN, SEARCH_SPAN)), 1.4 * boldness
    least = min(map(abs, misses.values()))
    # Where the clip cannot be made so small, the last few bytes are not worth any error.
    room = RATIO_SLACK if least > RATIO_SLACK else 0
    best = max(each for each in tried if abs(misses[each]) <= least + room)
    stored = (
        tried[best]
        if stored_contacts is not None
        else _with_contacts(tried[best], contacts_for(tried[best]))
    )
    return float(np.exp(best)), stored
