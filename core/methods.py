"""The table of methods, from which the panel's menu and the command line's choices are made."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

from .encoders.finish import pack_keys
from .encoders.perceptual.method import compress_perceptual
from .encoders.vq.method import compress_vq
from .encoders.vq.preview import compress_preview
from .encoders.wavelet.method import compress_wavelet
from .errors import KinepackError, SettingsError
from .jobs import Job
from .keys.classic import heuristics, removal
from .keys.classic.method import Chooser, remove_points
from .keys.method import reduce_keys
from .kpk.container import read_file, write_file
from .kpk.decoding import PERCEPTUAL, PREVIEW, VQ, WAVELET
from .measure.bound import Bound, make_bound
from .measure.character import Character
from .motion.clip import Clip
from .motion.handles import INTERPOLATIONS
from .report import Result
from .settings import CODERS, SAMPLINGS, Settings


@dataclass(frozen=True)
class Method:
    name: str
    number: int  # Stored in .blend and .kpk files: never change or reuse one.
    label: str
    description: str
    makes_bytes: bool
    aims: tuple[str, ...]  # Empty for a method that has no setting.
    run: Callable[[Bound, Settings], Job[Result]]
    # The settings of its own, each with its choices, or with none if any value will do.
    options: dict[str, tuple[str, ...]] = field(default_factory=dict)

    @property
    def identifier(self) -> str:
        """As Blender spells the items of a menu."""
        return self.name.upper().replace("-", "_")


def _classic(
    name: str,
    number: int,
    label: str,
    what: str,
    choose: Chooser,
    aims: tuple[str, ...] = ("keep",),
) -> Method:
    run, options = partial(remove_points, choose), {"interpolation": INTERPOLATIONS}
    return Method(
        name, number, label, f"{what}, with no bound on the error", False, aims, run, options
    )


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
        Method("vq", VQ, "VQ", "Sampled poses, coded with a codebook. The action is baked",
               True, ("tolerance", "ratio"), compress_vq,
               {"coder": CODERS, "sampling": SAMPLINGS, "interpolation": ("linear", "spline"),
                "codebook": ()}),
        Method("vq-preview", PREVIEW, "VQ, Preview",
               "A very small likeness, with no bound on the error. The action is baked",
               True, (), compress_preview),
        _classic("periodic", 5, "Periodic", "Evenly spaced keys", heuristics.periodic),
        _classic("curvature", 6, "Curvature", "Keys where a curve's bend changes",
                 removal.curvature),
        _classic("extrema", 7, "Extrema", "Keys on peaks and valleys", heuristics.extrema, ()),
        _classic("lowe", 8, "Lowe", "Keys farthest from straight lines", heuristics.lowe),
        _classic("angular", 9, "Angular Error", "Remove the keys that change the angles least",
                 removal.angular),
        _classic("endpoint", 10, "Endpoint Error", "Remove the keys that move the tips least",
                 removal.endpoint),
    )
}  # fmt: skip


def choices_of(option: str) -> list[str]:
    """Among all the methods."""
    return list(dict.fromkeys(c for each in METHODS.values() for c in each.options.get(option, ())))


def method_for(settings: Settings) -> Method:
    method = METHODS.get(settings.method)
    if method is None:
        raise SettingsError(f"method must be one of {', '.join(METHODS)}, not {settings.method!r}")
    for name in dict.fromkeys(name for each in METHODS.values() for name in each.options):
        value, choices = getattr(settings, name), method.options.get(name)
        if value is not None and choices is None:
            raise SettingsError(f"the {method.name} method takes no {name.replace('_', ' ')}")
        if value is not None and choices and value not in choices:
            raise SettingsError(f"for {method.name}, {name} must be one of {', '.join(choices)}")
    aimed = settings.aim != "tolerance" or settings.tolerance is not None
    if aimed and not method.aims:
        raise SettingsError(f"the {method.name} method takes no {settings.aim}")
    if (aimed or "ratio" in method.aims) and settings.aim not in method.aims:
        aims = " or ".join(method.aims)
        raise SettingsError(f"the {method.name} method aims at a {aims}, not at a {settings.aim}")
    if method.makes_bytes and len(settings.keep_frames) and (settings.ratio or not method.aims):
        raise SettingsError(f"the {method.name} method takes kept frames only with a tolerance")
    if settings.frame_range and method.name != "keys":
        raise SettingsError(f"the {method.name} method takes no frame range")
    return method


def as_file(result: Result) -> Result:
    """With a .kpk file in `data`, whatever the method made."""
    return result if result.data else pack_keys(result, METHODS[result.report.method].number)


def file_of(results: list[Result]) -> bytes:
    return write_file([read_file(as_file(result).data or b"")[0] for result in results])


def compress_job(clip: Clip, settings: Settings, character: Character | None = None) -> Job[Result]:
    method = method_for(settings)
    if not clip.channels:
        raise KinepackError(f"{clip.name}: nothing is animated")
    clip.check_finite()
    clip = clip.on_all_frames()
    start = time.perf_counter()
    bound = yield from make_bound(clip, settings, character or Character())
    result = yield from method.run(bound, settings)
    seconds = result.report.seconds or time.perf_counter() - start
    return replace(result, report=replace(result.report, seconds=seconds))
