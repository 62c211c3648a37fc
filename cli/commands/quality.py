"""Say how good captures are, and how hard they can be compressed."""

import argparse
from dataclasses import replace
from pathlib import Path

from ...core.errors import FileError, SettingsError
from ...core.files import files_in, write_bytes
from ...core.formats.captures import CAPTURE_SUFFIXES
from ...core.notes import Notes
from ...core.pages import quality as page
from ...core.quality.analysis import (
    Analysis,
    Pooled,
    analyse,
    pool,
    ranked,
    same_bones,
    same_skeleton,
)
from .. import common
from ..opening import INPUTS, open_file

MOST_GLITCHES = 30  # In the table. The JSON has all.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "inputs",
        type=Path,
        nargs="*",
        metavar="FILE",
        help="or folders; those of one skeleton are pooled",
    )
    add(
        "--set",
        nargs="+",
        action="append",
        default=[],
        metavar=("NAME", "FILE"),
        help="a set to rank; repeatable",
    )
    add("--feet", nargs=2, metavar=("LEFT", "RIGHT"), help="default: found from the contacts")
    add("-o", "--output", type=Path, metavar="PAGE.html", help="also write a page with plots")
    common.add_clip_arguments(parser, "the one that is playing")
    add("--json", action="store_true", help="print one JSON object per set, and nothing else")


def run(options: argparse.Namespace) -> None:
    if not (options.inputs or options.set) or any(len(words) < 2 for words in options.set):
        raise SettingsError("give files, or --set with a name and files")
    common.check_page(options.output)
    sets = ranked([*_by_skeleton(options), *(_named(options, *words) for words in options.set)])
    if options.output:
        write_bytes(options.output, page.quality_page(sets))
    if options.json:
        for each in sets:
            common.print_json(each.figures)
        return
    common.print_table(*page.gait_table(sets))
    for each in sets:
        for note in each.figures["notes"]:
            common.print_text(f"{each.name}: {note}")
    header, glitches = page.glitch_table(sets)
    tables = [page.clip_table(sets)]
    if len(sets) == len(sets[0].clips) == 1:
        tables.append(page.bone_table(sets[0].clips[0]))
    if glitches:
        tables.append((header, glitches[:MOST_GLITCHES]))
    for table in tables:
        print()
        common.print_table(*table)
    if len(glitches) > MOST_GLITCHES:
        print(f"and {len(glitches) - MOST_GLITCHES:,} more")


def _analyses(options: argparse.Namespace, given: list[Path]) -> list[tuple[Path, Analysis]]:
    reading = common.read_options(options)
    notes = Notes()
    paths = []
    for path in given:
        paths += files_in(path, INPUTS, notes) if path.is_dir() else [path]
    if paths:
        reading.note_unused(paths, notes)
    common.print_notes(notes)
    found = []
    for path in paths:
        own = Notes()
        suited = reading.suiting(path.suffix.lower())
        if path.suffix.lower() in CAPTURE_SUFFIXES:  # Its one clip is named after the file.
            suited = replace(suited, action=None)
        with open_file(path, suited, own).main_clip() as (clip, character):
            analysis = common.with_progress(analyse(clip, character, options.feet), path.name)
        found.append((path, replace(analysis, notes=tuple(own))))
    return found


def _by_skeleton(options: argparse.Namespace) -> list[Pooled]:
    groups: list[list[Analysis]] = []
    for _, clip in _analyses(options, options.inputs):
        if group := next((g for g in groups if same_skeleton(g[0].skeleton, clip.skeleton)), None):
            group.append(clip)
        else:
            groups.append([clip])
    return [pool(_name_of(group), group) for group in groups]


def _name_of(group: list[Analysis]) -> str:
    first: str = group[0].figures["name"]
    return first if len(group) == 1 else f"{first} and {len(group) - 1} more"


def _named(options: argparse.Namespace, name: str, *files: str) -> Pooled:
    found = _analyses(options, [Path(file) for file in files])
    for path, clip in found:
        if not same_bones(clip.skeleton, found[0][1].skeleton):
            raise FileError(path, f'its bones are not those of {found[0][0].name}, in set "{name}"')
    return pool(name, [clip for _, clip in found])
