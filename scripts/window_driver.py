"""A real Blender window under X11, with a mouse, a keyboard and a camera."""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from environments import ROOT

WIDTH, HEIGHT = 1400, 1100
PATIENCE = 180  # Seconds. Without a graphics card, Blender draws slowly.
# Parts of the window once it is laid out, as ImageMagick spells them.
WHOLE, SIDEBAR, LOWER = f"{WIDTH}x{HEIGHT}+0+0", "284x400+1116+80", f"{WIDTH}x304+0+772"
IN_VIEWPORT = (400, 300)
IMAGES, EXTRA = ROOT / "docs" / "images", ROOT / "build" / "screenshots"


def expect(condition: object, what: str) -> None:
    if not condition:
        sys.exit(f"Failed: {what}")
    print(f"ok: {what}", flush=True)


class Window:
    """Blender, with scripts/window_agent.py inside to set scenes up and say what it sees."""

    def __init__(self, blender: str, folder: Path) -> None:
        self.folder, self._asked = folder, 0
        agent = ROOT / "scripts" / "window_agent.py"
        place = ["-p", "0", "0", str(WIDTH), str(HEIGHT)]
        command = [blender, *place, "--python", str(agent), "--", str(folder)]
        with (folder / "log").open("w") as log:
            self.process = subprocess.Popen(command, cwd=ROOT, stdout=log, stderr=log)

    @property
    def log(self) -> str:
        return (self.folder / "log").read_text()

    def ask(self, request: str, *arguments: object) -> Any:
        """Call the agent's function of this name."""
        self._asked += 1
        answer = self.folder / f"answer{self._asked}"
        (self.folder / "part").write_text(json.dumps([request, arguments], default=str))
        (self.folder / "part").replace(self.folder / f"request{self._asked}")
        deadline = time.monotonic() + PATIENCE
        while not answer.exists():
            stopped = self.process.poll() is not None or "Traceback" in self.log
            if stopped or time.monotonic() > deadline:
                sys.exit(f"{self.log}\nBlender did not answer {request}")
            time.sleep(0.05)
        return json.loads(answer.read_text())

    def wait_for(self, condition: Callable[[Any], object], what: str) -> Any:
        """Fails once nothing has been running for a while."""
        deadline = time.monotonic() + 30
        while not condition(state := self.ask("state")) and time.monotonic() < deadline:
            if state["busy"]:
                deadline = time.monotonic() + 30
            time.sleep(0.3)
        expect(condition(state), what)
        self.ask("state")  # By then Blender has drawn what it just did.
        return state

    def send(self, *words: object) -> None:
        """Input for xdotool. Two answers later, Blender has handled it and drawn again."""
        subprocess.run(["xdotool", *map(str, words)], check=True)
        time.sleep(0.1)
        for _ in range(2):
            self.ask("state")

    def click(self, x: int, y: int) -> None:
        self.send("mousemove", x - 2, y, "sleep", 0.1, "mousemove", x, y)
        self.send("click", 1)

    def type_into(self, x: int, y: int, text: str) -> None:
        self.click(x, y)
        self.send("key", "ctrl+a", *(each.replace(".", "period") for each in text), "Return")

    def drag(self, start: tuple[int, int], end: tuple[int, int]) -> None:
        self.send("mousemove", *start)
        self.send("mousedown", 1)
        for share in (0.2, 0.6, 1):
            place = (round(a + share * (b - a)) for a, b in zip(start, end, strict=True))
            self.send("mousemove", *place)
        self.send("mouseup", 1)

    def lay_out(self) -> None:
        """The viewport with the Kinepack tab open, over a tall Dope Sheet."""
        for kind in ("PROPERTIES", "OUTLINER"):
            self.ask("close_area", kind)
        self.drag((500, 996), (500, 770))
        self.ask("lay_out")
        self.open_tab()

    def open_tab(self) -> None:
        for y in range(258, 130, -40):
            if self.ask("state")["tab"] != "Kinepack":
                self.click(WIDTH - 14, y)
        self.wait_for(lambda state: state["tab"] == "Kinepack", "the sidebar has a Kinepack tab")

    def drop(self, path: Path) -> None:
        """Drag a file from another program into the viewport."""
        source = subprocess.Popen(["wish", ROOT / "scripts" / "drag_source.tcl", path])
        try:
            # All at once, since Blender answers nothing while a file hovers over it.
            words = ["sleep", 4, "mousemove", 150, 340, "sleep", 0.5, "mousedown", 1]
            for x in range(170, 500, 60):
                words += ["mousemove", x, 340, "sleep", 0.5]
            self.send(*words, "mouseup", 1, "sleep", 2)
        finally:
            source.terminate()
            source.wait()

    def picture(self, path: Path, part: str = WHOLE, rest_mouse: bool = True) -> None:
        """Take a screenshot. With `rest_mouse` the mouse first leaves, so that no button is lit."""
        if rest_mouse:
            self.send("mousemove", *IN_VIEWPORT)
        self.send("sleep", 1)
        command = ["import", "-window", "root", "-crop", part, "+repage", "-strip"]
        subprocess.run([*command, f"PNG24:{path}"], check=True)

    def print_steps(self, what: str) -> None:
        """Say how long Kinepack has held the window since the last time, in CPU seconds."""
        steps = self.ask("take_steps")
        text = f"{what}: the longest step took {steps['own']:.2f} s"
        if "announced" in steps:
            text += f", and Blender's announced exporter {steps['announced']:.2f} s"
        if "first picture" in steps:
            text += f", the rough preview {steps['first picture']:.2f} s"
            text += f" and both previews {steps['preview']:.2f} s"
        print(text, flush=True)

    def workers(self) -> list[Path]:
        """The folders under /proc of Blender's child processes."""
        threads = Path(f"/proc/{self.process.pid}/task").glob("*/children")
        return [Path("/proc", child) for each in threads for child in each.read_text().split()]

    def close(self) -> None:
        self.process.terminate()
        self.process.wait()
