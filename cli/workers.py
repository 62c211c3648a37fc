"""Runs one conversion per file in worker processes, on this machine or on a Dask cluster.

A worker is this module run by itself or, inside Blender, another Blender. It takes a message of
JSON for each file and answers with one, so that a crash in it costs that file alone.
"""

import json
import sys
import time
from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

from ..core.errors import KinepackError
from ..core.workers.process import POLL_SECONDS, Parent, Worker
from .convert import convert
from .request import Request

CONNECT_SECONDS = 15
SERVE = "--serve"  # The argument that makes `blender -c kinepack` a worker.


@dataclass(frozen=True, eq=False)
class Task:
    name: str  # Within the source folder.
    output_name: str
    request: Request

    @property
    def line(self) -> str:
        return json.dumps(self.request.as_json())


Answers = Generator[tuple[Task, dict[str, Any]], None, None]
_on_cluster: list[Worker] = []  # The idle ones that a Dask worker has started.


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


def _blender_program() -> str:
    """Empty unless this runs inside Blender itself, where no plain Python has `bpy`."""
    return getattr(getattr(sys.modules.get("bpy"), "app", None), "binary_path", "")


def _start() -> Worker:
    if blender := _blender_program():
        return Worker([blender, "--background", "--command", "kinepack", SERVE])
    return Worker([sys.executable, "-P", "-m", __name__])


def _reply(worker: Worker, line: str) -> dict[str, Any] | None:
    """None while the worker is still at it."""
    for message in worker.receive():
        return dict(json.loads(message))
    if worker.alive:
        return None
    if _blender_program() and not worker.ready:  # That Blender lacks the extension.
        return answer(_request_of(line))
    cause = f"its worker died (status {worker.status}); it may have run out of memory"
    return _failure(_request_of(line), cause)


def ask_worker(line: str) -> dict[str, Any]:
    """Have an idle worker do a task, starting one if there is none."""
    try:
        worker = _on_cluster.pop()
    except IndexError:
        worker = _start()
    worker.send(line.encode())
    while (reply := _reply(worker, line)) is None:
        time.sleep(POLL_SECONDS)
    if worker.alive:
        _on_cluster.append(worker)
    return reply


def _request_of(line: str) -> Request:
    return Request.from_json(json.loads(line))


def on_this_machine(tasks: list[Task], jobs: int) -> Answers:
    if _blender_program() and min(jobs, len(tasks)) == 1:
        yield from ((task, answer(task.request)) for task in tasks)
        return
    waiting, idle, busy = tasks[::-1], list[Worker](), dict[Worker, Task]()
    try:
        while waiting or busy:
            while waiting and len(busy) < jobs:
                worker = idle.pop() if idle else _start()
                busy[worker] = waiting.pop()
                worker.send(busy[worker].line.encode())
            time.sleep(POLL_SECONDS)
            for worker, task in list(busy.items()):
                if (reply := _reply(worker, task.line)) is not None:
                    del busy[worker]
                    if worker.alive:
                        idle.append(worker)
                    yield task, reply
    finally:
        for worker in (*idle, *busy):
            worker.end()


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


def serve() -> None:
    parent = Parent()
    for message in parent.messages():
        parent.send(json.dumps(answer(_request_of(message.decode()))).encode())


if __name__ == "__main__":
    serve()
