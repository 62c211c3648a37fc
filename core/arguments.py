"""Takes what a Python caller plainly meant, and refuses the rest by name."""

import difflib
import functools
import inspect
from collections.abc import Callable, Iterable
from numbers import Real
from os import PathLike
from typing import Any, ParamSpec, TypeVar

from .errors import ArgumentError

P = ParamSpec("P")
T = TypeVar("T")


def checked_call(function: Callable[P, T]) -> Callable[P, T]:
    """Makes a call that does not fit the function's signature an `ArgumentError`."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def checked(*args: P.args, **keywords: P.kwargs) -> T:
        try:
            signature.bind(*args, **keywords)
        except TypeError as error:
            check_keywords(keywords, signature.parameters)
            raise ArgumentError(f"{function.__name__}(): {error}") from None
        return function(*args, **keywords)

    return checked


def check_keywords(given: Iterable[str], known: Iterable[str]) -> None:
    names = list(known)
    for keyword in given:
        if keyword not in names:
            close = difflib.get_close_matches(keyword, names, 1)
            hint = f"did you mean {close[0]}?" if close else f"there are {', '.join(names)}"
            raise ArgumentError(f"there is no setting called {keyword}; {hint}")


def as_number(value: Any, name: str) -> float:
    try:
        return value if isinstance(value, int | float) else float(value)
    except (TypeError, ValueError):
        raise ArgumentError(f"{name} must be a number, not {value!r}") from None


def as_share(value: Any, name: str) -> float:
    """0.15 or "15%"."""
    if isinstance(value, str) and value.strip().endswith("%"):
        return as_number(value.strip()[:-1], name) / 100
    return as_number(value, name)


def as_frames(value: Any, name: str) -> tuple[float, ...]:
    """One frame, several, or text such as "1, 24, 60"."""
    if isinstance(value, Real):
        value = [value]
    try:
        frames = value.replace(",", " ").split() if isinstance(value, str) else value
        return tuple(as_number(frame, name) for frame in frames)
    except TypeError:
        raise ArgumentError(f"{name} must be frame numbers, not {value!r}") from None


def as_frame_range(value: Any, name: str) -> tuple[float, float]:
    """(10, 200) or "10:200"."""
    frames = as_frames(value.replace(":", ",") if isinstance(value, str) else value, name)
    if len(frames) != 2:
        raise ArgumentError(f"{name} must be a first and a last frame, not {value!r}")
    return frames[0], frames[1]


def as_names(value: Any, name: str) -> tuple[str, ...]:
    """One name, or several."""
    names = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    if not all(isinstance(each, str) for each in names):
        raise ArgumentError(f"{name} must be names of bones, not {value!r}")
    return names


def as_path(value: Any, name: str) -> str | PathLike[str]:
    if not isinstance(value, str | PathLike):
        raise ArgumentError(f"{name} must be a path, not {value!r}")
    return value
