"""Lengths as users write them: 1mm, 0.5cm, or 0.1% of the rig's size."""

import math
import re
from dataclasses import dataclass

from .arguments import as_number
from .errors import SettingsError

_METRES = {"um": 1e-6, "µm": 1e-6, "mm": 1e-3, "cm": 1e-2, "m": 1.0, "in": 0.0254, "ft": 0.3048}
_LENGTH = re.compile(r"\s*([+-]?[0-9]*[.,]?[0-9]+(?:e[+-]?[0-9]+)?)\s*(\S*)\s*")
SHORTEST, LONGEST = 1e-15, 1e12  # Beyond these, squares and quotients of lengths overflow.


@dataclass(frozen=True)
class Length:
    """Metres, or a share of the rig's size."""

    amount: float
    relative: bool = False

    @classmethod
    def of(cls, value: "Length | str | float", what: str) -> "Length":
        """A positive length from text or from a number of metres. `what` names it in errors."""
        if isinstance(value, str):
            match = _LENGTH.fullmatch(value.lower())
            if not match:
                raise SettingsError(f"{what} must be a length such as 1mm or 0.1%, not {value!r}")
            amount, unit = float(match[1].replace(",", ".")), match[2]
            if amount > 0 and unit != "%" and unit not in _METRES:
                raise SettingsError(f"{what} needs a unit (mm, cm, m, in or %), not {value!r}")
            length = cls(amount / 100, True) if unit == "%" else cls(amount * _METRES.get(unit, 1))
        else:
            length = value if isinstance(value, Length) else cls(float(as_number(value, what)))
        if not 0 < length.amount < math.inf:
            raise SettingsError(f"{what} must be above zero, not {value}")
        if not SHORTEST <= length.amount <= LONGEST:
            raise SettingsError(
                f"{what} is far too {'large' if length.amount > 1 else 'small'}: {value}"
            )
        return length

    def in_units(self, size: float, metres_per_unit: float) -> float:
        return self.amount * size if self.relative else self.amount / metres_per_unit

    def __str__(self) -> str:
        return f"{self.amount * 100:.4g}%" if self.relative else f"{self.amount * 1000:.4g} mm"
