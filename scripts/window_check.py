"""Drives the real window of a Blender executable, and takes the manual's screenshots.

    xvfb-run -a -s '-screen 0 1400x900x24' python3 scripts/window_check.py BLENDER ZIP

Needs X11, xdotool, ImageMagick and Tk with tkdnd. The zip is installed into a temporary folder.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from environments import CORE_PYTHONS, ROOT, environment

IMAGES = ROOT / "docs" / "images"
WALK = str(ROOT / "examples" / "walk.bvh")


def expect(condition: object, what: str) -> None:
    if not condition:
        sys.exit(f"Failed: {what}")
    print(f"ok: {what}", flush=True)


class Window:
    """Blender, with scripts/window_agent.py inside to set scenes up and say what it sees."""

    def __init__(self, blender: str, folder: Path) -> None:
        self._folder, self._asked = folder, 0
        agent = str(ROOT / "scripts" / "window_agent.py")
        command = [blender, "-p", "0", "0", "1400", "900", "--python", agent, "--", str(folder)]
        self._log = (folder / "log").open("w")
        self.process = subprocess.Popen(command, cwd=ROOT, stdout=self._log, stderr=self._log)

    def ask(self, request: str, *arguments: object) -> Any:
        self._asked += 1
        answer = self._folder / f"answer{self._asked}"
        (self._folder / "part").write_text(json.dumps([request, arguments]))
        (self._folder / "part").replace(self._folder / f"request{self._asked}")
        deadline = time.monotonic() + 120
        while not answer.exists():
            if time.monotonic() > deadline or self.process.poll() is not None:
                sys.exit(f"{self.log}\nBlender did not answer {request}")
            time.sleep(0.05)
        return json.loads(answer.read_text())

    @property
    def log(self) -> str:
        return (self._folder / "log").read_text()

    def wait_for(self, condition: Callable[[Any], object], what: str) -> Any:
        deadline = time.monotonic() + 90
        while not condition(state := self.ask("state")) and time.monotonic() < deadline:
            time.sleep(0.1)
        expect(condition(state), what)
        return state

    def send(self, *words: object) -> None:
        subprocess.run(["xdotool", *map(str, words)], check=True)
        time.sleep(0.4)

    def click(self, x: float, y: float) -> None:
        self.send(
            "mousemove", round(x) - 2, round(y), "sleep", 0.2, "mousemove", round(x), round(y)
        )
        self.send("click", 1)

    def click_in_panel(self, down: int, across: float = 0.45) -> None:
        left, top, width = self.ask("state")["sidebar"]
        self.click(left + across * width, top + down)

    def open_tab(self) -> None:
        left, top, width = self.ask("state")["sidebar"]
        for down in range(130, 400, 30):
            if self.ask("state")["tab"] != "Kinepack":
                self.click(left + width - 10, top + down)
        self.wait_for(lambda state: state["tab"] == "Kinepack", "the sidebar has a Kinepack tab")

    def drop(self, path: Path) -> None:
        """Drag a file from another program into the viewport."""
        source = subprocess.Popen(["wish", ROOT / "scripts" / "drag_source.tcl", path])
        try:
            self.send("sleep", 2, "mousemove", 150, 340, "sleep", 0.3, "mousedown", 1)
            for x in range(170, 500, 60):
                self.send("mousemove", x, 340)
            self.send("mouseup", 1, "sleep", 2)
        finally:
            source.terminate()
            source.wait()

    def picture(self, path: Path) -> None:
        self.send("mousemove", 300, 160, "sleep", 1.5)
        subprocess.run(["import", "-window", "root", "-strip", f"PNG24:{path}"], check=True)


# Pixels from the top of the sidebar: with a result,
COMPRESS, JUMP, SWITCH, SHOW_ERROR, DETAILS = 100, 222, 252, 277, 368
METHOD, QUALITY, POSES = 44, 191, 217  # without one,
VOLUMETRIC = 72  # and without an action.


def drive(window: Window, extra: Path) -> None:
    window.ask("set_up", WALK, 1)
    edge = window.ask("state")["lower_top"] - 1  # Drag the lower editor taller.
    window.send(
        "mousemove",
        500,
        edge,
        "sleep",
        0.3,
        "mousedown",
        1,
        "sleep",
        0.3,
        "mousemove",
        500,
        edge - 90,
    )
    window.send("mousemove", 500, edge - 190, "sleep", 0.3, "mouseup", 1)
    window.open_tab()
    window.picture(extra / "ready.png")
    window.click_in_panel(COMPRESS)
    state = window.wait_for(lambda state: state["report"], "a click compresses")
    window.picture(extra / "compressed.png")
    expect(
        state["report"]["keys_after"] < state["report"]["keys_before"] / 10,
        "to a tenth of the keys",
    )
    window.click_in_panel(JUMP)
    window.wait_for(
        lambda s: s["frame"] == s["report"]["worst_frame"], "the worst frame is a click away"
    )
    window.ask("show_curves", "LeftLeg")
    window.picture(IMAGES / "panel.png")
    window.click_in_panel(SWITCH, 0.25)
    window.wait_for(lambda state: not state["report"], "a click switches to the original")
    window.send("key", "ctrl+z")
    window.wait_for(lambda state: state["report"], "undo switches back")

    window.ask("set_up", WALK, 1, 0.03)
    window.click_in_panel(COMPRESS)
    window.wait_for(lambda state: state["report"], "a loose tolerance compresses")
    window.click_in_panel(SHOW_ERROR)
    window.wait_for(lambda state: state["overlay"], "the overlay comes on")
    window.click_in_panel(JUMP)
    window.click_in_panel(DETAILS)
    window.ask("hide_bones")
    window.picture(IMAGES / "overlay.png")
    window.click_in_panel(DETAILS)

    for name, interrupt in (
        ("Esc", lambda: window.send("key", "Escape")),
        ("undo", lambda: window.send("key", "ctrl+z")),
        ("deleting the rig", lambda: window.ask("delete_rig")),
        ("opening another file", lambda: window.ask("new_file")),
    ):
        window.ask("set_up", WALK, 40)
        window.click_in_panel(COMPRESS)
        window.wait_for(lambda state: (state["progress"] or 0) > 0.02, "a long take shows progress")
        if name == "Esc":
            window.picture(extra / "running.png")
        interrupt()
        state = window.wait_for(lambda state: state["progress"] is None, f"{name} cancels")
        expect(state["actions"] <= 1 and not state["report"], "and leaves nothing behind")
        if name == "Esc":
            expect(
                state["longest_pause"] < 1.5,
                f"the longest freeze was {state['longest_pause']:.2f} s",
            )

    window.ask("set_up", WALK, 1, 0.001, "WAVELET")
    window.open_tab()
    window.click_in_panel(COMPRESS)
    window.wait_for(lambda state: state["report"].get("file_bytes"), "Wavelet bakes an action")
    window.picture(extra / "wavelet.png")
    window.ask("delete_rig")
    window.picture(extra / "nothing.png")


def drive_tools(window: Window, extra: Path) -> None:
    window.ask("set_up", WALK, 1)
    window.ask("add_pop")
    window.click_in_panel(METHOD, 0.6)
    time.sleep(1)
    subprocess.run(["import", "-window", "root", str(extra / "methods.png")], check=True)
    window.send("key", "Escape")
    window.click_in_panel(POSES)
    window.click_in_panel(POSES + 57, 0.25)
    window.wait_for(lambda state: state["markers"], "key poses become markers")
    window.picture(extra / "poses.png")
    window.click_in_panel(POSES)

    window.click_in_panel(QUALITY)
    window.click_in_panel(QUALITY + 31)
    found = window.wait_for(lambda state: state["quality"], "a click analyses")["quality"]
    window.picture(extra / "analysed.png")
    window.click_in_panel(QUALITY + 153)
    window.wait_for(
        lambda state: abs(1000 * state["tolerance"] - found["suggested_tolerance_mm"]) < 1e-3,
        "a click applies the suggested tolerance",
    )
    window.click_in_panel(QUALITY + 178)
    window.wait_for(lambda state: state["frame"] == 200, "a click jumps to the glitch")
    window.click_in_panel(QUALITY)


def drive_drops(window: Window, folder: Path, extra: Path) -> None:
    python = environment("core", [".[test]"], CORE_PYTHONS)
    packed, acclaim = folder / "a walk.kpk", folder / "a walk.amc"
    for command in (("compress", WALK, "-o", packed), ("decompress", packed, "-o", acclaim)):
        subprocess.run([python.with_name("kinepack"), *command], check=True, capture_output=True)
    for path in (packed, acclaim):
        window.ask("new_file")
        window.drop(path)
        window.wait_for(
            lambda state: (state["objects"], state["actions"]) == (1, 1),
            f"a dropped {path.suffix} builds a rig",
        )
        window.drop(path)
        window.wait_for(
            lambda state: (state["objects"], state["actions"]) == (1, 2),
            "and goes onto a selected one",
        )
    window.picture(extra / "dropped.png")


def drive_volumetric(window: Window, scan: Path) -> None:
    python = environment("core", [".[test]"], CORE_PYTHONS)
    subprocess.run([python, ROOT / "scripts" / "synthetic_clouds.py", scan], check=True)
    window.ask("set_up_scan", str(scan))
    window.click_in_panel(VOLUMETRIC)
    window.click_in_panel(VOLUMETRIC + 131, 0.25)
    window.wait_for(lambda state: state["markers"] == 0, "a click tracks, and loses no frame")
    expect(window.ask("play_take", 20) > 5000, "the take plays as points")
    window.picture(IMAGES / "volumetric.png")


def check_commands(blender: str, archive: str, folder: Path) -> None:
    def run(*words: object) -> subprocess.CompletedProcess[str]:
        return subprocess.run([blender, *map(str, words)], cwd=ROOT, capture_output=True, text=True)

    batch = ("-b", "--python", ROOT / "scripts" / "batch.py", "--")
    missing = run(*batch, "--version")
    expect(
        missing.returncode == 1 and "not installed" in missing.stderr,
        "batch.py says how to install",
    )
    expect(run("--command", "extension", "validate", archive).returncode == 0, "the zip is valid")
    install = run("-c", "extension", "install-file", "-r", "user_default", "-e", archive)
    expect(install.returncode == 0, "the zip installs")
    for name, start in (("batch.py", batch), ("blender -c", ("-c", "kinepack"))):
        done = run(*start, "compress", WALK, "-o", folder / "out.blend", "--json")
        expect(done.returncode == 0 and '"keys_after"' in done.stdout, f"{name} compresses")
        statuses = [
            run(*start, "compress", "none.bvh", *more).returncode for more in (["-o", "a.kpk"], [])
        ]
        expect(statuses == [1, 2], f"{name} exits with 1 for bad input and 2 for wrong usage")
    done = run("-c", "kinepack", "compress", ROOT / "examples", "-o", folder / "all", "--to", "glb")
    expect(done.returncode == 0 and (folder / "all" / "walk.glb").exists(), "and takes a folder")


def main(blender: str, archive: str) -> None:
    extra = ROOT / "build" / "screenshots"
    for pictures in (IMAGES, extra):
        pictures.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        os.environ["BLENDER_USER_RESOURCES"] = str(folder / "user")
        check_commands(blender, str(Path(archive).absolute()), folder)
        window = Window(blender, folder)
        try:
            drive(window, extra)
            drive_tools(window, extra)
            drive_volumetric(window, folder / "scan")
            drive_drops(window, folder, extra)
            failed = "Traceback" in window.log
            expect(not failed, f"no traceback was printed{window.log * failed}")
        finally:
            window.process.terminate()
            window.process.wait()


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
