"""Runs one job at a time from a timer, so that the window stays alive and Esc cancels."""

import time
from collections.abc import Callable
from typing import Any

import bpy
from bpy.app.handlers import persistent

from ...core.errors import KinepackError
from ...core.jobs import Job, run
from ..scene.evaluator import restore_scene

SLICE_SECONDS = 0.1  # Work between two redraws.
GONE = "Cancelled: the rig or its action was deleted"


class Run:
    """A job in progress. It changes nothing in the file until it ends."""

    current: "Run | None" = None

    def __init__(self, job: Job[Any], needs: list[Any]) -> None:
        """`needs` are the objects and actions whose deletion cancels it."""
        self._job, self._needs = job, needs
        self._in_scenes = [block for block in needs if getattr(block, "users_scene", ())]
        self.done, self.result, self.cancelled, self.finished = 0.0, None, "", False
        Run.current = self

    def step(self, seconds: float = SLICE_SECONDS) -> None:
        if not (self.cancelled or self._intact()):
            self.cancel(GONE)
        deadline = time.perf_counter() + seconds
        try:
            while not self.cancelled:
                self.done = next(self._job) or self.done
                if time.perf_counter() >= deadline:
                    break
        except StopIteration as end:
            self.result, self.finished, Run.current = end.value, True, None
        except ReferenceError:
            self.cancel("Cancelled: a part of the character was deleted")
        except BaseException:
            self.cancel("Failed")
            raise
        finally:
            restore_scene()

    def cancel(self, why: str = "Cancelled") -> None:
        self.cancelled = self.cancelled or why
        self._job.close()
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


def redraw(context: Any) -> None:
    for window in context.window_manager.windows:
        for area in window.screen.areas:
            area.tag_redraw()


def sentence(error: Exception) -> str:
    text = str(error)
    return text[:1].upper() + text[1:] if text.startswith(("the ", "give ", "keep ")) else text


class JobOperator:
    """Blocks when called from a script, and shows progress when clicked."""

    report: Callable[..., None]
    bl_label: str

    def start(self, context: Any) -> tuple[Job[Any], list[Any]]:
        """The job, and the data-blocks that it needs."""
        raise NotImplementedError

    def finish(self, context: Any, result: Any) -> None:
        raise NotImplementedError

    def execute(self, context: Any) -> Any:
        try:
            self.finish(context, run(self.start(context)[0]))
        except KinepackError as error:
            return self._fail(error)
        return {"FINISHED"}

    def invoke(self, context: Any, event: Any) -> Any:
        if bpy.app.background:
            return self.execute(context)
        try:
            self._run = Run(*self.start(context))
        except KinepackError as error:
            return self._fail(error)
        self._timer = context.window_manager.event_timer_add(0.01, window=context.window)
        context.window_manager.modal_handler_add(self)
        return {"RUNNING_MODAL"}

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
            redraw(context)
            if self._run.finished or self._run.cancelled:
                self.cancel(context)
        if self._run.finished:
            return {"FINISHED"}
        if self._run.cancelled:
            self.report({"WARNING"}, self._run.cancelled)
            return {"CANCELLED"}
        context.workspace.status_text_set(f"{self.bl_label}: {self._run.done:.0%}. Esc cancels")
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
