"""Runs the methods over a range of settings."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from ..arrays import Floats
from ..jobs import Job, part
from ..measure.body import TAIL
from ..measure.bound import make_bound
from ..measure.character import Character
from ..measure.classic import classic_errors
from ..measure.sticks import stick_figure
from ..methods import METHODS, as_file, why_unused
from ..motion.clip import Clip
from ..pipeline.loop import compress_clip
from ..settings import Settings
from .study import Entry, Study, as_poses, shown_frames

SETTINGS: dict[str, dict[str, Any]] = {
    "tolerance": {text: text for text in ("0.03%", "0.1%", "0.3%", "1%")},
    "keep": {f"{share:.0%}": share for share in (0.3, 0.15, 0.1, 0.05)},
    "ratio": {f"{ratio}:1": ratio for ratio in (15, 30, 60)},
}


def _runs(names: Sequence[str], common: Settings) -> Iterator[tuple[str, Settings]]:
    for name in names:
        aims = METHODS[name].aims
        own = replace(common, method=name)
        if why_unused("contacts", own.contacts, own):  # The user has made no choice to be told of.
            own = replace(own, contacts=Settings().contacts)
        if not aims:
            yield name, own
        for text, value in SETTINGS[aims[0]].items() if aims else ():
            yield f"{name}, {aims[0]} {text}", replace(own, **{aims[0]: value})


def sweep(clip: Clip, character: Character, names: Sequence[str], common: Settings) -> Job[Study]:
    """`common` has no aim."""
    clip.check_finite()
    clip = clip.on_all_frames()
    body = (yield from make_bound(clip, common, character)).body
    body = body.only(body.kinds <= TAIL)
    pairs, _, sticks = stick_figure(body)
    times = clip.whole_frames[shown_frames(len(clip.whole_frames), clip.fps)]

    def poses(played: Clip) -> Job[Floats]:
        return as_poses((yield from body.points(played.at(times), times)), pairs, clip)

    runs, entries = list(_runs(names, common)), []
    for number, (label, settings) in enumerate(runs):
        job = compress_clip(clip, settings, character)
        result = yield from part(job, number / len(runs), (number + 1) / len(runs))
        figures = as_file(result).report.as_dict() | classic_errors(clip, result.clip)
        shown = yield from poses(result.clip)
        entries.append(Entry.of(label, figures, result.report.errors_mm, clip, shown))
    return Study(clip.name, clip, (yield from poses(clip)), sticks, entries)
