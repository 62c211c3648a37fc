"""Run every method on a file, or measure one file against another."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from ...core.compare.files import Played, is_cut_short, measure_against, play
from ...core.compare.study import Entry, Study
from ...core.compare.sweep import sweep
from ...core.errors import FileError, KinepackError, SettingsError
from ...core.files import write_bytes
from ...core.formats.captures import CAPTURE_SUFFIXES
from ...core.formats.clip_names import find_clip
from ...core.lengths import Length
from ...core.listing import some
from ...core.measure.body import rig_size
from ...core.methods import METHODS
from ...core.notes import Notes
from ...core.pages.comparison import comparison_page
from ...core.settings import ABSOLUTE_SHELL, EFFORTS, Settings
from .. import common
from ..opening import open_file, open_to_play

_COLUMNS = {
    "keys_after": "Keys",
    "file_bytes": "Bytes",
    "max_error_mm": "Largest, mm",
    "mean_error_mm": "Mean, mm",
    "worst_bone": "Worst bone",
    "worst_frame": "Frame",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=Path, metavar="FILE", help="any file that compress reads")
    add("other", type=Path, nargs="?", metavar="OTHER", help="measure this file against the first")
    add("-o", "--output", type=Path, metavar="PAGE.html", help="also write a page with plots")
    add("--method", choices=list(METHODS), action="append", help="only this one; repeatable")
    add("--effort", choices=EFFORTS, default="normal", help="default: normal")
    add("--limit", metavar="LENGTH", help="compare every clip, and fail if one is farther off")
    add("--shell", metavar="LENGTH", help="radius measured around joints")
    common.add_clip_arguments(parser, "the one that is playing")
    add("--json", action="store_true", help="print one JSON object per result, and nothing else")


def run(options: argparse.Namespace) -> None:
    if options.other and options.method:
        raise SettingsError("--method is for comparing methods on one file")
    if options.limit is not None and not options.other:
        raise SettingsError("--limit is for comparing two files")
    common.check_page(options.output)
    faults: list[str] = []
    studies = _two_files(options, faults) if options.other else [_one_file(options)]
    if options.output and studies:
        worst = max(studies, key=lambda study: study.entries[0].figures["max_error_mm"])
        write_bytes(options.output, comparison_page(worst))
    _print([entry for study in studies for entry in study.entries], options.json)
    if faults:
        raise KinepackError(f"{options.other} is over the limit: {some(faults)}")


def _print(entries: list[Entry], as_json: bool) -> None:
    if as_json:
        for entry in entries:
            common.print_json(entry.as_dict())
        return
    rows = [[entry.label, *map(entry.figures.get, _COLUMNS)] for entry in entries]
    common.print_table(["", *_COLUMNS.values()], rows)
    for note in Notes(note for entry in entries for note in entry.figures["notes"]):
        common.print_text(note)


def _one_file(options: argparse.Namespace) -> Study:
    settings = Settings(effort=options.effort, shell=options.shell, contacts=False)
    names = list(dict.fromkeys(options.method or METHODS))
    notes = Notes()
    opened = open_file(options.input, common.read_options(options), notes)
    with opened.main_clip() as (clip, character):
        study = common.with_progress(sweep(clip, character, names, settings), clip.name)
    figures = study.entries[0].figures
    figures["notes"] = list(Notes([*figures["notes"], *notes]))
    return study


def _two_files(options: argparse.Namespace, faults: list[str]) -> list[Study]:
    """Measure the second file's clips, and add to `faults` how they break the limit."""
    limit = None if options.limit is None else Length.of(options.limit, "the limit")
    # A BVH in unknown units has no use for a shell in centimetres.
    unknown = options.input.suffix.lower() == ".bvh" and not options.scale
    relative = unknown or (limit and limit.relative)
    settings = Settings(shell=options.shell or (None if relative else ABSOLUTE_SHELL))
    reading = common.read_options(options)
    notes = Notes()
    reading.note_unused([options.input, options.other], notes)
    sources = _play_first(options, notes)

    opened = open_to_play(options.other, reading, notes)
    names = [clip.name for clip, _ in opened.clips()]
    studies: list[Study] = []
    for first in sources:
        name = find_clip(first.clip.name, names) or find_clip(options.action, names)
        if name is None and len(sources) > 1:
            faults.append(f'it lacks "{first.clip.name}"')
            continue
        with opened.main_clip(name) as (clip, character):
            second = common.with_progress(play(clip, character, first.seconds), clip.name)
        own = Notes(() if studies else notes)
        if name is None and len(names) > 1:
            own.add(f'{options.other.name} has no "{first.clip.name}", so "{clip.name}" was taken')
        label = options.other.name if len(sources) == 1 else first.clip.name
        studies.append(measure_against(first, second, settings, label, own))
        figures = studies[-1].entries[0].figures
        figures["file_bytes"] = options.other.stat().st_size
        if limit:
            unit = first.clip.metres_per_unit
            limit_mm = 1000 * unit * limit.in_units(rig_size(first.clip, first.character), unit)
            figures["limit_mm"] = limit_mm
            if is_cut_short(first, second):
                faults.append(f'"{first.clip.name}" ends too soon')
            elif not figures["max_error_mm"] <= limit_mm:
                faults.append(f'"{first.clip.name}" is {figures["max_error_mm"]:.4g} mm off')
    return studies


def _play_first(options: argparse.Namespace, notes: Notes) -> list[Played]:
    """Play the clip that was named, or else every clip for a limit, or else the main one."""
    opened = open_to_play(options.input, common.read_options(options), notes)
    names = list(dict.fromkeys(clip.name for clip, _ in opened.clips()))
    chosen: Sequence[str | None] = names if options.limit else [None]
    if options.action is not None and options.input.suffix.lower() not in CAPTURE_SUFFIXES:
        chosen = [find_clip(options.action, names)]
        if chosen[0] is None:
            cause = f'it has no action "{options.action}" (it has: {some(names, 20)})'
            raise FileError(options.input, cause)
    played = []
    for name in chosen or [None]:
        with opened.main_clip(name) as (clip, character):
            played.append(common.with_progress(play(clip, character), clip.name))
    if chosen == [None] and len(names) > 1:
        notes.add(
            f'Of its {len(names):,} clips, "{played[0].clip.name}" was compared; --limit takes all'
        )
    return played
