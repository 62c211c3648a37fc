"""Measures a result again in the background, once an edit of it has settled.

The panel and the overlay ask for a measurement as they draw. They get one only while it is true.
"""

import time
from dataclasses import dataclass
from typing import Any

import bpy

from ...core.errors import KinepackError
from ..scene.bindings import Binding, active_binding
from ..tasks import records
from ..tasks.checksums import curves_checksum
from ..tasks.comparison import Comparison, compare
from ..tasks.unkeyed import keeping_unkeyed_values
from .running import Run, is_user_busy, redraw, sentence

SETTLE_SECONDS = 0.6  # How long the curves must have stayed the same.
POLL_SECONDS = 0.2
MAX_KEPT = 8  # Measurements, so that undo and switching between rigs find theirs again.
Stamp = tuple[int, str, str]  # A result's identity, its checksum and that of its original.


@dataclass(frozen=True)
class Measurement:
    """A comparison of a result with its reference, or the reason why there is none."""

    comparison: Comparison | None = None
    problem: str = ""


@dataclass
class _Wish:
    """A measurement that is waiting or under way."""

    object_name: str
    stamp: Stamp
    since: float
    run: Run | None = None


_measured: dict[Stamp, Measurement] = {}
_wishes: list[_Wish] = []


def stamp_of(result: Any) -> Stamp:
    """A value that changes with any edit of a result or of its original."""
    original = result.kinepack.original
    checksums = (curves_checksum(each, quick=True) if each else "" for each in (result, original))
    return (result.session_uid, next(checksums), next(checksums))


def known(result: Any) -> Measurement | None:
    """The measurement of a result as it is now, if there is one."""
    return _measured.get(stamp_of(result))


def ask(obj: Any) -> Measurement | None:
    """The measurement of an object's result. If there is none, one is started soon."""
    result = _result_on(active_binding(obj))
    if result is None:
        return None
    measurement = known(result)
    if measurement is None and all(wish.object_name != obj.name for wish in _wishes):
        _wishes.append(_Wish(obj.name, stamp_of(result), time.monotonic()))
    if _wishes and not bpy.app.timers.is_registered(tick):
        bpy.app.timers.register(tick, first_interval=POLL_SECONDS)
    return measurement


def _result_on(binding: Binding | None) -> Any:
    if binding is None or binding.action.kinepack.preview:
        return None
    return records.result_of(binding.action)


def stop() -> None:
    """Drop all that is under way, and all that has been measured."""
    while _wishes:
        _drop_first()
    _measured.clear()
    if bpy.app.timers.is_registered(tick):
        bpy.app.timers.unregister(tick)


def _drop_first() -> None:
    if run := _wishes.pop(0).run:
        run.cancel()


def tick() -> float | None:
    """Work on the oldest wish. Returns the seconds until the next tick, or None at the end."""
    if not _wishes:
        return None
    context: Any = bpy.context
    wish = _wishes[0]
    binding = active_binding(context.view_layer.objects.get(wish.object_name))
    result = _result_on(binding)
    if binding is None or result is None or known(result):
        _drop_first()
        redraw(context)
    elif stamp_of(result) != wish.stamp or (wish.run and wish.run.cancelled):
        _drop_first()
        _wishes.append(_Wish(wish.object_name, stamp_of(result), time.monotonic()))
    elif time.monotonic() - wish.since >= SETTLE_SECONDS and not _must_wait(context, binding):
        _work(wish, binding, context)
        return 0.0
    return POLL_SECONDS


def _must_wait(context: Any, binding: Binding) -> bool:
    is_previewing = context.window_manager.kinepack.preview
    return bool(
        Run.current or is_previewing or is_user_busy(context) or binding.object.mode == "EDIT"
    )


def _work(wish: _Wish, binding: Binding, context: Any) -> None:
    if wish.run is None:
        needs = [binding.object, binding.action]
        wish.run = Run(compare(binding, context.scene), needs, in_background=True)
    try:
        with keeping_unkeyed_values(binding, context.view_layer):
            wish.run.step()
    except KinepackError as error:
        _keep(wish.stamp, Measurement(problem=sentence(error)))
    if wish.run.finished:
        _keep(wish.stamp, Measurement(wish.run.result))


def _keep(stamp: Stamp, measurement: Measurement) -> None:
    _measured[stamp] = measurement
    if len(_measured) > MAX_KEPT:
        del _measured[next(iter(_measured))]
