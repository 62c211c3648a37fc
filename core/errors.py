"""The errors that users are meant to read."""

from pathlib import Path


class KinepackError(Exception):
    """Bad input or a bad setting. The message is one line that names the cause."""


class SettingsError(KinepackError):
    """A setting is out of range, or does not suit the method."""


class ArgumentError(SettingsError, TypeError):
    """A Python caller gave a keyword that does not exist, or a value of the wrong kind."""


class FileError(KinepackError):
    """A file cannot be read or written."""

    def __init__(self, path: Path | str, cause: str, line: int | None = None) -> None:
        super().__init__(f"{path}: {cause}" if line is None else f"{path}, line {line}: {cause}")
        self.path, self.cause, self.line = Path(path), cause, line


def one_line(error: KinepackError | OSError | MemoryError) -> str:
    """Describe bad input or an error of the system for the user."""
    if isinstance(error, MemoryError):
        return "out of memory"
    text = str(error)
    if isinstance(error, OSError) and error.strerror:
        text = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return " ".join(text.splitlines())
