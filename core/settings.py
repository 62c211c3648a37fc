"""What a user asks of a compression. Panel, command line and Python all fill in this object."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from os import PathLike
from typing import Any, ClassVar, Self

import numpy as np

from .arguments import (
    as_frame_range,
    as_frames,
    as_names,
    as_number,
    as_path,
    as_share,
    check_keywords,
)
from .errors import ArgumentError, SettingsError
from .lengths import Length

AIMS = ("tolerance", "keep", "poses", "ratio")
EFFORTS = ("fast", "normal", "best")
ALLOCATIONS = ("perceptual", "bone-length", "equal")
CODERS = ("enhanced", "base")
SAMPLINGS = ("fixed", "adaptive", "hybrid", "dyadic")
SYNCS = ("channel", "bone", "pose")
HANDLES = ("aligned", "auto", "free")
TARGETS = ("compatible", "web")
DEFAULT_TOLERANCE = "0.1%"
# The same shell on a human, in both kinds of length.
ABSOLUTE_SHELL, RELATIVE_SHELL = "3cm", "1.7%"


class _Keywords:
    """A dataclass that names a keyword which it does not have."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __new__(cls, *unnamed: Any, **keywords: Any) -> Self:
        if unnamed:
            raise ArgumentError(f"{cls.__name__} takes keywords, not a bare {unnamed[0]!r}")
        check_keywords(keywords, cls.__dataclass_fields__)
        return super().__new__(cls)


@dataclass(frozen=True, kw_only=True)
class Perceptual(_Keywords):
    """The settings of `wavelet-perceptual`, with its paper's letters."""

    window: int = 256  # W: frames in a slice.
    bits: int = 9  # QP
    # C: coefficients that every channel keeps in each slice, besides its mean. None: by the budget.
    minimum: int | None = None
    attention: float = 1.0  # The global factor on the number of coefficients.
    allocation: str = "perceptual"
    camera: bool = False  # Whether the scene's camera gives `view_heights`.
    # Metres: how tall the picture is at the character's distance, at even times through the clip.
    view_heights: Sequence[float] = ()

    def __post_init__(self) -> None:
        for name, least, most in (("window", 8, 4096), ("bits", 2, 16), ("minimum", 0, 4096)):
            by_budget = name == "minimum" and self.minimum is None
            if not by_budget and getattr(self, name) not in range(least, most + 1):
                raise SettingsError(
                    f"{name} must be from {least} to {most}, not {getattr(self, name)}"
                )
        object.__setattr__(self, "attention", as_share(self.attention, "attention"))
        if not 0 <= self.attention <= 1:
            raise SettingsError(f"attention must be from 0 to 1, not {self.attention:g}")
        if self.allocation not in ALLOCATIONS:
            raise SettingsError(f"allocation must be one of {', '.join(ALLOCATIONS)}")
        heights = np.ravel(self.view_heights).tolist()
        object.__setattr__(
            self, "view_heights", tuple(as_number(h, "a view height") for h in heights)
        )
        if not all(0 < height < math.inf for height in self.view_heights):
            raise SettingsError("view heights must be above zero")


