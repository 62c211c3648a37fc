"""Measures the wait after a click in a real window whose viewport is slow to draw."""

import re
from itertools import pairwise
from pathlib import Path
from statistics import mean

from window_driver import IN_VIEWPORT, Window, expect
from window_tutorial import COMPRESS

SLOW_REDRAW_SECONDS = (0.1, 0.5)
LAST_SECONDS = 2.0  # The time left is shown in whole seconds, so it is not judged below this.
Timeline = list[tuple[float, str]]  # When each slice of a job ended, and the status that it left.


def drive_slow_viewport(window: Window, path: Path) -> None:
    """Time a click against a script's call, on all actions of the rig in a .blend, .glb or .bvh."""
    window.ask({".blend": "set_up_file", ".glb": "set_up_model"}.get(path.suffix, "set_up"), path)
    window.ask("choose", "scope", "OBJECT")
    window.ask("hide_keys")
    window.ask("prefer", "cores", 1)  # The clock is the main thread's.
    window.ask("be_patient", True)
    window.ask("time_blocking_call")  # The first call also loads modules.
    blocking = [window.ask("time_blocking_call")]
    for redraw in SLOW_REDRAW_SECONDS:
        window.ask("slow_down_viewport", redraw)
        window.click(*COMPRESS)
        window.wait_for(lambda state: state["report"], "a click compresses")
        window.ask("slow_down_viewport", 0)
        timeline = window.ask("take_timeline")
        window.ask("revert_all")
        blocking.append(window.ask("time_blocking_call"))
        print(f"{path.name}, {redraw} s more for each redraw:")
        print_wait(timeline, mean(blocking[-2:]))

    window.ask("slow_down_viewport", SLOW_REDRAW_SECONDS[-1])
    window.ask("call", "compress_action", {})
    window.send("mousemove", *IN_VIEWPORT, "key", "Escape")
    state = window.wait_for(lambda state: not state["busy"], "Esc ends the job")
    expect(not state["report"], "before it has a result")
    window.ask("slow_down_viewport", 0)
    window.ask("be_patient", False)
    window.ask("prefer", "cores", 0)
    window.ask("hide_keys", False)


def print_wait(timeline: Timeline, blocking_seconds: float) -> None:
    """Print the whole time, the longest wait for Esc, and how true the time left was."""
    moments = [moment for moment, _ in timeline]
    total = moments[-1] - moments[0]
    print(f"  {total:.1f} s, {total / blocking_seconds:.2f} times a blocking call")
    longest = max(later - earlier for earlier, later in pairwise(moments))
    print(f"  Esc waits for at most {longest:.1f} s")
    ratios = []
    for moment, status in timeline:
        shown = re.search(r"(\d+) (s|min) left", status)
        left = moments[-1] - moment
        if shown and left >= LAST_SECONDS:
            ratios.append(int(shown[1]) * (60 if shown[2] == "min" else 1) / left)
    if ratios:
        print(f"  The time left is {min(ratios):.2f} to {max(ratios):.2f} times the true one")
