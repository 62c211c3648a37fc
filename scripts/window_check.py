"""Drives the real window of a Blender executable, and takes the docs' screenshots.

    xvfb-run -a -s '-screen 0 1400x1100x24' python3 scripts/window_check.py BLENDER ZIP

Needs Linux, xdotool, ImageMagick and Tk with tkdnd. The zip is installed into a temporary folder.
It also prints the longest time for which a step of Kinepack's held the window.
"""

import argparse
import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from environments import CORE_PYTHONS, ROOT, environment
from window_driver import EXTRA, IMAGES, IN_VIEWPORT, Window, expect
from window_tutorial import COMPRESS, drive_rigify, drive_tutorial, export
from window_waiting import drive_slow_viewport

WALK = ROOT / "examples" / "walk.bvh"
# Places in the window: in the sidebar of a rig without an action, and in the Graph Editor.
VOLUMETRIC, TRACK = (1180, 190), (1180, 372)
GRAPH_KEY_MENU, GRAPH_COMPRESS_KEYS = (272, 787), (340, 743)
IN_DIALOG = (700, 600)


def drive_interruptions(window: Window) -> None:
    """Quitting comes last, and ends the window."""

    def press(key: str) -> None:
        window.send("mousemove", *IN_VIEWPORT, "key", key)

    def quit_blender() -> None:
        subprocess.run(["xdotool", "key", "ctrl+q"], check=True)
        window.process.wait(60)

    window.ask("clear")
    window.ask("hide_keys")
    window.ask("save", window.folder / "empty.blend")
    interruptions: dict[str, Callable[[], object]] = {
        "Esc": lambda: press("Escape"),
        "undo": lambda: press("ctrl+z"),
        "deleting the rig": lambda: window.ask("delete_rig"),
        "opening another file": lambda: window.ask("open_file", window.folder / "empty.blend"),
        "quitting": quit_blender,
    }
    for name, interrupt in interruptions.items():
        window.ask("set_up", WALK, 30)
        window.ask("call", "compress_action", {})
        window.wait_for(lambda _: window.workers(), "a long take starts a worker")
        workers = window.workers()
        if name == "Esc":
            window.wait_for(lambda state: "left" in state["progress"], "and shows the time left")
            window.picture(EXTRA / "running.png")
            window.print_steps("A long take")
        interrupt()
        if name != "quitting":
            state = window.wait_for(lambda state: not state["progress"], f"{name} cancels")
            expect(len(state["actions"]) <= 1 and not state["report"], "and leaves nothing behind")
        time.sleep(0.5)
        expect(not any(each.exists() for each in workers), f"{name} ends the workers")


def drive_tools(window: Window) -> None:
    window.ask("set_up", WALK)
    window.ask("add_pop")
    window.ask("call", "analyze", {})
    found = window.wait_for(lambda state: state["quality"], "Analyze ends")["quality"]
    expect([glitch["frame"] for glitch in found["glitches"]] == [200], "and finds the pop")
    window.ask("call", "key_poses", {"result": "ACTION"})
    window.wait_for(lambda s: s["markers"] and s["report"], "Block Action marks and measures")
    window.picture(EXTRA / "blocked.png")
    window.ask("choose", "method", "WAVELET")
    window.ask("call", "compress_action", {})
    window.wait_for(lambda state: state["report"].get("file_bytes"), "Wavelet bakes an action")
    window.picture(EXTRA / "small-file.png")
    window.print_steps("Analyze, Block Action and Wavelet")


def drive_dialogs(window: Window) -> None:
    """Open each file dialog and close it with Esc, which must do nothing."""
    window.ask("set_up", WALK)
    window.ask("choose", "aim", "LENGTH")
    for name in ("export_glb", "export_fbx", "export_kpk", "import_kpk", "import_amc"):
        window.ask("call", name, {})
        window.wait_for(lambda state: state["windows"] == 2, f"{name} opens a dialog")
        window.send("mousemove", *IN_DIALOG)
        window.picture(EXTRA / f"{name}.png", rest_mouse=False)
        window.send("key", "Escape")
        window.wait_for(lambda state: state["windows"] == 1 and not state["busy"], "Esc closes it")


