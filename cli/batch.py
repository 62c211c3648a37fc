"""Converts a whole folder: plans the work, remembers what is done, and sums up."""

import argparse
import csv
import hashlib
import json
import os
import sys
import time
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from ..core.display import printable
from ..core.errors import FileError, KinepackError, SettingsError
from ..core.files import TEMPORARY, check_writable, files_in, make_folder, write_bytes
from ..core.formats.amc import find_asf
from ..core.jobs import Job
from ..core.version import VERSION
from . import common, workers
from .workers import Task

JOURNAL = ".kinepack-done.jsonl"
# Options that do not change what is written.
_IDLE = ("input", "output", "jobs", "scheduler", "json", "csv", "words", "module", "to")
_COLUMNS = {
    "input": "File",
    "name": "Clip",
    "status": "Status",
    "frames": "Frames",
    "keys_after": "Keys",
    "file_bytes": "Bytes",
    "ratio": "Ratio",
    "max_error_mm": "Largest, mm",
    "mean_error_mm": "Mean, mm",
}
Rows = list[dict[str, Any]]


def add_arguments(parser: argparse.ArgumentParser, outputs: tuple[str, ...]) -> None:
    group = parser.add_argument_group("folders")
    kinds = [suffix[1:] for suffix in outputs]
    group.add_argument("--to", choices=kinds, help=f"what to write (default: {kinds[0]})")
    where = group.add_mutually_exclusive_group().add_argument
    where("--jobs", type=_count, metavar="N", help="processes (default: one per core)")
    where("--scheduler", metavar="ADDRESS", help="run on a Dask cluster that sees the same folders")
    group.add_argument("--csv", action="store_true", help="print the summary as CSV")


def _count(text: str) -> int:
    if not text.isdecimal() or not 0 < int(text) <= 4096:
        raise argparse.ArgumentTypeError(f"must be a whole number from 1 to 4096, not {text!r}")
    return int(text)


def refuse_arguments(options: argparse.Namespace) -> None:
    for name in ("to", "jobs", "scheduler", "csv"):
        if getattr(options, name):
            if not options.input.exists():
                raise FileError(options.input, "there is no such folder")
            raise SettingsError(f"--{name} is for a folder, and {options.input} is a file")


def run(options: argparse.Namespace, inputs: tuple[str, ...], outputs: tuple[str, ...]) -> None:
    if options.json and options.csv:
        raise SettingsError("give only one of --json and --csv")
    start, tasks = (
        time.perf_counter(),
        _plan(options, inputs, f".{options.to}" if options.to else outputs[0]),
    )
    results = common.with_progress(_convert(options, tasks), options.input.name)
    rows = [
        {"input": task.name, "output": task.output_name} | row
        for task in tasks
        for row in results[task]
    ]
    statuses = [results[task][0]["status"] for task in tasks]
    if options.json:
        for row in rows:
            common.print_json(row)
    elif options.csv:
        _print_csv(rows)
    else:
        keys = [key for key in _COLUMNS if any(key in row for row in rows)]
        common.print_table(
            [_COLUMNS[key] for key in keys], [list(map(row.get, keys)) for row in rows]
        )
        for row in rows:
            for note in row.get("notes", ()):
                common.print_text(f"{row['input']}: {note}")
        counts = ", ".join(
            f"{statuses.count(status):,} {status}" for status in sorted(set(statuses))
        )
        common.print_text(f"{counts}, in {time.perf_counter() - start:.1f} s")
    sys.stdout.flush()
    for row in rows:
        if "error" in row:
            print("kinepack:", printable(row["error"]), file=sys.stderr)
    if "failed" in statuses:
        raise KinepackError(f"{statuses.count('failed'):,} of {len(tasks):,} files failed")


def _plan(options: argparse.Namespace, inputs: tuple[str, ...], suffix: str) -> list[Task]:
    """Refuses, before any work, outputs that would replace an input or each other."""
    source, target = options.input.resolve(), options.output.resolve()
    if target.exists() and not target.is_dir():
        raise FileError(options.output, "this is a file; the output of a folder is a folder")
    paths = [source / path.relative_to(options.input) for path in files_in(options.input, inputs)]
    if source in target.parents:  # What an earlier run wrote there is no input.
        written = _read_journal(target)
        paths = [
            p
            for p in paths
            if target not in p.parents or p.relative_to(target).as_posix() not in written
        ]
    taken: dict[str, Task] = {}
    sources, tasks = {str(path.resolve()).casefold() for path in paths}, []
    for path in paths:
        name = path.relative_to(source)
        task = Task(
            name.as_posix(),
            name.with_suffix(suffix).as_posix(),
            str(source),
            str(target),
            str(Path.cwd()),
            tuple(options.words),
        )
        # Many disks tell no capitals from small letters.
        place = str(task.output.resolve()).casefold()
        if place in sources:
            raise FileError(task.output, "the output would replace an input; choose another folder")
        if taken.setdefault(place, task) is not task:
            raise FileError(
                task.output, f"both {taken[place].name} and {task.name} would be written to it"
            )
        tasks.append(task)
    if suffix in (".blend", ".fbx"):
        common.need_blender(tasks[0].output)
    for folder in sorted({target, *(task.output.parent for task in tasks)}):
        make_folder(folder)
        check_writable(folder / JOURNAL)
        for stale in folder.glob(TEMPORARY):  # From a run that was killed.
            with suppress(OSError):
                stale.unlink()
    return tasks


