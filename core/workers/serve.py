"""A worker's program: runs each job that it is sent, and answers with its result."""

import struct
import time

from ..jobs import Job, T, run
from .messages import Conversation, named
from .process import Parent

PROGRESS = struct.Struct("<f")  # A message of this size is no result, but the share that is done.
PROGRESS_SECONDS = 0.1


def serve() -> None:
    """Ends on any error. The parent then runs the job itself, and meets the error there."""
    parent, conversation = Parent(), Conversation()
    for message in parent.messages():
        name, arguments = conversation.decode(message)
        parent.send(conversation.encode(run(_telling(parent, named(name)(*arguments)))))


def _telling(parent: Parent, job: Job[T]) -> Job[T]:
    """Sends the job's progress. That fails once the parent is gone, so no worker outlives it."""
    told, done = time.perf_counter(), 0.0
    while True:
        try:
            done = next(job) or done
        except StopIteration as finished:
            return finished.value
        if time.perf_counter() > told + PROGRESS_SECONDS:
            parent.send(PROGRESS.pack(done))
            told = time.perf_counter()
        yield done
