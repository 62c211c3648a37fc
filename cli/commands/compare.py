"""Run every method on a file, or measure one file against another."""

import argparse
from pathlib import Path

from ...core.compare.files import measure_against, play
from ...core.compare.study import Study
from ...core.compare.sweep import sweep
from ...core.errors import SettingsError
from ...core.files import write_bytes
from ...core.methods import METHODS
from ...core.notes import Notes
from ...core.pages.comparison import comparison_page
from ...core.settings import ABSOLUTE_SHELL, EFFORTS, Settings
from .. import common
from ..opening import open_among_others, open_file


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=Path, metavar="FILE", help="any file that compress reads")
    add("other", type=Path, nargs="?", metavar="OTHER", help="measure this file against the first")
    add("-o", "--output", type=Path, metavar="PAGE.html", help="also write a page with plots")
    add("--method", choices=list(METHODS), action="append", help="only this one; repeatable")
    add("--effort", choices=EFFORTS, default="normal", help="default: normal")
    add("--shell", metavar="LENGTH", help="radius measured around joints")
    common.add_clip_arguments(parser, "the one that is playing")
    add("--json", action="store_true", help="print one JSON object per result, and nothing else")


def run(options: argparse.Namespace) -> None:
    common.check_page(options.output)
    notes = Notes()
    study = _two_files(options, notes) if options.other else _one_file(options, notes)
    figures = study.entries[0].figures
    figures["notes"] = list(Notes([*figures["notes"], *notes]))
    if options.output:
        write_bytes(options.output, comparison_page(study))
    if options.json:
        for entry in study.entries:
            common.print_json(entry.as_dict())
        return
    keys = (
        "keys_after",
        "file_bytes",
        "max_error_mm",
        "mean_error_mm",
        "worst_bone",
        "worst_frame",
    )
    header = ["", "Keys", "Bytes", "Largest, mm", "Mean, mm", "Worst bone", "Frame"]
    common.print_table(header, [[e.label, *map(e.figures.get, keys)] for e in study.entries])
    for note in dict.fromkeys(note for entry in study.entries for note in entry.figures["notes"]):
        common.print_text(note)


def _one_file(options: argparse.Namespace, notes: Notes) -> Study:
    settings = Settings(effort=options.effort, shell=options.shell, contacts=False)
    names = list(dict.fromkeys(options.method or METHODS))
    opened = open_file(options.input, common.read_options(options), notes)
    with opened.main_clip() as (clip, character):
        return common.with_progress(sweep(clip, character, names, settings), clip.name)


def _two_files(options: argparse.Namespace, notes: Notes) -> Study:
    if options.method:
        raise SettingsError("--method is for comparing methods on one file")
    # A BVH in unknown units has no use for a shell in centimetres.
    unknown = options.input.suffix.lower() == ".bvh" and not options.scale
    settings = Settings(shell=options.shell or (None if unknown else ABSOLUTE_SHELL))
    reading = common.read_options(options)
    reading.note_unused([options.input, options.other], notes)
    with open_among_others(options.input, reading, notes) as opened:
        first = common.with_progress(play(*opened), options.input.name)
    with open_among_others(options.other, reading, notes, first.clip.name) as opened:
        second = common.with_progress(play(*opened, first.seconds), options.other.name)
    study = measure_against(first, second, settings, options.other.name)
    study.entries[0].figures["file_bytes"] = options.other.stat().st_size
    return study
