"""Runs one job at a time from a timer, so that the window stays alive and Esc cancels."""

import math
import time
from collections.abc import Callable
from typing import Any, ClassVar

import bpy

from ...core.errors import KinepackError
from ...core.jobs import Job, run
from ..scene.isolation import take_down_scratch_scene
from ..scene.writing import discard
from ..tasks.announcements import announcement
from ..tasks.hooks import Hooks

# The work between two redraws while the user is doing something. The piece that is under way when
# this time is up comes on top.
SHORT_SLICE_SECONDS = 0.08
# While the user only waits, a job works this many times as long as Blender took for the last
# redraw. Blender reads the keyboard only between slices, and redraws after each one that has posed
# a character. So longer slices would make Esc slower, and shorter ones the whole job.
WORK_PER_REDRAW = 3
MAX_SLICE_SECONDS = 1.5
QUIET_SECONDS = 2.0  # After this long without a key or a click, the user is taken to be waiting.
# The time left is told once this share is done, and these seconds have passed. Before that, jobs
# differ too much in what they spend on reading and setting up.
ESTIMATE_FROM_SHARE = 0.15
ESTIMATE_FROM_SECONDS = 1.0
# Progress leaves room for repairs that most fits do not need. About this much of the rest is run.
USUALLY_NEEDED = 0.85
GONE = "Cancelled: the rig or its action was deleted"
# Operators that hold on to keys while the mouse moves, and those that move the view or the frame.
_EDITING = ("TRANSFORM_OT", "GRAPH_OT", "ACTION_OT", "POSE_OT", "POSELIB_OT", "NLA_OT")
_LOOKING = ("VIEW3D_OT", "VIEW2D_OT", "ANIM_OT")
# The identities of actions that jobs made for their own use. An undo step may hold them still.
_scratch_actions: set[int] = set()


class Run:
    """A job in progress. It changes nothing in the file until it ends."""

    current: "Run | None" = None
    under_way: ClassVar[list["Run"]] = []

    def __init__(self, job: Job[Any], needs: list[Any], in_background: bool = False) -> None:
        """`needs` are the objects and actions whose deletion cancels it.

        One that is not `in_background` is the current one: the panel shows it and starts no other.
        """
        self._job, self._needs = job, needs
        self._in_scenes = [block for block in needs if getattr(block, "users_scene", ())]
        self.done, self.cancelled, self.finished = 0.0, "", False
        self.result: Any = None
        self._started = time.monotonic()
        self._advanced = self._started  # When `done` last grew.
        self._paused = self._started
        self._made: set[int] = set()  # The identities of the actions that it has added.
        Run.under_way.append(self)
        _while_running.attach()
        if not in_background:
            Run.current = self

    @property
    def status(self) -> str:
        """Such as: 40%, 12 s left."""
        if announcement():
            return announcement()
        stalled = time.monotonic() - self._advanced
        left = seconds_left(self.done, self._advanced - self._started, stalled)
        return f"{self.done:.0%}" + ("" if left is None else f", {duration_text(left)} left")

    def _advance(self, done: float | None) -> None:
        if done is not None and done > self.done:
            self.done = done
            self._advanced = time.monotonic()

    def patient_slice(self) -> float:
        """The seconds to work next, for a user who is only waiting."""
        redraw_seconds = time.monotonic() - self._paused
        return min(max(WORK_PER_REDRAW * redraw_seconds, SHORT_SLICE_SECONDS), MAX_SLICE_SECONDS)

    def step(self, seconds: float = SHORT_SLICE_SECONDS) -> None:
        """Work for about this long, and then leave the file as the user has it."""
        if not (self.cancelled or self._intact()):
            self.cancel(GONE)
        deadline = time.perf_counter() + seconds
        earlier = _action_identities()
        try:
            while not self.cancelled:
                before = self.done
                self._advance(next(self._job))
                # Putting results in place would make a short slice a long one, so it gets its own.
                ending = before < 1 <= self.done and seconds <= SHORT_SLICE_SECONDS
                if ending or time.perf_counter() >= deadline or announcement():
                    break
        except StopIteration as end:
            self.result, self.finished = end.value, True
            self._step_down()
        except ReferenceError:
            self.cancel("Cancelled: a part of the character was deleted")
        except BaseException:
            self.cancel("Failed")
            raise
        finally:
            self._paused = time.monotonic()
            take_down_scratch_scene()
            self._made |= _action_identities() - earlier

    def cancel(self, why: str = "Cancelled") -> None:
        self.cancelled = self.cancelled or why
        self._job.close()
        self._step_down()

    def _step_down(self) -> None:
        if Run.current is self:
            Run.current = None
        if self in Run.under_way:
            Run.under_way.remove(self)
            _scratch_actions.update(self._made - _action_identities())
        if _scratch_actions:
            _after_undo.attach()
        if not Run.under_way:
            _while_running.detach()

    def _intact(self) -> bool:
        try:
            present = all(block.name is not None for block in self._needs)
            return present and all(obj.users_scene for obj in self._in_scenes)
        except ReferenceError:
            return False


def cancel_all(*_: Any) -> None:
    """Undo and loading a file replace all data, so nothing that a job holds is valid after."""
    for each in list(Run.under_way):
        each.cancel("Cancelled by undo or by opening a file")


def _action_identities() -> set[int]:
    return {action.session_uid for action in getattr(bpy.data, "actions", ())}


