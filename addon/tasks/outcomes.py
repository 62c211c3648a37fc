"""The name under which the export operators still know an outcome."""

from .compression import Outcome

__all__ = ["Outcome"]
