"""The modal runner, driven by the events that a window would send."""

from contextlib import ExitStack
from types import SimpleNamespace

import bpy
import pytest
from motions import walk
from scenes import key_count, rig_from

from kinepack.addon.scene.bindings import active_binding
from kinepack.addon.scene.writing import scratch_copy
from kinepack.addon.tasks.orders import Order
from kinepack.addon.tasks.results import compress_and_write, put_in_place
from kinepack.addon.ui import running
from kinepack.addon.ui.running import JobOperator, Run
from kinepack.core.errors import KinepackError
from kinepack.core.settings import Settings

TIMER = SimpleNamespace(type="TIMER", value="NOTHING")


class Clicked(JobOperator):
    """Blender starts no modal operator without a window, so this one starts as a click would."""

    bl_label = "Job"

    def __init__(self, job):
        self.reports = []
        self._run = Run(job, [])
        self._timer = bpy.context.window_manager.event_timer_add(0.01)

    def report(self, kind, text):
        self.reports.append((*kind, text))

    def finish(self, context, drafts):
        put_in_place(drafts)

    def until_it_ends(self):
        while (answer := self.modal(bpy.context, TIMER)) == {"PASS_THROUGH"}:
            pass
        return answer


@pytest.fixture
def rig():
    return rig_from(walk(12, fps=30))


def compressing(rig):
    order = Order(active_binding(rig), Settings(tolerance="1cm", effort="fast"))
    return Clicked(compress_and_write([order], bpy.context.scene))


def test_a_click_runs_to_its_end(rig):
    keys = key_count(rig)
    assert compressing(rig).until_it_ends() == {"FINISHED"}
    assert key_count(rig) < keys and Run.current is None


def test_escape_cancels_and_other_input_passes_through(rig):
    clicked = compressing(rig)
    assert clicked.modal(bpy.context, SimpleNamespace(type="G", value="PRESS")) == {"PASS_THROUGH"}
    released = SimpleNamespace(type="ESC", value="RELEASE")
    assert clicked.modal(bpy.context, released) == {"PASS_THROUGH"}
    assert clicked.modal(bpy.context, SimpleNamespace(type="ESC", value="PRESS")) == {"CANCELLED"}
    assert clicked.reports == [("WARNING", "Cancelled")]
    assert len(bpy.data.actions) == 1 and Run.current is None


def test_closing_a_dialog_is_no_error_and_leaves_another_job_running(rig):
    clicked = compressing(rig)
    JobOperator().cancel(bpy.context)
    assert clicked.until_it_ends() == {"FINISHED"}


def test_an_error_ends_the_job_with_its_message():
    def failing():
        yield 0.5
        raise KinepackError("the rig is odd")

    clicked = Clicked(failing())
    assert clicked.until_it_ends() == {"CANCELLED"}
    assert clicked.reports == [("ERROR", "The rig is odd")] and Run.current is None


def test_a_slow_redraw_earns_a_long_slice_unless_the_user_is_at_work(monkeypatch):
    now = [0.0]
    clock = SimpleNamespace(monotonic=lambda: now[0], perf_counter=lambda: now[0])
    monkeypatch.setattr(running, "time", clock)

    def endless():
        while True:
            now[0] += 0.01
            yield None

    def slice_after_a_redraw(seconds):
        now[0] += seconds
        start = now[0]
        clicked.modal(bpy.context, TIMER)
        return now[0] - start

    clicked = Clicked(endless())
    assert slice_after_a_redraw(0.2) == pytest.approx(0.6, abs=0.02)
    assert slice_after_a_redraw(3) < 1.6  # Esc is not kept waiting for longer.
    clicked.modal(bpy.context, SimpleNamespace(type="G", value="PRESS"))
    assert slice_after_a_redraw(0.5) < 0.1
    clicked.cancel(bpy.context)


@pytest.mark.parametrize(("seconds", "is_finished"), [(0.08, False), (1.5, True)])
def test_only_a_short_slice_pauses_before_the_results_are_put_in_place(seconds, is_finished):
    job = Run((done for done in (0.5, 1)), [])
    job.step(seconds)
    assert job.finished == is_finished
    job.cancel()


def test_the_time_left_does_not_run_out_while_a_job_is_stalled():
    assert running.seconds_left(0.8, 8, stalled=0.5) == pytest.approx(1.7)
    assert running.seconds_left(0.8, 8, stalled=6) == pytest.approx(6)


def test_no_time_left_is_told_while_a_job_is_setting_up():
    assert running.seconds_left(0.05, 30, stalled=0) is None
    assert running.seconds_left(0.5, 0.2, stalled=0) is None


def test_undo_brings_no_scratch_action_back(rig):
    def with_scratch():
        with ExitStack() as scratch:
            scratch_copy(rig.animation_data.action, scratch)
            yield None

    job = Run(with_scratch(), [], in_background=True)
    job.step(0)
    for _ in range(2):
        bpy.ops.ed.undo_push()
    job.step()
    bpy.ops.ed.undo_push()
    bpy.ops.ed.undo()
    assert job.finished and len(bpy.data.actions) == 1
