"""What compress and decompress share when they are given a folder: arguments and the summary."""

import argparse
import csv
import sys
import time
from typing import Any

from ...core.display import printable
from ...core.errors import FileError, KinepackError, SettingsError
from ...core.notes import Notes
from .. import batch, common
from ..batch import Rows
from ..conversion import Conversion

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


def refuse_arguments(options: argparse.Namespace, but: tuple[str, ...] = ()) -> None:
    for name in ("to", "jobs", "scheduler", "csv"):
        if getattr(options, name) and name not in but:
            if not options.input.exists():
                raise FileError(options.input, "there is no such folder")
            raise SettingsError(f"--{name} is for a folder, and {options.input} is a file")


def run(
    options: argparse.Namespace,
    conversion: Conversion,
    inputs: tuple[str, ...],
    outputs: tuple[str, ...],
) -> None:
    if options.json and options.csv:
        raise SettingsError("give only one of --json and --csv")
    start = time.perf_counter()
    notes = Notes()
    tasks = batch.plan(conversion, inputs, f".{options.to}" if options.to else outputs[0], notes)
    common.print_notes(notes)
    job = batch.convert_all(conversion.output.resolve(), tasks, options.jobs, options.scheduler)
    results = common.with_progress(job, options.input.name)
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
