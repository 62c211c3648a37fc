"""Long work as generators. Closing one cancels it.

A job yields the share done so far, or None where it only offers a pause.
"""

from collections.abc import Callable, Generator
from contextlib import closing
from typing import TypeAlias, TypeVar

T = TypeVar("T")
Job: TypeAlias = Generator[float | None, None, T]


def run(job: Job[T], on_progress: Callable[[float], object] | None = None) -> T:
    """Step a job to its end and return its result."""
    with closing(job):
        while True:
            try:
                done = next(job)
            except StopIteration as finished:
                return finished.value
            if on_progress and done is not None:
                on_progress(done)


def part(job: Job[T], start: float, end: float) -> Job[T]:
    """Run a job as the stretch from `start` to `end` of a larger one."""
    with closing(job):
        while True:
            try:
                done = next(job)
            except StopIteration as finished:
                return finished.value
            yield None if done is None else start + (end - start) * done
