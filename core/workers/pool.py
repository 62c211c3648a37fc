"""Shares independent jobs between this process and workers.

This process always works too. So small jobs end before any worker is started, and a job whose
worker dies, or which cannot be sent, is simply run here.
"""

import time
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic

from ..jobs import Job, T
from .messages import Conversation, UnsendableError, name_of
from .process import POLL_SECONDS, PROGRESS, Worker, python_command

# A worker takes about a second to start. One is started for each such stretch of waiting work,
# once this process has run for long enough to tell how fast the work goes.
SECONDS_PER_WORKER, SECONDS_TO_TELL = 1.5, 0.25
MOST_WORKERS = 15  # Each holds its own copy of NumPy, SciPy and the character.


def start_worker() -> Worker:
    """On this very Python, which inside Blender is Blender's own, with the extension's wheels."""
    core = Path(__file__).resolve().parent.parent
    return Worker(python_command(f"{core.name}.workers", core.parent))


@dataclass
class _Helper:
    worker: Worker
    conversation: Conversation = field(default_factory=Conversation)
    task: int | None = None


def run_all(
    function: Callable[..., Job[T]],
    tasks: Sequence[tuple[Any, ...]],
    sizes: Sequence[float],
    processes: int,
) -> Job[list[T]]:
    """The results of `function(*task)` for each task, whatever the number of `processes`.

    `sizes` say roughly how the tasks' times compare. Closing this job ends the workers.
    """
    with closing(_Pool(function, tasks, sizes, processes)) as pool:
        return (yield from pool.run())


class _Pool(Generic[T]):
    def __init__(
        self,
        function: Callable[..., Job[T]],
        tasks: Sequence[tuple[Any, ...]],
        sizes: Sequence[float],
        processes: int,
    ) -> None:
        self._function, self._tasks = function, tasks
        self._sizes = [max(size, 1e-9) for size in sizes]
        self._most = min(processes - 1, MOST_WORKERS)
        # The largest first, so that nobody is left with a long one at the end.
        self._waiting = sorted(range(len(tasks)), key=lambda task: -self._sizes[task])
        self._only_here: set[int] = set()
        self._done = [0.0] * len(tasks)  # The share of each task.
        self._work = sum(self._sizes)
        self._work_done = 0.0
        self._results: dict[int, T] = {}
        self._helpers: list[_Helper] = []
        self._start = time.perf_counter()

    def run(self) -> Job[list[T]]:
        while len(self._results) < len(self._tasks):
            if self._waiting:
                yield from self._run_here(
                    min(self._waiting, key=lambda t: t not in self._only_here)
                )
            else:
                time.sleep(POLL_SECONDS)
                yield self._look_after_workers()
        return [self._results[task] for task in range(len(self._tasks))]

    def close(self) -> None:
        for helper in self._helpers:
            helper.worker.end()

    def _run_here(self, task: int) -> Job[None]:
        self._waiting.remove(task)
        with closing(self._function(*self._tasks[task])) as job:
            while True:
                try:
                    self._advance(task, next(job) or 0)
                except StopIteration as finished:
                    return self._finish(task, finished.value)
                yield self._look_after_workers()

    def _advance(self, task: int, done: float) -> None:
        if done > self._done[task]:
            self._work_done += (done - self._done[task]) * self._sizes[task]
            self._done[task] = done

    def _finish(self, task: int, result: T) -> None:
        self._results[task] = result
        self._advance(task, 1)

    def _look_after_workers(self) -> float:
        """Returns the share of all the work that is done."""
        if self._most and not self._helpers:
            self._start_workers(self._work_done)
        for helper in self._helpers:
            self._collect(helper)
            if helper.task is None and helper.worker.ready and helper.worker.alive:
                self._hand_over(helper)
        return min(self._work_done / self._work, 1)

    def _start_workers(self, done: float) -> None:
        elapsed = time.perf_counter() - self._start
        if elapsed < SECONDS_TO_TELL or not self._waiting:
            return
        waiting = sum(self._sizes[task] for task in self._waiting)
        seconds = elapsed * waiting / max(done, 0.1 * max(self._sizes))
        count = min(int(seconds / SECONDS_PER_WORKER), self._most, len(self._waiting))
        self._helpers = [_Helper(start_worker()) for _ in range(count)]

    def _collect(self, helper: _Helper) -> None:
        for message in helper.worker.receive():
            assert helper.task is not None
            if len(message) == PROGRESS.size:
                self._advance(helper.task, PROGRESS.unpack(message)[0])
            else:
                self._finish(helper.task, helper.conversation.decode(message))
                helper.task = None
        if helper.task is not None and not helper.worker.alive:
            self._waiting.append(helper.task)
            self._only_here.add(helper.task)
            helper.task = None

    def _hand_over(self, helper: _Helper) -> None:
        task = next((task for task in self._waiting if task not in self._only_here), None)
        if task is None:
            return
        try:
            message = helper.conversation.encode((name_of(self._function), self._tasks[task]))
        except UnsendableError:
            self._only_here.add(task)
        else:
            self._waiting.remove(task)
            helper.task = task
            helper.worker.send(message)
