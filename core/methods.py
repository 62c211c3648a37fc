"""The table of methods, from which the panel's menu and the command line's choices are made."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

from .codecs.decoding import PERCEPTUAL, WAVELET
from .codecs.perceptual import compress_perceptual
from .codecs.wavelet import compress_wavelet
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
    number: int  # Stored in .blend and .kpk files: never change or reuse one.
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
        Method("keys", 0, "Keyframes", "The fewest editable Bézier keys",
               False, ("tolerance", "keep"), reduce_keys),
        Method("wavelet", WAVELET, "Wavelet", "The fewest bytes. The action is baked",
               True, ("tolerance", "ratio"), compress_wavelet),
        Method("wavelet-perceptual", PERCEPTUAL, "Wavelet, Perceptual",
               "Very quick, for live motion, with no bound on the error. The action is baked",
               True, ("ratio",), compress_perceptual),
    )
}  # fmt: skip


def method_for(settings: Settings) -> Method:
    method = METHODS.get(settings.method)
    if method is None:
        raise SettingsError(f"method must be one of {', '.join(METHODS)}, not {settings.method!r}")
    if settings.aim not in method.aims:
        aims = " or ".join(method.aims)
        raise SettingsError(f"the {method.name} method aims at a {aims}, not at a {settings.aim}")
    if method.makes_bytes and (settings.frame_range or len(settings.keep_frames)):
        raise SettingsError(
            f"the {method.name} method stores every frame; it takes no frame range or kept frames"
        )
    return method


def compress_job(clip: Clip, settings: Settings, figure: Figure | None = None) -> Job[Result]:
    method = method_for(settings)
    if not clip.channels:
        raise KinepackError(f"{clip.name}: nothing is animated")
    clip.check_finite()
    clip = clip.on_all_frames()
    start = time.perf_counter()
    bound = yield from make_bound(clip, settings, figure or Figure())
    result = yield from method.run(bound, settings)
    seconds = result.report.seconds or time.perf_counter() - start
    return replace(result, report=replace(result.report, seconds=seconds))
