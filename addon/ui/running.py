"""Runs one job at a time from a timer, so that the window stays alive and Esc cancels."""

import math
import time
from bisect import bisect_left
from collections.abc import Callable
from typing import Any

import bpy
from bpy.app.handlers import persistent

from ...core.errors import KinepackError
from ...core.jobs import Job, run
from ..scene.isolation import take_down_scratch_scene
from ..tasks.announcements import announcement

# Work between two redraws: as long as Blender took for the last one, within these limits, so that
# a heavy scene does not starve the job. The piece that is under way then comes on top.
SLICE_SECONDS = (0.04, 0.09)
# The time left is told from either of these on: a share that is done, and seconds that have passed.
ESTIMATE_FROM = ((0.1, 1.0), (0.02, 10.0))
GONE = "Cancelled: the rig or its action was deleted"


class Run:
    """A job in progress. It changes nothing in the file until it ends."""

    current: "Run | None" = None

    def __init__(self, job: Job[Any], needs: list[Any], in_background: bool = False) -> None:
        """`needs` are the objects and actions whose deletion cancels it.

        One that is not `in_background` is the current one: the panel shows it and starts no other.
        """
        self._job, self._needs = job, needs
        self._in_scenes = [block for block in needs if getattr(block, "users_scene", ())]
        self.done, self.cancelled, self.finished = 0.0, "", False
        self.result: Any = None
        self._paused = time.monotonic()
        self._history = [(0.0, self._paused)]  # Each share done, and when it was reached.
        if not in_background:
            Run.current = self

    @property
    def status(self) -> str:
        """Such as: 40%, 12 s left."""
        if announcement():
            return announcement()
        left = seconds_left(self._history, time.monotonic())
        return f"{self.done:.0%}" + ("" if left is None else f", {duration_text(left)} left")

    def _advance(self, done: float | None) -> None:
        if done is not None and done > self.done:
            self.done = done
            self._history.append((done, time.monotonic()))

    def step(self, seconds: float | None = None) -> None:
        if seconds is None:
            seconds = min(max(time.monotonic() - self._paused, SLICE_SECONDS[0]), SLICE_SECONDS[1])
        if not (self.cancelled or self._intact()):
            self.cancel(GONE)
        deadline = time.perf_counter() + seconds
        try:
            while not self.cancelled:
                before = self.done
                self._advance(next(self._job))
                ending = before < 1 <= self.done  # Putting results in place needs a step to itself.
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
            take_down_scratch_scene()
            self._paused = time.monotonic()

    def cancel(self, why: str = "Cancelled") -> None:
        self.cancelled = self.cancelled or why
        self._job.close()
        self._step_down()

    def _step_down(self) -> None:
        if Run.current is self:
            Run.current = None

    def _intact(self) -> bool:
        try:
            present = all(block.name is not None for block in self._needs)
            return present and all(obj.users_scene for obj in self._in_scenes)
        except ReferenceError:
            return False


@persistent
def cancel_current(*_: Any) -> None:
    """Undo and loading a file replace all data, so nothing that the job holds is valid after."""
    if Run.current:
        Run.current.cancel("Cancelled by undo or by opening a file")


HANDLERS = (bpy.app.handlers.undo_pre, bpy.app.handlers.redo_pre, bpy.app.handlers.load_pre)


def seconds_left(history: list[tuple[float, float]], now: float) -> float | None:
    """At the pace of the latter half of what is done, since reading goes at a pace of its own."""
    done, reached = history[-1]
    if not any(done >= share and now - history[0][1] >= wait for share, wait in ESTIMATE_FROM):
        return None
    earlier, then = history[bisect_left(history, (done / 2, math.inf)) - 1]
    return (1 - done) * (reached - then) / (done - earlier) - (now - reached)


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
    _status = ""  # As the window shows it.

    def start(self, context: Any) -> tuple[Job[Any], list[Any]]:
        """The job, and the data-blocks that it needs."""
        raise NotImplementedError

    def finish(self, context: Any, result: Any) -> None:
        raise NotImplementedError

    def execute(self, context: Any) -> Any:
        context.window_manager.kinepack.preview = False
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
        if event.type == "ESC":
            self._run.cancel()
        elif event.type != "TIMER":
            return {"PASS_THROUGH"}
        try:
            self._run.step()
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
        if not self._run.finished:
            self._run.cancel()
        context.window_manager.event_timer_remove(self._timer)
        if context.workspace:
            context.workspace.status_text_set(None)

    def _fail(self, error: KinepackError) -> Any:
        self.report({"ERROR"}, sentence(error))
        return {"CANCELLED"}
