"""The names under which the export operators still know orders."""

from collections.abc import Sequence

from ...core.jobs import Job
from .orders import Order as PassRequest

__all__ = ["PassRequest", "with_sources"]


def with_sources(requests: Sequence[PassRequest]) -> Job[list[PassRequest]]:
    yield None
    return list(requests)
