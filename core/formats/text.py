"""Text files as people save them: any encoding, line ends and decimal mark."""

import codecs
import math
import os
import re
from pathlib import Path

import numpy as np

from ..arrays import Floats
from ..errors import FileError
from ..files import read_bytes
from ..motion.clip import MAX_VALUE

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")


def read_lines(path: Path) -> list[str]:
    text = decode(read_bytes(path))
    if "\0" in text.rstrip("\0"):
        raise FileError(path, "this is not a text file")
    text = text.rstrip("\0\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if not text.strip():
        raise FileError(path, "the file is empty")
    return text.split("\n")


def decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", "replace")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    for encoding, high_bytes in (("utf-16-le", data[1:16:2]), ("utf-16-be", data[0:16:2])):
        if high_bytes and not any(high_bytes):
            return data.decode(encoding, "replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def name_of(path: Path) -> str:
    """The file's name without its suffix, as valid text even if it is in an old code page."""
    try:
        return path.stem.encode().decode()
    except UnicodeEncodeError:
        return os.fsencode(path.stem).decode("cp1252", "replace")


def number(word: str, path: Path, line: int) -> float:
    plain = word.replace(",", ".")
    value = float(plain) if _NUMBER.fullmatch(plain) else math.nan
    if not abs(value) < MAX_VALUE:
        raise FileError(path, f"expected a number, found {word[:40]!r}", line)
    return value


def numbers(text: str, path: Path, line: int) -> Floats:
    """All the words of a line as numbers."""
    try:
        values = np.array(text.replace(",", ".").split(), float)
        if "_" not in text and (np.abs(values) < MAX_VALUE).all():
            return values
    except ValueError:
        pass
    return np.array([number(word, path, line) for word in text.split()])


def decimal(value: float) -> str:
    """A number without an exponent, which some readers of capture files do not take."""
    return np.format_float_positional(value + 0.0, precision=10, fractional=False, trim="0")


def decimal_rows(rows: Floats, places: int) -> list[str]:
    pattern = " ".join([f"%.{places}f"] * rows.shape[1])
    return [pattern % tuple(row.tolist()) for row in rows]
