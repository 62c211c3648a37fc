"""How finely the points of a take are stored."""

from dataclasses import dataclass

from ..errors import SettingsError
from ..lengths import Length

DEFAULT_RESIDUALS = 0.25


@dataclass(frozen=True)
class Detail:
    residuals: float = DEFAULT_RESIDUALS  # The level, from 0 to 1.
    tolerance: Length | None = None  # With one, each cloud is stored as voxels instead.

    @classmethod
    def of(cls, residuals: float | None, tolerance: Length | str | float | None) -> "Detail":
        """From what a user gave, which may be neither."""
        if tolerance is not None:
            if residuals is not None:
                raise SettingsError("give either residuals or a tolerance, not both")
            return cls(0, Length.of(tolerance, "the tolerance"))
        if residuals is None:
            return cls()
        if not 0 <= residuals <= 1:
            raise SettingsError(
                f"residuals must be from 0% to 100%, not {100 * residuals:g}%; "
                "for a higher quality, give a tolerance instead"
            )
        return cls(residuals)

    @property
    def needs_every_cloud(self) -> bool:
        return self.residuals > 0 or self.tolerance is not None
