"""The table of methods, from which the panel's menu and the command line's choices are made."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

from .errors import KinepackError, SettingsError
from .jobs import Job
from .keys.method import reduce_keys
from .measure.bound import Bound, make_bound
from .measure.figure import Figure
from .motion.clip import Clip
from .report import Result
from .settings import Settings


@dataclass(frozen=True)
class Method:
    name: str
    number: int  # Stored in .blend files: never change or reuse one.
    label: str
    description: str
    makes_bytes: bool
    aims: tuple[str, ...]
    run: Callable[[Bound, Settings], Job[Result]]

    @property
    def identifier(self) -> str:
        """As Blender spells the items of a menu."""
        return self.name.upper().replace("-", "_")


METHODS = {
    method.name: method
    for method in (
        Method(
            "keys",
            0,
            "Keyframes",
            "Fewest editable Bézier keys",
            False,
            ("tolerance", "keep"),
            reduce_keys,
        ),
    )
}


def method_for(settings: Settings) -> Method:
    method = METHODS.get(settings.method)
    if method is None:
        raise SettingsError(f"method must be one of {', '.join(METHODS)}, not {settings.method!r}")
    if settings.aim not in method.aims:
        aims = " or ".join(method.aims)
        raise SettingsError(f"the {method.name} method aims at a {aims}, not at a {settings.aim}")
    return method


def compress_job(clip: Clip, settings: Settings, figure: Figure | None = None) -> Job[Result]:
    method = method_for(settings)
    if not clip.channels:
        raise KinepackError(f"{clip.name}: nothing is animated")
    clip.check_finite()
    start = time.perf_counter()
    bound = yield from make_bound(clip, settings, figure or Figure())
    result = yield from method.run(bound, settings)
    return replace(result, report=replace(result.report, seconds=time.perf_counter() - start))
