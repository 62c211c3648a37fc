"""Reading and writing files so that a failure is clear and loses nothing."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .errors import FileError

MAX_FILE_BYTES = 2**31
TEMPORARY = f".kinepack-{'[0-9a-f]' * 12}*"  # The names that files have until they are whole.


def check_readable(path: Path) -> None:
    """Refuse a path that is missing, a folder, empty or too large to load."""
    try:
        if path.is_dir():
            raise FileError(path, "this is a folder, not a file")
        size = path.stat().st_size
    except OSError as error:
        raise FileError(path, f"cannot be read: {error.strerror}") from error
    if size == 0:
        raise FileError(path, "the file is empty")
    if size > MAX_FILE_BYTES:
        raise FileError(path, f"the file is larger than the limit of {MAX_FILE_BYTES >> 30} GiB")


def read_bytes(path: Path) -> bytes:
    check_readable(path)
    try:
        return path.read_bytes()
    except OSError as error:
        raise FileError(path, f"cannot be read: {error.strerror}") from error


def files_in(folder: Path, suffixes: tuple[str, ...]) -> list[Path]:
    """At any depth and in a fixed order, leaving out hidden ones and linked folders."""

    def refuse(error: OSError) -> None:
        raise FileError(error.filename, f"cannot be read: {error.strerror}") from error

    found = []
    for parent, folders, names in os.walk(folder, onerror=refuse):
        folders[:] = [name for name in folders if not name.startswith(".")]
        found += [Path(parent, name) for name in names if not name.startswith(".")]
    found = sorted(path for path in found if path.suffix.lower() in suffixes)
    if not found:
        raise FileError(folder, f"it holds no {' or '.join(suffixes)} file")
    return found


def check_writable(path: Path) -> None:
    """Refuse, before any work is done, an output that could not be written."""
    if path.is_dir():
        raise FileError(path, "this is a folder, not a file")
    if not path.parent.is_dir():
        raise FileError(path, f"cannot be written: the folder {path.parent} does not exist")
    if not os.access(path.parent, os.W_OK):
        raise FileError(path, "cannot be written: the folder is read-only")


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(folder, f"cannot be made: {error.strerror}") from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a temporary name beside `path`, and move it there if the block succeeds."""
    check_writable(path)
    temporary = path.with_name(f".kinepack-{os.urandom(6).hex()}{path.suffix}")
    try:
        yield temporary
        temporary.replace(path)
    except OSError as error:
        raise FileError(path, f"cannot be written: {error.strerror}") from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_bytes(path: Path, data: bytes) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(data)
