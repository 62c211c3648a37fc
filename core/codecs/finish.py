"""The last steps of every method that makes bytes: meet a size, measure, and make the file."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..jobs import Job
from ..measure.bound import Bound
from ..measure.gauge import Reading
from ..motion.clip import Clip
from ..report import Result, make_report
from .container import Stored, write_file

RATIO_SLACK = 0.03  # What is promised. The search goes on to a third of it.
SEARCH_STEPS = 16
SEARCH_SPAN = 40.0  # How far, in natural logarithms, the setting may go from its first guess.


def meet_ratio(encode: Callable[[float], Job[Stored]], ratio: float, power: float) -> Job[Stored]:
    """Find the setting at which `encode` meets `ratio`. Size grows as about its `power`."""
    tried: list[tuple[float, float, Stored]] = []  # Logarithms: the setting, and size over goal.
    guess = 0.0
    for step in range(SEARCH_STEPS):
        stored = yield from encode(float(np.exp(guess)))
        miss = float(np.log(stored.motion_bytes * ratio / stored.raw_bytes))
        tried.append((guess, miss, stored))
        yield (step + 1) / (step + 3)
        under = max((t[:2] for t in tried if t[1] < 0), default=None)
        over = min((t[:2] for t in tried if t[1] > 0), default=None)
        if abs(miss) < RATIO_SLACK / 3 or (abs(guess) == SEARCH_SPAN and not (under and over)):
            break
        if under and over:
            share = np.clip(under[1] / (under[1] - over[1]), 0.05, 0.95)
            guess = under[0] + share * (over[0] - under[0])
        else:
            guess = float(np.clip(guess - miss / power * 1.4**step, -SEARCH_SPAN, SEARCH_SPAN))
    return min(tried, key=lambda t: abs(t[1]))[2]


def finish(
    name: str, bound: Bound, stored: Stored, decoded: Clip, reading: Reading, ratio: float | None
) -> Result:
    """`ratio` is what was asked for, or None if the aim was the tolerance."""
    report = make_report(name, bound, reading, bounded=ratio is None)
    errors = {"max_error_mm": report.max_error_mm, "mean_error_mm": report.mean_error_mm}
    layout = replace(stored.layout, tolerance_mm=report.tolerance_mm or 0.0, **errors)  # type: ignore[arg-type]
    stored = replace(stored, layout=layout)
    data, reached = write_file([stored]), stored.raw_bytes / stored.motion_bytes
    notes = report.notes
    if ratio and abs(reached / ratio - 1) > RATIO_SLACK:
        notes += (f"The nearest ratio to {ratio:g} that this clip allows is {reached:.1f}",)
    sizes = {"file_bytes": len(data), "motion_bytes": stored.motion_bytes, "ratio": reached}
    return Result(decoded, replace(report, notes=notes, **sizes), data)  # type: ignore[arg-type]
