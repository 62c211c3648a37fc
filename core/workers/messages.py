"""Turns the core's values into bytes and back: JSON for the structure, and raw arrays after it.

Only plain values, arrays, and the core's own dataclasses can be sent.
"""

import dataclasses
import importlib
import json
import struct
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

CORE = __name__.rsplit(".", 2)[0]  # What this process calls the core's package.
_START = struct.Struct("<Q")


class UnsendableError(Exception):
    """The value holds something that only this process has, such as a way to ask Blender."""


def name_of(thing: Callable[..., Any]) -> str:
    """Of a class or a function at the top of one of the core's modules."""
    module, name = getattr(thing, "__module__", ""), getattr(thing, "__qualname__", "")
    if not (module.startswith(f"{CORE}.") and name.isidentifier()):
        raise UnsendableError(repr(thing))
    return f"{module.removeprefix(CORE)}:{name}"


def named(name: str) -> Any:
    module, _, attribute = name.partition(":")
    return getattr(importlib.import_module(CORE + module), attribute)


class Conversation:
    """One end of an exchange in which the two ends take turns.

    Both remember every dataclass that has passed, so a skin that many actions share is sent once.
    """

    def __init__(self) -> None:
        self._known: list[Any] = []
        self._numbers: dict[int, int] = {}  # By `id`.
        self._arrays = bytearray()

    def encode(self, value: Any) -> bytes:
        self._arrays, before = bytearray(), len(self._known)
        try:
            text = json.dumps(self._plain(value)).encode()
        except UnsendableError:  # The other end will never hear of these.
            for unsent in self._known[before:]:
                del self._numbers[id(unsent)]
            del self._known[before:]
            raise
        return _START.pack(len(text)) + text + self._arrays

    def decode(self, message: bytes) -> Any:
        end = _START.size + _START.unpack_from(message)[0]
        return self._value(json.loads(message[_START.size : end]), memoryview(message)[end:])

    def _remember(self, value: Any) -> Any:
        self._numbers[id(value)] = len(self._known)
        self._known.append(value)
        return value

    def _plain(self, value: Any) -> Any:
        """Anything but None, text and Python's numbers becomes a list that starts with its kind."""
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            # The order in memory is kept, since sums round differently in another.
            axes = sorted(range(value.ndim), key=lambda axis: -abs(value.strides[axis]))
            start = len(self._arrays)
            self._arrays += value.transpose(axes).tobytes()
            return ["array", value.dtype.str, value.shape, axes, start]
        if isinstance(value, np.generic):
            return ["scalar", self._plain(np.array(value))]
        if value is None or isinstance(value, str | int | float):
            return value
        if type(value) in (tuple, list, set):
            return [type(value).__name__, *map(self._plain, value)]
        if isinstance(value, dict):
            return ["dict", *map(self._plain, value.items())]
        if isinstance(value, bytes):
            return ["bytes", self._plain(np.frombuffer(value, np.uint8))]
        if isinstance(value, Path):
            return ["path", str(value)]
        if isinstance(value, sparse.csr_array):
            parts = (value.data, value.indices, value.indptr)
            return ["sparse", self._plain(parts), value.shape]
        if isinstance(value, type) and issubclass(value, np.generic):
            return ["dtype", np.dtype(value).str]
        if id(value) in self._numbers:
            return ["known", self._numbers[id(value)]]
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            name = name_of(type(value))
            fields = {
                f.name: self._plain(getattr(value, f.name)) for f in dataclasses.fields(value)
            }
            self._remember(value)
            return ["dataclass", name, fields]
        raise UnsendableError(type(value).__name__)

    def _value(self, plain: Any, arrays: memoryview) -> Any:
        match plain:
            case ["array", dtype, shape, axes, start]:
                laid_out = np.ndarray([shape[axis] for axis in axes], dtype, arrays, start).copy()
                return laid_out if axes == sorted(axes) else laid_out.transpose(np.argsort(axes))
            case ["scalar", array]:
                return self._value(array, arrays)[()]
            case ["tuple" | "list" | "set" | "dict" as kind, *items]:
                make = {"tuple": tuple, "list": list, "set": set, "dict": dict}[kind]
                return make([self._value(item, arrays) for item in items])
            case ["bytes", array]:
                return self._value(array, arrays).tobytes()
            case ["path", text]:
                return Path(text)
            case ["sparse", parts, shape]:
                return sparse.csr_array(self._value(parts, arrays), shape=tuple(shape))
            case ["dtype", name]:
                return np.dtype(name).type
            case ["known", number]:
                return self._known[number]
            case ["dataclass", name, fields]:
                value = object.__new__(named(name))  # It was checked when it was first made.
                vars(value).update({key: self._value(each, arrays) for key, each in fields.items()})
                return self._remember(value)
        return plain
