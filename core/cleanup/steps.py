"""What a clean-up is asked to do, and where."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..errors import SettingsError
from ..measure.bound import matching
from ..quality.limbs import ContactMark

MAX_STRENGTH = 10.0


@dataclass(frozen=True, kw_only=True)
class CleanupSteps:
    glitches: bool = True
    feet: bool = True
    denoise: bool = False
    strength: float = 1.0  # The noise is taken to be this many times what was measured.
    # Only the glitches that Analyze lists on these frames, and only those of this bone.
    frames: Sequence[int] | None = None
    bone: str | None = None
    # Only the curves of the bones, objects and shape keys that match change, on only these frames.
    only_bones: Sequence[str] | None = None
    frame_range: tuple[float, float] | None = None
    # These overrule the contacts that are found. A later mark overrules an earlier one.
    marks: Sequence[ContactMark] = ()
    only_last_mark: bool = False  # The feet stay as they are, except where the last mark lies.

    def __post_init__(self) -> None:
        if not (self.glitches or self.feet or self.denoise):
            raise SettingsError("give at least one step: glitches, feet or denoise")
        if self.chooses and not self.glitches:
            raise SettingsError("the glitches were turned off, so none can be chosen")
        if not 0 <= self.strength <= MAX_STRENGTH:
            raise SettingsError(
                f"strength must be from 0 to {MAX_STRENGTH:g}, not {self.strength:g}"
            )
        if self.frame_range and not self.frame_range[0] < self.frame_range[1]:
            raise SettingsError("the frame range must end after it starts")

    @property
    def chooses(self) -> bool:
        return self.frames is not None or self.bone is not None

    @property
    def is_aimed(self) -> bool:
        """Tell whether some bones or frames must stay as they are."""
        limits = (self.only_bones, self.frame_range)
        return self.chooses or self.only_last_mark or any(each is not None for each in limits)

    @property
    def frees_a_foot(self) -> bool:
        return self.only_last_mark and not self.marks[-1].planted

    @property
    def span(self) -> tuple[float, float]:
        """The first and the last frame that may change."""
        return self.frame_range or (-math.inf, math.inf)

    def for_names(self, names: Sequence[str]) -> "CleanupSteps":
        """Leave out the patterns that are meant for another action of the same file."""
        if self.only_bones is None:
            return self
        return replace(self, only_bones=[p for p in self.only_bones if matching(names, p)])