def drive_graph_editor(window: Window) -> None:
    """Only the curves that the editor lists are compressed, though all keys are selected."""
    window.ask("set_up", WALK)
    window.ask("select_bones", "LeftLeg")
    window.ask("show_curves")
    for place in (GRAPH_KEY_MENU, GRAPH_COMPRESS_KEYS):
        window.click(*place)
    window.send("key", "Return")
    report = window.wait_for(lambda state: state["report"], "the Graph Editor compresses")["report"]
    (passes,) = report["passes"].values()
    expect(all("LeftLeg" in path for path, _ in passes[0]["curves"]), "one bone's curves")
    window.picture(EXTRA / "graph-editor.png")
    window.ask("show_keys")


def drive_drops(window: Window) -> None:
    python = environment("core", [".[test]"], CORE_PYTHONS)
    packed, acclaim = window.folder / "a walk.kpk", window.folder / "a walk.amc"
    for command in (("compress", WALK, "-o", packed), ("decompress", packed, "-o", acclaim)):
        subprocess.run([python.with_name("kinepack"), *command], check=True, capture_output=True)
    for path in (packed, acclaim):
        window.ask("clear")
        window.drop(path)
        window.wait_for(lambda s: s["playing"] and not s["progress"], f"{path.name} builds a rig")
        window.drop(path)
        state = window.wait_for(lambda s: len(s["actions"]) == 2 and not s["progress"], "again")
        expect(state["objects"] == 1, "it goes onto the selected rig")


def drive_volumetric(window: Window) -> None:
    python, scan = environment("core", [".[test]"], CORE_PYTHONS), window.folder / "scan"
    subprocess.run([python, ROOT / "scripts" / "synthetic_clouds.py", scan], check=True)
    window.ask("set_up_scan", scan)
    window.click(*VOLUMETRIC)
    window.click(*TRACK)
    window.wait_for(lambda state: state["markers"] == 0, "a click tracks, and loses no frame")
    window.print_steps("Track")
    expect(window.ask("play_take", 20) > 5000, "the take plays as points")
    window.picture(IMAGES / "volumetric.png")


def drive_model(window: Window, model: Path) -> None:
    """All the actions of a game character."""
    window.ask("set_up_model", model)
    count = len(window.ask("state")["actions"])
    window.ask("choose", "scope", "OBJECT")
    window.click(*COMPRESS)
    window.wait_for(lambda state: state["report"], f"{count} actions are compressed")
    window.print_steps("Compress All of This Rig")
    window.picture(EXTRA / "model.png")
    window.ask("call", "apply", {"scope": "FILE"})
    window.wait_for(lambda state: len(state["actions"]) == count, "and applied")
    window.print_steps("Apply All")
    window.ask("save", window.folder / "model.blend")
    export(window)


def check_commands(blender: str, archive: Path, folder: Path) -> None:
    """Also installs the zip."""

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


PARTS = {
    "tutorial": drive_tutorial,
    "tools": drive_tools,
    "dialogs": drive_dialogs,
    "graph": drive_graph_editor,
    "volumetric": drive_volumetric,
    "drops": drive_drops,
    "interruptions": drive_interruptions,
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("blender")
    parser.add_argument("zip", type=Path)
    parser.add_argument("--only", choices=list(PARTS), nargs="*", default=list(PARTS))
    parser.add_argument("--model", type=Path, help="a .glb with many actions, to time as well")
    parser.add_argument("--rigify", type=Path, help="a .blend of a Rigify human who walks")
    parser.add_argument(
        "--wait", type=Path, nargs="+", default=[], help="files to time with a slow viewport"
    )
    options = parser.parse_args()
    EXTRA.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as name:
        os.environ["BLENDER_USER_RESOURCES"] = str(Path(name, "user"))
        check_commands(options.blender, options.zip.absolute(), Path(name))
        window = Window(options.blender, Path(name))
        try:
            window.lay_out()
            if options.model:
                drive_model(window, options.model.absolute())
            if options.rigify:
                drive_rigify(window, options.rigify.absolute())
            for path in options.wait:
                drive_slow_viewport(window, path.absolute())
            for part in (part for part in PARTS if part in options.only):
                PARTS[part](window)
        finally:
            window.close()
        if "Traceback" in window.log:
            raise SystemExit(window.log)


if __name__ == "__main__":
    main()
