"""Lets a job warn of a call into Blender that cannot be interrupted, such as its exporter."""

from ...core.jobs import Job

_pending: list[str] = []


def announce(text: str) -> Job[None]:
    """Pause until the window has shown `text`. The long call comes right after."""
    _pending.append(text)
    try:
        yield None
    finally:
        _pending.remove(text)


def announcement() -> str:
    """What the paused job is about to do, or ""."""
    return _pending[-1] if _pending else ""
