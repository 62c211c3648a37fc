"""Runs one conversion per file in worker processes, on this machine or on a Dask cluster.

A worker is this module run by itself. It takes a line of JSON for each file and answers with one,
so that a crash in it costs that file alone.
"""

import json
import os
import subprocess
import sys
from collections.abc import Generator
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from ..core.errors import KinepackError
from .launch import ONE_THREAD

CONNECT_SECONDS = 15


@dataclass(frozen=True)
class Task:
    name: str  # Within the source folder.
    output_name: str
    source: str
    target: str
    folder: str  # Where the command was given.
    words: tuple[str, ...]  # The command.

    @property
    def input(self) -> Path:
        return Path(self.source, self.name)

    @property
    def output(self) -> Path:
        return Path(self.target, self.output_name)


Answers = Generator[tuple[Task, dict[str, Any]], None, None]
_idle: list[subprocess.Popen[str]] = []


def answer(task: Task) -> dict[str, Any]:
    """Either "rows" of figures or an "error"."""
    from .main import parse

    try:
        options = parse(list(task.words))
        options.input, options.output, suffix = task.input, task.output, task.input.suffix.lower()
        # In a mixed folder, an option is for the files that can use it.
        for name, suffixes in (("scale", (".bvh", ".amc")), ("asf", (".amc",)), ("fps", (".amc",))):
            if suffix not in suffixes and hasattr(options, name):
                setattr(options, name, None)
        for name in ("asf", "codebook"):
            if getattr(options, name, None):
                setattr(options, name, Path(task.folder, getattr(options, name)))
        return {"rows": options.module.figures(options)}
    except KinepackError as error:
        return _failure(task, " ".join(str(error).splitlines()))
    except MemoryError:
        return _failure(task, "out of memory")
    except Exception as error:
        return _failure(task, f"a fault in Kinepack: {error!r}")


def _failure(task: Task, cause: str) -> dict[str, Any]:
    named = cause.startswith((task.source, task.target))
    return {"error": cause if named else f"{task.input}: {cause}"}


def ask_worker(line: str) -> dict[str, Any]:
    """Have an idle worker do a task, starting one if there is none."""
    try:
        worker = _idle.pop()
    except IndexError:
        pipe, command = subprocess.PIPE, [sys.executable, "-P", "-m", __name__]
        environment = os.environ | ONE_THREAD
        worker = subprocess.Popen(
            command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, text=True, env=environment
        )
    assert worker.stdin and worker.stdout
    with suppress(OSError):
        print(line, file=worker.stdin, flush=True)
    if (reply := worker.stdout.readline()).endswith("\n"):
        _idle.append(worker)
        return dict(json.loads(reply))
    _end(worker)
    return _failure(
        _task_of(line),
        f"its worker died (status {worker.returncode}); it may have run out of memory",
    )


def _end(worker: "subprocess.Popen[str]") -> None:
    with suppress(OSError):
        worker.communicate()
    worker.wait()


def _task_of(line: str) -> Task:
    fields = json.loads(line)
    return Task(**fields | {"words": tuple(fields["words"])})


def on_this_machine(tasks: list[Task], jobs: int) -> Answers:
    if getattr(getattr(sys.modules.get("bpy"), "app", None), "binary_path", ""):
        # Inside Blender itself there is no Python to start that has the extension and bpy.
        yield from ((task, answer(task)) for task in tasks)
        return
    from concurrent.futures import ThreadPoolExecutor, as_completed

    pool = ThreadPoolExecutor(jobs)  # Each thread only waits for its process.
    try:
        futures = {pool.submit(ask_worker, json.dumps(asdict(task))): task for task in tasks}
        yield from ((futures[future], future.result()) for future in as_completed(futures))
    finally:
        pool.shutdown(cancel_futures=True)
        while _idle:
            _end(_idle.pop())


def on_cluster(tasks: list[Task], address: str) -> Answers:
    """Dask gives the work of a worker that is lost to another."""
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise KinepackError('--scheduler needs Dask: pip install "kinepack[cluster]"') from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise KinepackError(f"no Dask scheduler answers at {address}: {error}") from error
    with client:
        if not client.scheduler_info()["workers"]:
            print(f"kinepack: waiting for a worker to join {address}", file=sys.stderr)
        futures = {
            client.submit(ask_worker, json.dumps(asdict(task)), pure=False, priority=-number): task
            for number, task in enumerate(tasks)
        }
        for future in as_completed(futures, loop=client.loop):
            try:
                reply = future.result()
            except Exception as error:
                reply = _failure(futures[future], f"the cluster failed it: {error!r:.200}")
            yield futures[future], reply


def _serve() -> None:
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # Blender prints as it likes.
    for line in sys.stdin:
        print(json.dumps(answer(_task_of(line))), file=replies, flush=True)


if __name__ == "__main__":
    _serve()
