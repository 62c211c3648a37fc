"""A child process that trades messages over its pipes. The parent never has to wait for one."""

import atexit
import os
import select
import signal
import struct
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import IO

from ..jobs import Job, T

# The matrices are small, so more BLAS threads only burn a core.
ONE_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
POLL_SECONDS = 0.004  # How long to sleep when there is nothing to do but wait.
PROGRESS = struct.Struct("<f")  # A message of this size is no result, but the share that is done.
PROGRESS_SECONDS = 0.1
WATCH_SECONDS = 0.25  # Of its own CPU time: how often a worker looks whether its parent is there.
# A worker starts no workers. In a frozen program, `sys.executable` would run that program again.
_IN_WORKER = "KINEPACK_WORKER"
_RUN_MODULE = (
    "import runpy, sys; sys.path[:] = sys.argv[2:]; "
    "runpy.run_module(sys.argv[1], run_name='__main__')"
)
_READY = b"\nKinepack's worker is ready.\n"  # Blender may print a greeting before this.
_LENGTH = struct.Struct("<Q")


def core_count() -> int:
    """Of those that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def python_command(module: str, *folders: Path) -> list[str]:
    """The command that runs a module on this very Python, or an empty one if there is no program.

    The child finds what this process finds, such as the extension's wheels, and first what is in
    `folders`. Blender has its Python ignore PYTHONPATH, so the folders are passed as arguments.
    """
    if not sys.executable:
        return []
    flags = ["-P", "-B"] if sys.dont_write_bytecode else ["-P"]
    if blender_program():
        flags += sys.modules["bpy"].app.python_args
    known = [entry for entry in sys.path if entry and isinstance(entry, str)]
    return [sys.executable, *flags, "-c", _RUN_MODULE, module, *map(str, folders), *known]


def blender_program() -> str:
    """The path of the Blender that this runs inside, or "" in a plain Python."""
    return getattr(getattr(sys.modules.get("bpy"), "app", None), "binary_path", "")


class Worker:
    """The parent's end. A worker that cannot be started is one that has died."""

    def __init__(self, command: list[str]) -> None:
        self.ready = False
        self.alive = False
        self._received = bytearray()
        self._process: subprocess.Popen[bytes] | None = None
        if not command or _IN_WORKER in os.environ:
            return
        with suppress(OSError, ValueError):
            self._process = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | ONE_THREAD | {_IN_WORKER: "1"},
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )
            self.alive = True
            atexit.register(self.end)

    @property
    def status(self) -> int | None:
        return self._process.returncode if self._process else None

    def send(self, message: bytes) -> None:
        """A long message waits until it is read, so send one only to a worker that is idle."""
        if self.alive and self._process and self._process.stdin:
            try:
                with _without_sigpipe():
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
                with suppress(OSError), _without_sigpipe():  # Closing writes what is left.
                    pipe.close()
            atexit.unregister(self.end)
        self.alive = False


@contextmanager
def _without_sigpipe() -> Iterator[None]:
    """Make writing to a dead worker an `OSError`. In Blender it would end the whole process."""
    with ExitStack() as restore:
        if sys.platform != "win32" and signal.getsignal(signal.SIGPIPE) == signal.SIG_DFL:
            with suppress(ValueError):  # Only the main thread may set it.
                signal.signal(signal.SIGPIPE, signal.SIG_IGN)
                restore.callback(signal.signal, signal.SIGPIPE, signal.SIG_DFL)
        yield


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
        if sys.platform != "win32":
            _end_with_parent()

    def messages(self) -> Iterator[bytes]:
        with os.fdopen(os.dup(0), "rb") as pipe:
            while len(start := pipe.read(_LENGTH.size)) == _LENGTH.size:
                yield pipe.read(_LENGTH.unpack(start)[0])

    def send(self, message: bytes) -> None:
        write_message(self._pipe, message)

    def telling(self, job: Job[T]) -> Job[T]:
        """Send the job's progress as it goes. That fails once the parent is gone."""
        told = time.perf_counter()
        done = 0.0
        with closing(job):
            while True:
                try:
                    done = next(job) or done
                except StopIteration as finished:
                    return finished.value
                if time.perf_counter() > told + PROGRESS_SECONDS:
                    self.send(PROGRESS.pack(done))
                    told = time.perf_counter()
                yield done


def _end_with_parent() -> None:
    """Look for the parent at intervals, also during work that has no pauses, such as an import."""
    poller = select.poll()
    poller.register(0, select.POLLHUP)

    def look(*_: object) -> None:
        if poller.poll(0):
            # Unwinding removes temporary files. If something catches it, the next alarm kills.
            signal.signal(signal.SIGVTALRM, signal.SIG_DFL)
            raise SystemExit(1)

    signal.signal(signal.SIGVTALRM, look)
    signal.setitimer(signal.ITIMER_VIRTUAL, WATCH_SECONDS, WATCH_SECONDS)