def _signature(options: argparse.Namespace, task: Task) -> str:
    """Changes with the settings, Kinepack's version, and the content of the files that are read."""
    settings = {key: value for key, value in vars(options).items() if key not in _IDLE}
    digest = hashlib.sha256(repr((VERSION, sorted(settings.items()))).encode())
    with suppress(OSError, KinepackError):  # The worker will name what is wrong.
        skeleton = task.input.suffix.lower() == ".amc" and (options.asf or find_asf(task.input))
        buffers = task.input.parent.glob("*.bin") if task.input.suffix.lower() == ".gltf" else ()
        for path in filter(None, (task.input, skeleton, options.codebook, *sorted(buffers))):
            if path.is_file():
                with path.open("rb") as file:
                    digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()[:32]


def _read_journal(folder: Path) -> dict[str, dict[str, Any]]:
    entries = {}
    with suppress(OSError):
        for line in (folder / JOURNAL).read_bytes().splitlines():
            with suppress(ValueError, KeyError, TypeError):  # A line that a kill cut short.
                entry = json.loads(line)
                entries[entry["output"]] = entry | {"rows": [dict(row) for row in entry["rows"]]}
    return entries


def _stamp(path: Path) -> list[int]:
    return [path.stat().st_size, path.stat().st_mtime_ns] if path.is_file() else []


def _convert(options: argparse.Namespace, tasks: list[Task]) -> Job[dict[Task, Rows]]:
    folder, results, signatures = Path(tasks[0].target), {}, {}
    entries = _read_journal(folder)
    for task in tasks:
        signatures[task], entry = _signature(options, task), entries.get(task.output_name, {})
        same = (entry.get("signature"), entry.get("stamp")) == (
            signatures[task],
            _stamp(task.output),
        )
        if same and entry["rows"]:
            results[task] = [row | {"status": "unchanged"} for row in entry["rows"]]
        yield None
    sizes = {task: sum(_stamp(task.input)[:1]) + 1 for task in tasks if task not in results}
    if not sizes:
        return results
    write_bytes(folder / JOURNAL, "".join(f"{json.dumps(e)}\n" for e in entries.values()).encode())
    # The largest first, so that no core is left with a long one at the end.
    answers, done = _answers(options, sorted(sizes, key=lambda task: -sizes[task])), 0
    with closing(answers):
        for task, answer in answers:
            if "error" in answer:
                results[task] = [{"status": "failed", "error": answer["error"]}]
            else:
                results[task] = [row | {"status": "done"} for row in answer["rows"]]
                entry = {
                    "output": task.output_name,
                    "signature": signatures[task],
                    "stamp": _stamp(task.output),
                }
                # On a full disk the file is only done again next time.
                with suppress(OSError), (folder / JOURNAL).open("a", encoding="utf-8") as journal:
                    journal.write(json.dumps(entry | answer) + "\n")
            done += sizes[task]
            yield done / sum(sizes.values())
    return results


def _answers(options: argparse.Namespace, tasks: list[Task]) -> workers.Answers:
    if options.scheduler:
        return workers.on_cluster(tasks, options.scheduler)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return workers.on_this_machine(tasks, options.jobs or cores or 1)


def _print_csv(rows: Rows) -> None:
    def cell(value: Any) -> Any:
        """A spreadsheet would run text that starts like a formula."""
        text = (
            printable("; ".join(value) if isinstance(value, list) else value)
            if isinstance(value, str | list)
            else None
        )
        return value if text is None else "'" * text.lstrip().startswith(tuple("=+-@")) + text

    keys = [
        *_COLUMNS,
        "output",
        "method",
        "keys_before",
        "motion_bytes",
        "seconds",
        "notes",
        "error",
    ]
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8")
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerows([keys, *([cell(row.get(key)) for key in keys] for row in rows)])
