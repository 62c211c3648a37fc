"""A child process that trades messages over its pipes. The parent never has to wait for one."""

import atexit
import os
import select
import struct
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import IO

# The matrices are small, so more BLAS threads only burn a core.
ONE_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
POLL_SECONDS = 0.004  # How long to sleep when there is nothing to do but wait.
_READY = b"\nKinepack's worker is ready.\n"  # Blender may print a greeting before this.
_LENGTH = struct.Struct("<Q")


def core_count() -> int:
    """Of those that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Worker:
    """The parent's end. A worker that cannot be started is one that has died."""

    def __init__(self, command: list[str], environment: dict[str, str] | None = None) -> None:
        self.ready, self.alive = False, True
        self._received = bytearray()
        self._process: subprocess.Popen[bytes] | None = None
        try:
            self._process = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | ONE_THREAD | (environment or {}),
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )
        except OSError:
            self.alive = False
        else:
            atexit.register(self.end)

    @property
    def status(self) -> int | None:
        return self._process.returncode if self._process else None

    def send(self, message: bytes) -> None:
        """A long message waits until it is read, so send one only to a worker that is idle."""
        if self.alive and self._process and self._process.stdin:
            try:
                write_message(self._process.stdin, message)
            except OSError:
                self.end()

    def receive(self) -> Iterator[bytes]:
        """The messages that have arrived by now."""
        self._read()
        if not self.ready and _READY in self._received:
            del self._received[: self._received.index(_READY) + len(_READY)]
            self.ready = True
        while self.ready and len(self._received) >= _LENGTH.size:
            end = _LENGTH.size + _LENGTH.unpack_from(self._received)[0]
            while len(self._received) < end and self.alive:  # The rest is on its way.
                self._read(wait=True)
            if len(self._received) < end:
                return
            message = bytes(self._received[_LENGTH.size : end])
            del self._received[:end]
            yield message

    def _read(self, wait: bool = False) -> None:
        if not (self.alive and self._process and self._process.stdout):
            return
        pipe = self._process.stdout.fileno()
        if wait or _is_readable(pipe):
            data = os.read(pipe, 2**20)
            self._received += data
            if not data:
                self.end()

    def end(self) -> None:
        """At once, whatever it is doing."""
        if self.alive and self._process:
            self._process.kill()
            self._process.wait()
            for pipe in filter(None, (self._process.stdin, self._process.stdout)):
                with suppress(OSError):
                    pipe.close()
            atexit.unregister(self.end)
        self.alive = False


def _is_readable(pipe: int) -> bool:
    """Whether a read would return at once, with data or because the pipe is closed."""
    if sys.platform == "win32":
        import _winapi
        import msvcrt

        try:
            return bool(_winapi.PeekNamedPipe(msvcrt.get_osfhandle(pipe), 0)[0])
        except OSError:
            return True
    poller = select.poll()
    poller.register(pipe, select.POLLIN)
    return bool(poller.poll(0))


def write_message(pipe: IO[bytes], message: bytes) -> None:
    pipe.write(_LENGTH.pack(len(message)))
    pipe.write(message)
    pipe.flush()


class Parent:
    """The worker's end. Once the parent is gone, `messages` ends and `send` raises `OSError`."""

    def __init__(self) -> None:
        self._pipe = os.fdopen(os.dup(1), "wb")
        os.dup2(2, 1)  # Whatever else is printed must stay out of the pipe.
        self._pipe.write(_READY)
        self._pipe.flush()

    def messages(self) -> Iterator[bytes]:
        with os.fdopen(os.dup(0), "rb") as pipe:
            while len(start := pipe.read(_LENGTH.size)) == _LENGTH.size:
                yield pipe.read(_LENGTH.unpack(start)[0])

    def send(self, message: bytes) -> None:
        write_message(self._pipe, message)
