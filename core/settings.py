"""What a user asks of a compression. Panel, command line and Python all fill in this object."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike

from .errors import SettingsError
from .lengths import Length

EFFORTS = ("fast", "normal", "best")
ALLOCATIONS = ("perceptual", "bone-length", "equal")
CODERS = ("enhanced", "base")
SAMPLINGS = ("fixed", "adaptive", "hybrid", "dyadic")
DEFAULT_TOLERANCE = "0.1%"
# The same shell on a human, in both kinds of length.
ABSOLUTE_SHELL, RELATIVE_SHELL = "3cm", "1.7%"


@dataclass(frozen=True, kw_only=True)
class Perceptual:
    """The settings of `wavelet-perceptual`, with its paper's letters."""

    window: int = 256  # W: frames in a slice.
    bits: int = 9  # QP
    minimum: int = 2  # C: coefficients that every channel keeps in each slice, besides its mean.
    attention: float = 1.0  # The global factor on the number of coefficients.
    allocation: str = "perceptual"

    def __post_init__(self) -> None:
        for name, least, most in (("window", 8, 4096), ("bits", 2, 16), ("minimum", 0, 4096)):
            if getattr(self, name) not in range(least, most + 1):
                raise SettingsError(
                    f"{name} must be from {least} to {most}, not {getattr(self, name)}"
                )
        if not 0 <= self.attention <= 1:
            raise SettingsError(f"attention must be from 0 to 1, not {self.attention:g}")
        if self.allocation not in ALLOCATIONS:
            raise SettingsError(f"allocation must be one of {', '.join(ALLOCATIONS)}")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Lengths are text such as "1mm" or "0.1%", or a number of metres.

    Give at most one aim: `tolerance`, `keep` (a share of the keys, 0 to 1) or `ratio`.
    """

    method: str = "keys"
    tolerance: Length | str | float | None = None
    keep: float | None = None
    ratio: float | None = None
    effort: str = "normal"
    shell: Length | str | float | None = None
    bones: Mapping[str, Length | str | float] = field(default_factory=dict)
    contacts: bool = True
    only_bones: Sequence[str] | None = None
    frame_range: tuple[float, float] | None = None
    keep_frames: Sequence[float] = ()
    perceptual: Perceptual = field(default_factory=Perceptual)
    foot_cleanup: bool = True
    # Each of these is for some methods only. None leaves the choice to the method.
    coder: str | None = None
    sampling: str | None = None
    interpolation: str | None = None
    codebook: str | PathLike[str] | None = None

    def __post_init__(self) -> None:
        if sum(aim is not None for aim in (self.tolerance, self.keep, self.ratio)) > 1:
            raise SettingsError("give only one of tolerance, keep and ratio")
        if self.effort not in EFFORTS:
            raise SettingsError(f"effort must be one of {', '.join(EFFORTS)}, not {self.effort!r}")
        if self.keep is not None and not 0 < self.keep <= 1:
            raise SettingsError(f"keep must be above 0% and at most 100%, not {self.keep * 100:g}%")
        if self.ratio is not None and not 1 <= self.ratio < math.inf:
            raise SettingsError(f"ratio must be at least 1, not {self.ratio:g}")
        if self.frame_range and not self.frame_range[0] < self.frame_range[1]:
            raise SettingsError("the frame range must end after it starts")
        _ = self.tolerance_length, self.shell_length, self.bone_lengths

    @property
    def aim(self) -> str:
        return "keep" if self.keep is not None else "ratio" if self.ratio else "tolerance"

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
