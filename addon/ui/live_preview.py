"""Live Preview: while it is on, a timer keeps the curves in step with the panel's settings.

A preview is taken out before saving and before undo, and comes back by itself afterwards. Any
operator of Kinepack's turns it off first.
"""

from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any

import bpy

from ...core.errors import KinepackError
from ...core.lengths import Length
from ..scene.bindings import Binding, active_binding
from ..tasks import previews, records
from ..tasks.hooks import Hooks
from ..tasks.orders import Order
from . import overlay
from .arguments import to_settings
from .properties import can_preview
from .running import Run, is_user_editing, redraw, sentence

IDLE_SECONDS = 0.03  # Between two looks at the settings.
# While the number is dragged, a rough update that has come this far is finished all the same.
WORTH_FINISHING = 0.5


@dataclass
class _Session:
    """One action with one set of settings, at whatever tolerance."""

    request: Order  # Without the tolerance.
    ground: previews.Groundwork | None = None
    run: Run | None = None
    tolerance: Length | None = None  # Of the preview that is on show or under way.
    is_rough: bool = False  # Each tolerance gets a rough preview first, and then a better one.
    failed_at: Length | None = None
    scratch: ExitStack = field(default_factory=ExitStack)  # Holds what the groundwork has made.


_sessions: list[_Session] = []


def is_working() -> bool:
    return any(session.run or session.is_rough for session in _sessions)


def switch(state: Any, context: Any) -> None:
    """Follows the panel's checkbox."""
    if state.preview:
        state.preview_note = ""
        overlay.hide()
        _hooks.attach()
        if not bpy.app.timers.is_registered(tick):
            bpy.app.timers.register(tick)
    elif bpy.app.timers.is_registered(tick):
        bpy.app.timers.unregister(tick)
        start_over()


def take_out(*_: Any) -> None:
    """Of the file. The groundwork stays, so the preview is soon back."""
    for session in _sessions:
        if session.run:
            session.run.cancel()
        session.run = session.tolerance = None
        session.is_rough = False
    # While Blender starts and registers add-ons, it has no file yet.
    if hasattr(bpy.data, "actions") and previews.all_previews():
        overlay.hide()
        if notes := previews.remove_previews():
            state = _context().window_manager.kinepack
            state.preview, state.preview_note = False, notes[0]


def start_over(*_: Any) -> None:
    take_out()
    while _sessions:
        _sessions.pop().scratch.close()


def turn_off(*_: Any) -> None:
    """An undo step or an autosave may hold a preview, which is taken out here too."""
    for manager in getattr(bpy.data, "window_managers", ()):
        manager.kinepack.preview = False
    start_over()


# They stay on when the preview is turned off, since an undo step may still hold one.
_hooks = Hooks(
    save_pre=take_out,
    undo_pre=start_over,
    undo_post=start_over,
    redo_pre=start_over,
    redo_post=start_over,
    load_pre=turn_off,
)


def _context() -> Any:
    return bpy.context


def tick() -> float | None:
    """Returns the seconds until the next tick."""
    context = _context()
    state = context.window_manager.kinepack
    if is_user_editing(context):
        return IDLE_SECONDS
    was = is_working(), state.preview_note
    try:
        _keep_up(context)
    except KinepackError as error:
        take_out()
        state.preview_note = sentence(error)
    if was != (is_working(), state.preview_note):
        redraw(context, only_sidebars=True)
    if not state.preview:
        return None
    return 0.0 if is_working() else IDLE_SECONDS


def _keep_up(context: Any) -> None:
    wanted = _wanted(context)
    edited = any(records.is_edited(each, quick=True) for each in previews.all_previews())
    if wanted is None or edited:
        start_over()
        return
    tolerance = wanted.settings.tolerance_length
    # The default shell follows the kind of tolerance, and the groundwork follows the shell.
    rest = replace(wanted.settings, tolerance=None, shell=wanted.settings.shell_length)
    request = replace(wanted, settings=rest)
    if not _sessions or _sessions[0].request != request:
        start_over()
        _sessions.append(_Session(request))
    session, binding = _sessions[0], wanted.binding
    if tolerance == session.failed_at:
        return

    if session.ground is None:
        needs = [binding.object, binding.action]
        job = previews.lay_groundwork(wanted, context.scene, session.scratch)
        session.run = session.run or Run(job, needs, in_background=True)
    elif tolerance != session.tolerance:
        if session.run and not (session.is_rough and session.run.done >= WORTH_FINISHING):
            session.run.cancel()
        if not session.run or session.run.cancelled:
            _start_update(session, binding, tolerance, rough=True)
    elif session.is_rough and not session.run:
        _start_update(session, binding, tolerance, rough=False)
    try:
        _work(session, context)
    except KinepackError:
        session.ground, session.failed_at = None, tolerance
        raise


def _start_update(session: _Session, binding: Binding, tolerance: Length, rough: bool) -> None:
    assert session.ground is not None
    update = previews.update(session.ground, tolerance, binding.action, rough)
    session.run = Run(update, [binding.object, binding.action], in_background=True)
    session.tolerance = tolerance
    session.is_rough = rough


def _wanted(context: Any) -> Order | None:
    """What Compress Action would be asked for. Its action is the one that a preview stands for."""
    obj, settings = context.view_layer.objects.active, context.scene.kinepack
    binding = active_binding(obj)
    if binding is None or obj.mode == "EDIT" or not can_preview(settings):
        return None
    if binding.action.kinepack.preview and binding.action.kinepack.original:
        binding = replace(binding, action=binding.action.kinepack.original)
    return Order(binding, to_settings(settings, binding, context.scene))


def _work(session: _Session, context: Any) -> None:
    run = session.run
    if run is None:
        return
    run.step()
    if run.cancelled:
        start_over()
    elif run.finished and session.ground is None:
        session.ground, session.run = run.result, None
        _keep_up(context)
    elif run.finished:
        session.run, session.failed_at = None, None
        context.window_manager.kinepack.preview_note = ""
        overlay.show(run.result)
        redraw(context)
