"""Keeps Blender's messages off the command's output."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path


@contextmanager
def silence(errors_too: bool = True) -> Iterator[None]:
    """Drop what Blender and its importers print, from Python and from C."""
    sys.stdout.flush()
    sys.stderr.flush()
    with Path(os.devnull).open("w", encoding="utf-8") as nowhere, ExitStack() as restore:
        for number in (1, 2) if errors_too else (1,):
            copy = os.dup(number)
            restore.callback(os.close, copy)
            restore.callback(os.dup2, copy, number)
            os.dup2(nowhere.fileno(), number)
        with redirect_stdout(nowhere), redirect_stderr(nowhere if errors_too else sys.stderr):
            yield


def reserve_output() -> None:
    """Keep standard output for `sys.stdout` alone, for the rest of the process.

    C holds text back in a buffer, which it would write out after `silence` has ended.
    """
    if sys.stdout is None:  # It was closed by whoever started the command.
        sys.stdout = Path(os.devnull).open("w", encoding="utf-8")  # noqa: SIM115
        return
    if not sys.stdout.isatty():  # For a terminal, C holds nothing back.
        sys.stdout = os.fdopen(os.dup(1), "w", encoding=sys.stdout.encoding)
        with Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), 1)
