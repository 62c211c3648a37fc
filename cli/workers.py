"""Runs one conversion per file in worker processes, on this machine or on a Dask cluster.

A worker is this module run by itself or, inside Blender, another Blender. It takes a message of
JSON for each file and answers with one. A file whose worker cannot start, or is killed, is
converted in this process once the others are done. Only a file that crashes two workers fails.
"""

import json
import signal
import sys
import time
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from ..core.errors import KinepackError, one_line
from ..core.jobs import Job, run
from ..core.workers.process import (
    POLL_SECONDS,
    PROGRESS,
    Parent,
    Worker,
    blender_program,
    python_command,
)
from .conversion import Conversion
from .convert import convert
from .interrupts import stop_if_interrupted

CONNECT_SECONDS = 15
SERVE = "--serve"  # The argument that makes `blender -c kinepack` a worker.
# The exit statuses of a fault in native code, which would end this process too. The last is
# Windows's access violation.
CRASHES = (-signal.SIGSEGV, -signal.SIGABRT, -signal.SIGILL, -signal.SIGFPE, 0xC0000005)


@dataclass(frozen=True, eq=False)
class Task:
    name: str  # Within the source folder.
    output_name: str
    conversion: Conversion

    @property
    def line(self) -> str:
        return json.dumps(self.conversion.as_json())


# An answer has "rows" of figures or an "error". That of a worker which died has its "status".
Answer = dict[str, Any]
Answers = Generator[tuple[Task, Answer], None, None]
_on_cluster: list[Worker] = []  # The idle ones that a Dask worker has started.


def answers(tasks: list[Task], jobs: int, scheduler: str | None) -> Answers:
    """Convert each file, and give its answer as soon as it is there."""
    if scheduler or not blender_program() or min(jobs, len(tasks)) > 1:
        left = yield from _with_workers(tasks, jobs, scheduler)
    else:  # Another Blender would only take time to start.
        left = tasks
    for task in left:
        yield task, run(_answer(task.conversion), lambda _: stop_if_interrupted())


def _with_workers(
    tasks: list[Task], jobs: int, scheduler: str | None
) -> Generator[tuple[Task, Answer], None, list[Task]]:
    """Give the workers' answers, and return the tasks that are left for this process."""
    left = []
    for is_second_try in (False, True):
        crashed = []
        replies = _on_cluster_at(scheduler, tasks) if scheduler else _on_this_machine(tasks, jobs)
        with closing(replies):
            for task, reply in replies:
                if "status" not in reply:
                    yield task, reply
                elif reply["status"] not in CRASHES:
                    left.append(task)
                elif is_second_try:
                    cause = f"its worker died twice on it (status {reply['status']})"
                    yield task, _failure(task.conversion, cause)
                else:
                    crashed.append(task)
        if not crashed:
            break
        tasks = crashed
    return left


def _answer(conversion: Conversion) -> Job[Answer]:
    try:
        return {"rows": (yield from convert(conversion))}
    except (KinepackError, OSError, MemoryError) as error:
        return _failure(conversion, one_line(error))
    except Exception as error:
        return _failure(conversion, f"a fault in Kinepack: {error!r}")


def _failure(conversion: Conversion, cause: str) -> Answer:
    named = cause.startswith((str(conversion.input.parent), str(conversion.output.parent)))
    return {"error": cause if named else f"{conversion.input}: {cause}"}


def _start() -> Worker:
    if blender := blender_program():  # No plain Python has `bpy` there.
        return Worker([blender, "--background", "--command", "kinepack", SERVE])
    return Worker(python_command(__name__))


def _reply(worker: Worker) -> Answer | None:
    """Look for the worker's answer. It is None while the worker is still at it."""
    for message in worker.receive():
        if len(message) != PROGRESS.size:
            return dict(json.loads(message))
    return None if worker.alive else {"status": worker.status}


def ask_worker(line: str) -> Answer:
    """Have an idle worker do a task, starting one if there is none. Dask calls this."""
    try:
        worker = _on_cluster.pop()
    except IndexError:
        worker = _start()
    worker.send(line.encode())
    while (reply := _reply(worker)) is None:
        time.sleep(POLL_SECONDS)
    if worker.alive:
        _on_cluster.append(worker)
    return reply


def _on_this_machine(tasks: list[Task], jobs: int) -> Answers:
    waiting = tasks[::-1]
    idle: list[Worker] = []
    busy: dict[Worker, Task] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < jobs:
                worker = idle.pop() if idle else _start()
                busy[worker] = waiting.pop()
                worker.send(busy[worker].line.encode())
            time.sleep(POLL_SECONDS)
            for worker, task in list(busy.items()):
                if (reply := _reply(worker)) is not None:
                    del busy[worker]
                    if worker.alive:
                        idle.append(worker)
                    yield task, reply
    finally:
        for worker in (*idle, *busy):
            worker.end()


def _on_cluster_at(address: str, tasks: list[Task]) -> Answers:
    """Dask itself gives the work of a machine that is lost to another."""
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
            task = futures[future]
            try:
                reply = future.result()
            except Exception as error:
                reply = _failure(task.conversion, f"the cluster failed it: {error!r:.200}")
            yield task, reply


def serve() -> None:
    parent = Parent()
    for message in parent.messages():
        job = _answer(Conversion.from_json(json.loads(message)))
        parent.send(json.dumps(run(parent.telling(job))).encode())


if __name__ == "__main__":
    serve()
