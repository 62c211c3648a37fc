"""Reading and writing files so that a failure is clear and loses nothing."""

import os
import stat
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from .errors import FileError
from .listing import some
from .notes import Notes

MAX_FILE_BYTES = 2**31
TEMPORARY_PREFIX = ".kinepack-"  # Files have such a name until they are whole.
ABANDONED_SECONDS = 24 * 3600  # No run is still writing a temporary file that is this old.


@contextmanager
def system_errors(path: Path, failure: str) -> Iterator[None]:
    """Turn an error of the operating system into one line that names the file and the cause."""
    try:
        yield
    except OSError as error:
        raise FileError(path, f"{failure}: {error.strerror or error}") from error


def check_readable(path: Path) -> None:
    """Refuse a path that is missing, forbidden, a folder, empty or too large to load."""
    with system_errors(path, "cannot be read"):
        status = path.stat()
    if stat.S_ISDIR(status.st_mode):
        raise FileError(path, "this is a folder, not a file")
    if not os.access(path, os.R_OK):
        raise FileError(path, "cannot be read: Permission denied")
    if status.st_size == 0:
        raise FileError(path, "the file is empty")
    if status.st_size > MAX_FILE_BYTES:
        raise FileError(path, f"the file is larger than the limit of {MAX_FILE_BYTES >> 30} GiB")


def read_bytes(path: Path) -> bytes:
    check_readable(path)
    with system_errors(path, "cannot be read"):
        return path.read_bytes()


def files_in(folder: Path, suffixes: tuple[str, ...], notes: Notes) -> list[Path]:
    """List the files with these suffixes at any depth, in a fixed order.

    Hidden files and folders, linked folders and files of other kinds are left out, with a note.
    """

    def refuse(error: OSError) -> None:
        raise FileError(error.filename, f"cannot be read: {error.strerror}") from error

    found = []
    left_out: dict[str, list[str]] = {}
    for parent, folders, names in os.walk(folder, onerror=refuse):
        for name in sorted([*folders, *names]):
            path = Path(parent, name)
            is_folder = name in folders
            if name.startswith(TEMPORARY_PREFIX) or path.suffix.lower() == ".asf":
                continue  # Kinepack's own records and an AMC's skeleton are no clips.
            if why := _why_left_out(path, is_folder, suffixes):
                left_out.setdefault(why, []).append(f'"{path.relative_to(folder).as_posix()}"')
            elif not is_folder:
                found.append(path)
        folders[:] = sorted(name for name in folders if not name.startswith("."))
    for why, names in left_out.items():
        notes.add(f"Left out, {why}: {some(names)}")
    if not found:
        raise FileError(folder, f"it holds no {' or '.join(suffixes)} file")
    return sorted(found)


def _why_left_out(path: Path, is_folder: bool, suffixes: tuple[str, ...]) -> str:
    if path.name.startswith("."):
        return "as hidden"
    if is_folder:
        return "as links to other folders" if path.is_symlink() else ""
    return "" if path.suffix.lower() in suffixes else "as files of another kind"


def check_writable(path: Path) -> None:
    """Refuse, before any work is done, an output that could not or should not be written."""
    with system_errors(path, "cannot be written"):
        if path.is_dir():
            raise FileError(path, "this is a folder, not a file")
        if not path.parent.is_dir():
            raise FileError(path, f"cannot be written: the folder {path.parent} does not exist")
        if not os.access(path.parent, os.W_OK):
            raise FileError(path, "cannot be written: the folder is read-only")
        # A rename would replace such a file, which may be locked in version control.
        if path.exists() and not (os.access(path, os.W_OK) and path.stat().st_mode & 0o222):
            raise FileError(path, "cannot be written: the file is read-only")


def make_folder(folder: Path) -> None:
    with system_errors(folder, "cannot be made"):
        folder.mkdir(parents=True, exist_ok=True)


@contextmanager
def replacing_all(paths: Sequence[Path]) -> Iterator[list[Path]]:
    """Give a temporary name beside each path, and move all into place if the block succeeds.

    After a failure at any point, every path holds what it held before.
    """
    for path in paths:
        check_writable(path)
    targets = [Path(os.path.realpath(path)) for path in paths]  # A link stays a link.
    temporaries = [
        target.with_name(_temporary_name(path.suffix))
        for path, target in zip(paths, targets, strict=True)
    ]
    try:
        with system_errors(paths[0], "cannot be written"):
            yield temporaries
            for temporary, target in zip(temporaries, targets, strict=True):
                _finish(temporary, target)
            _move_all(temporaries, targets)
    finally:
        for temporary in temporaries:
            _remove(temporary)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a temporary name beside `path`, and move it there if the block succeeds."""
    with replacing_all([path]) as (temporary,):
        yield temporary


def write_bytes(path: Path, data: bytes) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(data)


def remove_abandoned(folder: Path) -> None:
    """Remove the temporary files of runs that were killed, but none that may still be in use."""
    for path in folder.glob(f"{TEMPORARY_PREFIX}{'[0-9a-f]' * 12}*"):
        with suppress(OSError):
            if time.time() - path.stat().st_mtime > ABANDONED_SECONDS:
                path.unlink()


def _temporary_name(suffix: str) -> str:
    return f"{TEMPORARY_PREFIX}{os.urandom(6).hex()}{suffix}"


def _finish(temporary: Path, target: Path) -> None:
    """Wait until the data is on the disk, since a network drive reports a full disk only then."""
    with temporary.open("rb+") as file:
        os.fsync(file.fileno())
    with suppress(OSError):  # There may be no old file, or a disk that has no permissions.
        temporary.chmod(stat.S_IMODE(target.stat().st_mode))


def _move_all(temporaries: list[Path], targets: list[Path]) -> None:
    """Keep each old file until the last new one is in place, so that all can be put back."""
    old_files = []
    with ExitStack() as undo:
        for temporary, target in zip(temporaries[:-1], targets[:-1], strict=True):
            if target.exists():
                old_files.append(target.replace(target.with_name(_temporary_name(target.suffix))))
                undo.callback(old_files[-1].replace, target)
            else:
                undo.callback(_remove, target)
            temporary.replace(target)
        temporaries[-1].replace(targets[-1])
        undo.pop_all()
    for old_file in old_files:
        _remove(old_file)


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