def _discard_scratch_actions(*_: Any) -> None:
    discard([a for a in bpy.data.actions if a.session_uid in _scratch_actions and not a.users])


_while_running = Hooks(undo_pre=cancel_all, redo_pre=cancel_all, load_pre=cancel_all)
_after_undo = Hooks(
    undo_post=_discard_scratch_actions,
    redo_post=_discard_scratch_actions,
    load_pre=lambda *_: _scratch_actions.clear(),
)


def is_user_editing(context: Any) -> bool:
    """Whether a tool holds on to keys or bones, or a render reads them."""
    return _is_modal(context, _EDITING) or bpy.app.is_job_running("RENDER")


def is_user_busy(context: Any) -> bool:
    """Whether the user is editing, moving the view or playing the animation."""
    is_playing = any(each.screen.is_animation_playing for each in context.window_manager.windows)
    return is_playing or is_user_editing(context) or _is_modal(context, _LOOKING)


def _is_modal(context: Any, prefixes: tuple[str, ...]) -> bool:
    running = (each for window in context.window_manager.windows for each in window.modal_operators)
    return any(each and each.bl_idname.startswith(prefixes) for each in running)


def seconds_left(done: float, seconds: float, stalled: float) -> float | None:
    """The time left if the share `done` took `seconds`, or None if it is too early to tell.

    A job that has since shown no progress for `stalled` seconds is taken to need at least that
    long again, as when a fit needs more repair than most.
    """
    if done < ESTIMATE_FROM_SHARE or seconds + stalled < ESTIMATE_FROM_SECONDS:
        return None
    return max(USUALLY_NEEDED * seconds * (1 - done) / done, stalled)


def duration_text(seconds: float) -> str:
    """Rounded as far as a guess deserves."""
    if seconds < 20:
        return f"{max(round(seconds), 1)} s"
    return f"{5 * round(seconds / 5)} s" if seconds < 90 else f"{round(seconds / 60)} min"


def redraw(context: Any, only_sidebars: bool = False) -> None:
    for window in context.window_manager.windows:
        for area in window.screen.areas:
            for region in area.regions:
                if region.type == "UI" or not only_sidebars:
                    region.tag_redraw()


def sentence(error: Exception) -> str:
    text = str(error)
    return text[:1].upper() + text[1:] if text.startswith(("the ", "give ", "keep ")) else text


class JobOperator:
    """Blocks when called from a script, and shows progress when clicked.

    A click may lead through a file browser or a dialog, which end by calling `execute`.
    """

    report: Callable[..., None]
    bl_label: str
    options: Any
    _timer: Any = None  # It steps the job, once there is one.
    _status = ""  # As the window shows it.
    _last_input = -math.inf  # When the user last pressed a key or a button.

    def start(self, context: Any) -> tuple[Job[Any], list[Any]]:
        """The job, and the data-blocks that it needs."""
        raise NotImplementedError

    def finish(self, context: Any, result: Any) -> None:
        raise NotImplementedError

    def execute(self, context: Any) -> Any:
        context.window_manager.kinepack.preview = False
        for other in [each for each in Run.under_way if each is not Run.current]:
            other.cancel()  # Its scratch actions must not be taken for the user's.
        try:
            if bpy.app.background or not self.options.is_invoke:
                self.finish(context, run(self.start(context)[0]))
                return {"FINISHED"}
            self._run = Run(*self.start(context))
        except KinepackError as error:
            return self._fail(error)
        self._timer = context.window_manager.event_timer_add(0.01, window=context.window)
        context.window_manager.modal_handler_add(self)
        return {"RUNNING_MODAL"}

    def invoke(self, context: Any, event: Any) -> Any:
        return self.execute(context)

    def modal(self, context: Any, event: Any) -> Any:
        # Only the release arrives of an Esc that has closed a menu or cancelled a tool.
        if event.type == "ESC" and event.value == "PRESS":
            self._run.cancel()
        elif event.type != "TIMER":
            if event.value == "PRESS":
                self._last_input = time.monotonic()
            return {"PASS_THROUGH"}
        is_waiting = time.monotonic() - self._last_input > QUIET_SECONDS
        is_waiting &= not is_user_busy(context)
        try:
            self._run.step(self._run.patient_slice() if is_waiting else SHORT_SLICE_SECONDS)
            if self._run.finished:
                self.finish(context, self._run.result)
        except KinepackError as error:
            return self._fail(error)
        finally:
            ended = self._run.finished or bool(self._run.cancelled)
            if ended:
                redraw(context)
                self.cancel(context)
        if self._run.finished:
            return {"FINISHED"}
        if self._run.cancelled:
            self.report({"WARNING"}, self._run.cancelled)
            return {"CANCELLED"}
        if (status := self._run.status) != self._status:
            self._status = status
            context.workspace.status_text_set(f"{self.bl_label}: {status}. Esc cancels")
            redraw(context, only_sidebars=True)
        return {"PASS_THROUGH"}

    def cancel(self, context: Any) -> None:
        """End the job. Blender also calls this for a dialog that was closed before any began."""
        if self._timer is None:
            return
        if not self._run.finished:
            self._run.cancel()
        context.window_manager.event_timer_remove(self._timer)
        if context.workspace:
            context.workspace.status_text_set(None)

    def _fail(self, error: KinepackError) -> Any:
        self.report({"ERROR"}, sentence(error))
        return {"CANCELLED"}
