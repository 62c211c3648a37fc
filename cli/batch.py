"""Converts a whole folder: plans the work, and remembers what is done."""

import hashlib
import json
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..core.errors import FileError, KinepackError
from ..core.files import check_writable, files_in, make_folder, remove_abandoned, write_bytes
from ..core.formats.amc import find_asf
from ..core.formats.gltf.document import GLTF_SUFFIXES, referenced_files
from ..core.jobs import Job
from ..core.notes import Notes
from ..core.version import VERSION
from ..core.workers.process import core_count
from . import common, workers
from .conversion import Conversion
from .convert import needs_blender
from .workers import Task

JOURNAL = ".kinepack-done.jsonl"
Rows = list[dict[str, Any]]


def plan(conversion: Conversion, inputs: tuple[str, ...], suffix: str, notes: Notes) -> list[Task]:
    """Refuses, before any work, outputs that would replace an input or each other."""
    source, target = conversion.input.resolve(), conversion.output.resolve()
    if target.exists() and not target.is_dir():
        raise FileError(conversion.output, "this is a file; the output of a folder is a folder")
    found = files_in(conversion.input, inputs, notes)
    paths = [source / path.relative_to(conversion.input) for path in found]
    if source in target.parents:  # What an earlier run wrote there is no input.
        written = _read_journal(target)
        paths = [
            p
            for p in paths
            if target not in p.parents or p.relative_to(target).as_posix() not in written
        ]
    conversion.reading.note_unused(paths, notes)
    taken: dict[str, Task] = {}
    sources, tasks = {str(path.resolve()).casefold() for path in paths}, []
    for path in paths:
        name = path.relative_to(source)
        output_name = name.with_suffix(suffix)
        reading = conversion.reading.suiting(path.suffix.lower())
        own = replace(conversion, input=path, output=target / output_name, reading=reading)
        task = Task(name.as_posix(), output_name.as_posix(), own)
        # Many disks tell no capitals from small letters.
        place = str(task.conversion.output.resolve()).casefold()
        if place in sources:
            raise FileError(
                task.conversion.output, "the output would replace an input; choose another folder"
            )
        if taken.setdefault(place, task) is not task:
            raise FileError(
                task.conversion.output,
                f"both {taken[place].name} and {task.name} would be written to it",
            )
        tasks.append(task)
    if suffix in common.BLENDER_SUFFIXES and all(needs_blender(task.conversion) for task in tasks):
        common.need_blender(tasks[0].conversion.output)
    for folder in sorted({target, *(task.conversion.output.parent for task in tasks)}):
        make_folder(folder)
        check_writable(folder / JOURNAL)
        remove_abandoned(folder)
    return tasks


def _signature(conversion: Conversion) -> str:
    """Changes with the settings, Kinepack's version, and the content of the files that are read."""
    asked = conversion.as_json() | {"input": None, "output": None}
    digest = hashlib.sha256(json.dumps([VERSION, asked]).encode())
    source, reading = conversion.input, conversion.reading
    with suppress(OSError, KinepackError):  # The worker will name what is wrong.
        paths = [source, reading.codebook]
        if source.suffix.lower() == ".amc":
            paths.append(reading.asf or find_asf(source))
        if source.suffix.lower() in GLTF_SUFFIXES:
            paths += referenced_files(source)
        for path in filter(None, paths):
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
    try:
        status = path.stat()
    except OSError:
        return []
    return [status.st_size, status.st_mtime_ns]


def convert_all(
    folder: Path, tasks: list[Task], jobs: int | None, scheduler: str | None
) -> Job[dict[Task, Rows]]:
    """Converts what has changed since the last run into `folder`."""
    results, signatures = {}, {}
    entries = _read_journal(folder)
    for task in tasks:
        signatures[task], entry = _signature(task.conversion), entries.get(task.output_name, {})
        same = (entry.get("signature"), entry.get("stamp")) == (
            signatures[task],
            _stamp(task.conversion.output),
        )
        if same and entry["rows"]:
            results[task] = [row | {"status": "unchanged"} for row in entry["rows"]]
        yield None
    sizes = {
        task: sum(_stamp(task.conversion.input)[:1]) + 1 for task in tasks if task not in results
    }
    if not sizes:
        return results
    write_bytes(folder / JOURNAL, "".join(f"{json.dumps(e)}\n" for e in entries.values()).encode())
    # The largest first, so that no core is left with a long one at the end.
    waiting = sorted(sizes, key=lambda task: -sizes[task])
    done = 0
    with closing(workers.answers(waiting, jobs or core_count(), scheduler)) as answers:
        for task, answer in answers:
            if "error" in answer:
                results[task] = [{"status": "failed", "error": answer["error"]}]
            else:
                results[task] = [row | {"status": "done"} for row in answer["rows"]]
                entry = {
                    "output": task.output_name,
                    "signature": signatures[task],
                    "stamp": _stamp(task.conversion.output),
                }
                # On a full disk the file is only done again next time.
                with suppress(OSError), (folder / JOURNAL).open("a", encoding="utf-8") as journal:
                    journal.write(json.dumps(entry | answer) + "\n")
            done += sizes[task]
            yield done / sum(sizes.values())
    return results