@dataclass(frozen=True, kw_only=True)
class Settings(_Keywords):
    """Lengths are text such as "1mm" or "0.1%", or a number of metres.

    Give at most one aim: `tolerance`, `keep` (a share of the keys, 0 to 1), `poses` (a number of
    whole poses) or `ratio`.
    """

    method: str = "keys"
    tolerance: Length | str | float | None = None
    keep: float | None = None
    poses: int | None = None
    ratio: float | None = None
    effort: str = "normal"
    shell: Length | str | float | None = None
    bones: Mapping[str, Length | str | float] = field(default_factory=dict)
    contacts: bool = True
    only_bones: Sequence[str] | None = None
    frame_range: tuple[float, float] | None = None
    keep_frames: Sequence[float] = ()
    extremes: bool = False  # Whether large extremes and the ends of contacts get their keys first.
    whole_frames: bool = False  # Whether only whole frames are keyed and measured.
    perceptual: Perceptual = field(default_factory=Perceptual)
    foot_cleanup: bool = True
    # Each of these is for some methods only. None leaves the choice to the method.
    coder: str | None = None
    sampling: str | None = None
    interpolation: str | None = None
    codebook: str | PathLike[str] | None = None
    sync: str | None = None
    handles: str | None = None
    target: str | None = None
    meshes: bool = True  # False writes a .glb with the skeleton and the clips alone.
    # The numbers of the only channels that may change, as when keys are selected in an editor.
    only_channels: Sequence[int] | None = None
    # How many processes may share the work. The result does not depend on it.
    processes: int = field(default=1, compare=False)
    # What `methods.resolve` has to say about these settings. Every report repeats it.
    notes: Sequence[str] = field(default=(), repr=False, compare=False)

    def __post_init__(self) -> None:
        self._take_what_is_meant()
        if sum(getattr(self, aim) is not None for aim in AIMS) > 1:
            raise SettingsError("give only one of tolerance, keep and ratio, or else poses")
        if self.effort not in EFFORTS:
            raise SettingsError(f"effort must be one of {', '.join(EFFORTS)}, not {self.effort!r}")
        if self.keep is not None and not 0 < self.keep <= 1:
            raise SettingsError(f"keep must be above 0% and at most 100%, not {self.keep * 100:g}%")
        if self.ratio is not None and not 1 <= self.ratio < math.inf:
            raise SettingsError(f"ratio must be at least 1, not {self.ratio:g}")
        if self.frame_range and not self.frame_range[0] < self.frame_range[1]:
            raise SettingsError("the frame range must end after it starts")
        _ = self.tolerance_length, self.shell_length, self.bone_lengths

    def _take_what_is_meant(self) -> None:
        for name, convert in _CONVERTERS.items():
            value = getattr(self, name)
            if value is not None or name not in _OPTIONAL:
                object.__setattr__(self, name, convert(value, name))

    @property
    def aim(self) -> str:
        return next((aim for aim in AIMS if getattr(self, aim) is not None), "tolerance")

    @property
    def curve_kind(self) -> str:
        """What the `keys` method gives new keys: "linear" segments, or one of the `HANDLES`."""
        return "linear" if self.interpolation == "linear" else self.handles or "aligned"

    @property
    def tolerance_length(self) -> Length:
        given = DEFAULT_TOLERANCE if self.tolerance is None else self.tolerance
        return Length.of(given, "the tolerance")

    @property
    def shell_length(self) -> Length:
        default = RELATIVE_SHELL if self.tolerance_length.relative else ABSOLUTE_SHELL
        return Length.of(default if self.shell is None else self.shell, "the shell")

    @property
    def bone_lengths(self) -> list[tuple[str, Length]]:
        return [
            (pattern, Length.of(length, f'the tolerance of "{pattern}"'))
            for pattern, length in self.bones.items()
        ]


def _as_bones(value: Any, name: str) -> Mapping[str, Any]:
    try:
        bones = dict(value or {})
    except (TypeError, ValueError):
        raise ArgumentError(f"{name} must look like {{'Head': '0.2mm'}}, not {value!r}") from None
    as_names(bones, name)
    return bones


def _as_perceptual(value: Any, name: str) -> Perceptual:
    if isinstance(value, Perceptual):
        return value
    if value is None or isinstance(value, Mapping):
        return Perceptual(**(value or {}))
    raise ArgumentError(f"{name} must be a Perceptual, not {value!r}")


def _as_range(value: Any, name: str) -> tuple[float, float] | None:
    return None if isinstance(value, tuple | list) and not value else as_frame_range(value, name)


def _as_kept_frames(value: Any, name: str) -> tuple[float, ...]:
    frames = as_frames(() if value is None else value, name)
    if not all(map(math.isfinite, frames)):
        raise SettingsError(f"{name} must be frame numbers, not {value!r}")
    return frames


def _as_pose_count(value: Any, name: str) -> int:
    count = as_number(value, name)
    if not (2 <= count < math.inf and count == int(count)):
        raise SettingsError(f"{name} must be a whole number of at least 2, not {count:g}")
    return int(count)


_CONVERTERS: dict[str, Callable[[Any, str], Any]] = {
    "keep": as_share,
    "poses": _as_pose_count,
    "ratio": as_number,
    "bones": _as_bones,
    "only_bones": as_names,
    "frame_range": _as_range,
    "keep_frames": _as_kept_frames,
    "perceptual": _as_perceptual,
    "codebook": as_path,
}
_OPTIONAL = {each.name for each in fields(Settings) if each.default is None}
