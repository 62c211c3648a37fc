"""Converts a whole folder: plans the work, and remembers what is done."""

import hashlib
import json
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..core.errors import FileError, KinepackError
from ..core.files import TEMPORARY, check_writable, files_in, make_folder, write_bytes
from ..core.formats.amc import find_asf
from ..core.formats.gltf.document import GLTF_SUFFIXES, referenced_files
from ..core.jobs import Job
from ..core.version import VERSION
from ..core.workers.process import core_count
from . import common, workers
from .request import Request
from .workers import Task

JOURNAL = ".kinepack-done.jsonl"
Rows = list[dict[str, Any]]


def plan(request: Request, inputs: tuple[str, ...], suffix: str) -> list[Task]:
    """Refuses, before any work, outputs that would replace an input or each other."""
    source, target = request.input.resolve(), request.output.resolve()
    if target.exists() and not target.is_dir():
        raise FileError(request.output, "this is a file; the output of a folder is a folder")
    paths = [source / path.relative_to(request.input) for path in files_in(request.input, inputs)]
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
        output_name = name.with_suffix(suffix)
        reading = request.reading.suiting(path.suffix.lower())
        own = replace(request, input=path, output=target / output_name, reading=reading)
        task = Task(name.as_posix(), output_name.as_posix(), own)
        # Many disks tell no capitals from small letters.
        place = str(task.request.output.resolve()).casefold()
        if place in sources:
            raise FileError(
                task.request.output, "the output would replace an input; choose another folder"
            )
        if taken.setdefault(place, task) is not task:
            raise FileError(
                task.request.output,
                f"both {taken[place].name} and {task.name} would be written to it",
            )
        tasks.append(task)
    if suffix in (".blend", ".fbx"):
        common.need_blender(tasks[0].request.output)
    for folder in sorted({target, *(task.request.output.parent for task in tasks)}):
        make_folder(folder)
        check_writable(folder / JOURNAL)
        for stale in folder.glob(TEMPORARY):  # From a run that was killed.
            with suppress(OSError):
                stale.unlink()
    return tasks


def _signature(request: Request) -> str:
    """Changes with the settings, Kinepack's version, and the content of the files that are read."""
    asked = request.as_json() | {"input": None, "output": None}
    digest = hashlib.sha256(json.dumps([VERSION, asked]).encode())
    source, reading = request.input, request.reading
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
    return [path.stat().st_size, path.stat().st_mtime_ns] if path.is_file() else []


def convert_all(
    folder: Path, tasks: list[Task], jobs: int | None, scheduler: str | None
) -> Job[dict[Task, Rows]]:
    """Converts what has changed since the last run into `folder`."""
    results, signatures = {}, {}
    entries = _read_journal(folder)
    for task in tasks:
        signatures[task], entry = _signature(task.request), entries.get(task.output_name, {})
        same = (entry.get("signature"), entry.get("stamp")) == (
            signatures[task],
            _stamp(task.request.output),
        )
        if same and entry["rows"]:
            results[task] = [row | {"status": "unchanged"} for row in entry["rows"]]
        yield None
    sizes = {task: sum(_stamp(task.request.input)[:1]) + 1 for task in tasks if task not in results}
    if not sizes:
        return results
    write_bytes(folder / JOURNAL, "".join(f"{json.dumps(e)}\n" for e in entries.values()).encode())
    # The largest first, so that no core is left with a long one at the end.
    answers, done = _answers(sorted(sizes, key=lambda task: -sizes[task]), jobs, scheduler), 0
    with closing(answers):
        for task, answer in answers:
            if "error" in answer:
                results[task] = [{"status": "failed", "error": answer["error"]}]
            else:
                results[task] = [row | {"status": "done"} for row in answer["rows"]]
                entry = {
                    "output": task.output_name,
                    "signature": signatures[task],
                    "stamp": _stamp(task.request.output),
                }
                # On a full disk the file is only done again next time.
                with suppress(OSError), (folder / JOURNAL).open("a", encoding="utf-8") as journal:
                    journal.write(json.dumps(entry | answer) + "\n")
            done += sizes[task]
            yield done / sum(sizes.values())
    return results


def _answers(tasks: list[Task], jobs: int | None, scheduler: str | None) -> workers.Answers:
    if scheduler:
        return workers.on_cluster(tasks, scheduler)
    return workers.on_this_machine(tasks, jobs or core_count())
