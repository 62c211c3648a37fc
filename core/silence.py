"""Keeps Blender's messages off the command's output."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path


@contextmanager
def silence(errors_too: bool = True) -> Iterator[None]:
    """Drop what Blender and its importers print, from Python and from C."""
    c_library = ctypes.CDLL("ucrtbase" if os.name == "nt" else None)

    def flush() -> None:
        for stream in (sys.stdout, sys.stderr):
            stream.flush()
        c_library.fflush(None)

    flush()
    saved = {number: os.dup(number) for number in (1, 2)[: 1 + errors_too]}
    with Path(os.devnull).open("w", encoding="utf-8") as nowhere:
        try:
            for number in saved:
                os.dup2(nowhere.fileno(), number)
            with redirect_stdout(nowhere), redirect_stderr(nowhere if errors_too else sys.stderr):
                yield
        finally:
            flush()
            for number, copy in saved.items():
                os.dup2(copy, number)
                os.close(copy)
