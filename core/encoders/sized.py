"""What the methods aimed at a size share: meeting a ratio, foot clean-up, and the report."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..jobs import Job, part
from ..kpk.container import Stored
from ..kpk.decoding import decode
from ..kpk.layout import PLANTS
from ..kpk.vq.codebook import Book
from ..measure.bound import Bound
from ..measure.foot_contacts import Footing, find_footing
from ..measure.meter import measure_clip
from ..report import Result
from ..settings import Settings
from .contact_search import MOST_LEFT, choose_plants
from .finish import finish

RATIO_SLACK = 0.03  # What is promised,
CLOSE_ENOUGH = RATIO_SLACK / 3  # and where the search stops.
SEARCH_STEPS = 18
SEARCH_SPAN = 40.0  # How far, in natural logarithms, the setting may go from its first guess.
# Contacts are chosen once the size is this near, when the slide is about what it will be.
# Other feet may slide at the final size, so they are then chosen again, up to so many times.
NEAR, SECOND_CHOICES = 0.2, 3
# Codes the clip at a setting: 1 is a first guess, and more gives more bytes.
Encoder = Callable[[float], Job[Stored]]


def at_size(
    bound: Bound,
    settings: Settings,
    encode: Encoder,
    power: float = 1.0,
    book: Book | None = None,
    then: float = 1.0,
    since: float | None = None,
) -> Job[Result]:
    """Meet the ratio, if there is one. Size grows as about the setting's `power`.

    `then` multiplies the setting afterwards. With `since`, the report's time runs from then until
    the file is made, and leaves out measuring it; contacts are then chosen once, and quickly.
    """
    clip, figure, notes = bound.clip, bound.body.figure, list[str]()
    footing = find_footing(clip, bound.size, figure) if bound.body.kinematic else None
    cleans = footing if settings.foot_cleanup else None
    if settings.foot_cleanup and not bound.body.kinematic:
        notes.append("No foot clean-up: this rig needs Blender to pose it")

    def plants_for(stored: Stored) -> bytes:
        if cleans is None:
            return b""
        hurried = since is not None
        if PLANTS in stored.layout.parts and (hurried or _cleans_enough(cleans, stored, book)):
            return stored.layout.parts[PLANTS]
        plain = _with_plants(stored, b"")
        return choose_plants(cleans, plain.layout, decode(plain, book=book), not hurried)

    setting, stored = 1.0, None
    if settings.ratio:
        job = _meet_ratio(encode, plants_for, settings.ratio, power)
        setting, stored = yield from part(job, 0, 0.9)
        reached = stored.raw_bytes / stored.motion_bytes
        if abs(reached / settings.ratio - 1) > RATIO_SLACK:
            notes.append(
                f"The nearest ratio to {settings.ratio:g} that this clip allows is {reached:.1f}"
            )
    if stored is None or then != 1:
        stored = yield from encode(setting * then)
        stored = _with_plants(stored, plants_for(stored))
    seconds = 0.0 if since is None else time.perf_counter() - since

    decoded = decode(stored, book=book)
    reading = yield from part(measure_clip(bound, decoded), 0.9, 1)
    result = finish(settings.method, bound, stored, decoded, reading, bounded=False)
    report = replace(result.report, seconds=seconds, notes=(*result.report.notes, *notes))
    slides = _slides(footing, stored, book) if footing else None
    return replace(result, report=replace(report, foot_slide_mm_s=slides))


def _slides(footing: Footing, stored: Stored, book: Book | None) -> dict[str, float]:
    plain = footing.slide(decode(_with_plants(stored, b""), book=book))
    slides = {"source": footing.slide(footing.clip), "without_cleanup": plain}
    cleaned = PLANTS in stored.layout.parts
    return slides | {"result": footing.slide(decode(stored, book=book)) if cleaned else plain}


def _cleans_enough(footing: Footing, stored: Stored, book: Book | None) -> bool:
    slides = _slides(footing, stored, book)
    left, added = (slides[key] - slides["source"] for key in ("result", "without_cleanup"))
    return left <= MOST_LEFT * added


def _with_plants(stored: Stored, plants: bytes) -> Stored:
    parts = {kind: data for kind, data in (stored.layout.parts | {PLANTS: plants}).items() if data}
    return replace(stored, layout=replace(stored.layout, parts=parts))


def _meet_ratio(
    encode: Encoder, plants_for: Callable[[Stored], bytes], ratio: float, power: float
) -> Job[tuple[float, Stored]]:
    def miss_of(stored: Stored) -> float:
        return float(np.log(stored.motion_bytes * ratio / stored.raw_bytes))

    tried: dict[float, Stored] = {}  # By the setting's logarithm.
    guess, plants, boldness, choices = 0.0, None, 1.0, SECOND_CHOICES
    for step in range(SEARCH_STEPS):
        tried[guess] = stored = _with_plants(
            (yield from encode(float(np.exp(guess)))), plants or b""
        )
        miss = abs(miss_of(stored))
        again = bool(plants) and choices > 0 and miss < CLOSE_ENOUGH
        if again or (not plants and miss < NEAR):
            plants, boldness, choices = plants_for(stored), 1.0, choices - again
            tried = {each: _with_plants(tried[each], plants) for each in tried}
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
        tried[best] if plants is not None else _with_plants(tried[best], plants_for(tried[best]))
    )
    return float(np.exp(best)), stored
