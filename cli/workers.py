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
from dataclasses import dataclass
from typing import Any

from ..core.errors import KinepackError
from .convert import convert
from .launch import ONE_THREAD
from .request import Request

CONNECT_SECONDS = 15


@dataclass(frozen=True, eq=False)
class Task:
    name: str  # Within the source folder.
    output_name: str
    request: Request

    @property
    def line(self) -> str:
        return json.dumps(self.request.as_json())


Answers = Generator[tuple[Task, dict[str, Any]], None, None]
_idle: list[subprocess.Popen[str]] = []


def answer(request: Request) -> dict[str, Any]:
    """Either "rows" of figures or an "error"."""
    try:
        return {"rows": convert(request)}
    except KinepackError as error:
        return _failure(request, " ".join(str(error).splitlines()))
    except MemoryError:
        return _failure(request, "out of memory")
    except Exception as error:
        return _failure(request, f"a fault in Kinepack: {error!r}")


def _failure(request: Request, cause: str) -> dict[str, Any]:
    named = cause.startswith((str(request.input.parent), str(request.output.parent)))
    return {"error": cause if named else f"{request.input}: {cause}"}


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
        _request_of(line),
        f"its worker died (status {worker.returncode}); it may have run out of memory",
    )


def _end(worker: "subprocess.Popen[str]") -> None:
    with suppress(OSError):
        worker.communicate()
    worker.wait()


def _request_of(line: str) -> Request:
    return Request.from_json(json.loads(line))


def on_this_machine(tasks: list[Task], jobs: int) -> Answers:
    if getattr(getattr(sys.modules.get("bpy"), "app", None), "binary_path", ""):
        # Inside Blender itself there is no Python to start that has the extension and bpy.
        yield from ((task, answer(task.request)) for task in tasks)
        return
    from concurrent.futures import ThreadPoolExecutor, as_completed

    pool = ThreadPoolExecutor(jobs)  # Each thread only waits for its process.
    try:
        futures = {pool.submit(ask_worker, task.line): task for task in tasks}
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
            client.submit(ask_worker, task.line, pure=False, priority=-number): task
            for number, task in enumerate(tasks)
        }
        for future in as_completed(futures, loop=client.loop):
            try:
                reply = future.result()
            except Exception as error:
                reply = _failure(futures[future].request, f"the cluster failed it: {error!r:.200}")
            yield futures[future], reply


def _serve() -> None:
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # Blender prints as it likes.
    for line in sys.stdin:
        print(json.dumps(answer(_request_of(line))), file=replies, flush=True)


if __name__ == "__main__":
    _serve()
